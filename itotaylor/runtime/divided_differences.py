"""Divided differences of the exponential, with bounds on their rounding errors.

Each method gives exp[z_0], exp[z_0, z_1], ..., exp[z_0, ..., z_n] at the nodes z = rates × step,
which may be numbers or arrays. All of these are positive, and smooth where nodes meet. See
McCurdy, Ng and Parlett, "Accurate computation of divided differences of the exponential
function", Math. Comp. 43 (1984).

Errors are counted in roundings, to first order. A method is told the `rate_errors`, and a number
of `later` roundings that its results will go through, which it adds to their errors.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

# The Taylor series serves nodes up to this far apart, and this many. More would need a
# factorial beyond the range of doubles.
WIDEST_SPAN, MOST_NODES = 32.0, 32
_TAYLOR_TERMS = 165
# What a library's exp may lose, with the few operations around it.
_EXP_ROUNDINGS = 8.0
# The series is cut where the next term is below this many roundings; its tail is twice that.
_LAST_TERM = 4.0
_SERIES_ROUNDINGS = _EXP_ROUNDINGS + 2 * _LAST_TERM


class FloatType(NamedTuple):
    """A floating-point type, and the constants that go with it.

    A product of `least_product` and `least_error` is far from underflow. `inverse_factorials`
    ends with 1/0!, and `spans[d]` is the widest span of nodes for which degree d is enough.
    """

    convert: Callable[[Any], Any]
    rounding: float
    least_product: Any
    least_error: Any
    inverse_factorials: list[Any]
    spans: list[float]


def float_type(convert: Any) -> FloatType:
    """The constants of `float` or `np.longdouble`."""
    info = np.finfo(convert)
    rounding = max(float(info.eps) / 2, math.ldexp(1, -64))
    least = [convert(np.ldexp(info.dtype.type(1), info.minexp * n // 10)) for n in (7, 1)]
    inverses = [1 / convert(math.factorial(n)) for n in reversed(range(_TAYLOR_TERMS))]
    last = rounding * _LAST_TERM
    spans = [math.pow(last * math.factorial(n), 1 / n) for n in range(1, _TAYLOR_TERMS)]
    return FloatType(convert, rounding, least[0], least[1], inverses, spans)


def node_span(rates: Sequence[Any], step: Any) -> Any:
    """The distance between the outermost nodes."""
    if np.ndarray in map(type, rates):
        return (reduce(np.maximum, rates) - reduce(np.minimum, rates)) * abs(step)
    return (max(rates) - min(rates)) * abs(step)


def differences_by_series(
    kind: FloatType,
    horner: Callable[..., Any],
    rates: Sequence[Any],
    rate_errors: Sequence[Any],
    step: Any,
    later: float,
) -> Any:
    """From the Taylor polynomial about the lowest node, whose terms are all positive.

    `horner` is Horner's rule for divided differences, written out for this many nodes. It takes
    the coefficients, the rates, the step, the origin, and a factor for each of its two results.
    A term of degree d goes through 3 d roundings, and the mean degree is below the span. Moving
    the nodes by δ changes each result by a factor of exp(δ) at most.
    """
    if type(step) is np.ndarray or np.ndarray in map(type, rates):
        ends = reduce(np.minimum, rates) * step, reduce(np.maximum, rates) * step
        lowest, span = np.minimum(*ends), abs(ends[1] - ends[0])
        widest, scale, moved = span.max(), np.exp(lowest), reduce(np.maximum, rate_errors)
    else:
        ordered, moved = sorted(rates), max(rate_errors)
        lowest = ordered[0 if step > 0.0 else -1] * step
        widest = span = abs((ordered[-1] - ordered[0]) * step)
        scale = math.exp(lowest) if type(lowest) is float else np.exp(lowest)
    count = len(rates)
    roundings = later + count + _SERIES_ROUNDINGS + 3.0 * span + moved * abs(step)
    coefficients = kind.inverse_factorials[-count - bisect_left(kind.spans, widest) :]
    return horner(coefficients, rates, step, lowest, scale, scale * roundings + kind.least_error)


def differences_by_recurrence(
    kind: FloatType,
    labels: tuple[int, ...],
    rates: Sequence[Any],
    rate_errors: Sequence[Any],
    step: Any,
    later: float,
) -> tuple[list[Any], list[Any]]:
    """From the exponentials, by the usual table. It cancels unless the nodes are far apart.

    The copies of a repeated rate must be neighbours, and have the same number in `labels`.
    """
    nodes, least, length = [rate * step for rate in rates], kind.least_error, abs(step)
    plain = kind.convert is float and np.ndarray not in map(type, nodes)
    values: list[Any] = list(map(math.exp if plain else np.exp, nodes))
    sizes = [value + least for value in values]
    for i, first, repeated in _table_order(labels):
        if repeated:
            values[i], sizes[i] = values[i] / (i - first), sizes[i] / (i - first)
        else:
            gap = nodes[i] - nodes[first]
            values[i] = (values[i] - values[i - 1]) / gap
            sizes[i] = (sizes[i] + sizes[i - 1]) / abs(gap)
    errors, own = [], _EXP_ROUNDINGS + 3.0 * len(nodes)
    for i, node in enumerate(nodes):
        # A node far below the first has decayed, and only its relative error counts.
        below = nodes[0] - node
        below = (below if below > 1.0 else 1.0) if plain else np.maximum(below, 1.0)
        later = later + rate_errors[i] * length / below
        errors.append(abs(values[i]) * later + sizes[i] * own + least)
    return values, errors


@cache
def _table_order(labels: tuple[int, ...]) -> tuple[tuple[int, int, bool], ...]:
    """The last and the first node of each entry, and whether they are copies of one rate.

    In this order the table can be filled in place.
    """
    count = len(labels)
    ends = ((i, i - n) for n in range(1, count) for i in range(count - 1, n - 1, -1))
    return tuple((last, first, labels[last] == labels[first]) for last, first in ends)
