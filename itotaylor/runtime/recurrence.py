"""The terms of a τ-series at one state, from the moments of the increment y = X - x.

The model's formulas are expanded in y at that state. The generator L then maps each monomial in y
to a few others, and the τ^n term of E[y^m] is that of E[L y^m] one order lower, times τ/n. Nothing
is multiplied out in x, so a state far from 0 costs no digits, and the code is as long at any order.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from operator import add
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.tape import Tape

Powers = tuple[int, ...]


class Observable(NamedTuple):
    """Σ c Π E[y^m] over the `products` (c, (m, ...)), where c numbers an output of the tape."""

    over_lag: bool
    products: tuple[tuple[int, tuple[Powers, ...]], ...]


@dataclass(frozen=True, eq=False)
class Recurrence:
    """L y^m = Σ c binomial(m, α) y^(m - α + β) over the terms (c, α, β) of the `generator`.

    `continuous` is 1 for each variable that cannot jump. L lowers the degree in those by 2 at most.
    """

    tape: Tape
    continuous: Powers
    generator: tuple[tuple[int, Powers, Powers], ...]
    observables: tuple[Observable, ...]


class Coupling(NamedTuple):
    """The matrix of L on the monomials that matter within a number of steps.

    Entry i is `factors[i]` times the tape's output `outputs[i]`. Each step lists the entries that
    it uses, their columns, where each row starts among them, and those rows.
    """

    places: dict[Powers, int]
    outputs: Any
    factors: Any
    steps: list[tuple[Any, Any, Any, Any]]
    roundings: int  # of an entry, its product, the sum of a row and the factor τ/n


def _matrix_entries(
    recurrence: Recurrence, places: dict[Powers, int], steps: int
) -> Iterator[tuple[int, int, int, int, int, int]]:
    """Row, column, output, factor, first step and last step. New monomials join `places`."""

    def degree(powers: Powers) -> int:
        return sum(p for p, counts in zip(powers, recurrence.continuous, strict=True) if counts)

    terms = sorted(
        (
            degree(beta) - degree(alpha),
            output,
            [(i, a) for i, a in enumerate(alpha) if a],
            [b - a for a, b in zip(alpha, beta, strict=True)],
        )
        for output, alpha, beta in recurrence.generator
    )
    queue = [(powers, steps) for powers in places]
    for row, (powers, last) in enumerate(queue):
        own = degree(powers)
        for rise, output, lowered, move in terms:
            # The mean of a monomial of degree d has no terms below τ^(d/2).
            if (first := 1 + (max(own + rise, 0) + 1) // 2) > last:
                break
            factor = 1
            for i, a in lowered:
                factor *= math.comb(powers[i], a)
            if factor:
                image = tuple(map(add, powers, move))
                if (column := places.setdefault(image, len(places))) == len(queue):
                    queue.append((image, last - 1))
                yield row, column, output, factor, first, last


@lru_cache(maxsize=32)
def generator_coupling(recurrence: Recurrence, steps: int, most_work: float) -> Coupling | None:
    """The matrix for so many steps, or None if they would take more products than `most_work`."""
    wanted = [(0,) * len(recurrence.continuous)]
    for observable in recurrence.observables:
        for _, factors in observable.products:
            wanted += [m for m in factors if np.dot(m, recurrence.continuous) <= 2 * steps]
    places = {powers: i for i, powers in enumerate(dict.fromkeys(wanted))}
    entries, work = [], 0
    for entry in _matrix_entries(recurrence, places, steps):
        entries.append(entry)
        if (work := work + entry[-1] - entry[-2] + 1) > most_work:
            return None
    table = np.array(entries, dtype=object).reshape(-1, 6)
    rows, columns, outputs, first, last = table[:, [0, 1, 2, 4, 5]].T.astype(np.intp)
    schedule = []
    for n in range(1, steps + 1):
        used = np.flatnonzero((first <= n) & (n <= last))
        starts = np.flatnonzero(np.diff(rows[used], prepend=-1))
        schedule.append((used, columns[used], starts, rows[used[starts]]))
    roundings = 5 + int(np.bincount(rows).max(initial=0)).bit_length()
    return Coupling(places, outputs, table[:, 3], schedule, roundings)


class _Bounds(NamedTuple):
    """How error bounds are held: the conversions, their sum and product, and the bound 0."""

    of: Callable[[Any], Any]
    roughly: Callable[[Any], Any]  # quicker, and up to ten times too large
    back: Callable[[Any], Any]
    plus: Any
    times: Any
    zero: float


def _log_size(number: Decimal) -> float:
    if not number.is_normal():
        return -math.inf if number.is_zero() else math.inf
    power = number.adjusted()
    return math.log(abs(number.scaleb(-power))) + power * math.log(10)


def _rough_log_sizes(numbers: Any) -> Any:
    digits = np.frompyfunc(Decimal.adjusted, 1, 1)(numbers).astype(np.float64) + 1
    return np.where(numbers.astype(bool), digits * math.log(10), -math.inf)


def _power_of_ten_above(log: float) -> Decimal:
    if not math.isfinite(log):
        return Decimal(0 if log < 0 else "Infinity")
    return Decimal(1).scaleb(math.ceil(log / math.log(10)))


_PLAIN_BOUNDS = _Bounds(np.abs, np.abs, np.abs, np.add, np.multiply, 0)
# Bounds on decimals need their range but not their digits, and logarithms are far quicker.
_LOG_BOUNDS = _Bounds(
    lambda numbers: np.asarray(np.frompyfunc(_log_size, 1, 1)(numbers), dtype=np.float64),
    _rough_log_sizes,
    np.frompyfunc(_power_of_ten_above, 1, 1),
    np.logaddexp,
    np.add,
    -math.inf,
)


def _increment_terms(
    coupling: Coupling, arithmetic: Arithmetic, outputs: Ball, lag: Any, kept: list[int]
) -> Ball:
    """The terms of E[y^m] / τ from τ^0 on, by (power of τ, row among `kept`, point)."""
    bound, roughly, back, plus, times, zero = _LOG_BOUNDS if arithmetic.digits else _PLAIN_BOUNDS
    factors = arithmetic.numbers(coupling.factors[:, None])
    matrix, weights = factors * outputs[0][coupling.outputs], bound(factors)
    sizes = abs(outputs[0]) + outputs[1]
    errors = outputs[1] + arithmetic.unit * coupling.roundings * sizes
    sizes, errors = (times(weights, bound(a)[coupling.outputs]) for a in (sizes, errors))
    shape, tiny = (len(coupling.places), outputs[0].shape[1]), bound(arithmetic.tiny)
    values, radii = arithmetic.zeros(*shape), np.full(shape, zero, sizes.dtype)
    values[0] += 1
    found = []
    for n, (used, columns, starts, rows) in enumerate(coupling.steps, 1):
        step = lag / n if n > 1 else arithmetic.number(1)
        sums = np.add.reduceat(matrix[used] * values[columns], starts)
        moved = plus(
            times(errors[used], roughly(values)[columns]), times(sizes[used], radii[columns])
        )
        values, radii = arithmetic.zeros(*shape), np.full(shape, zero, sizes.dtype)
        values[rows] = sums * step
        radii[rows] = plus(times(plus(plus.reduceat(moved, starts), tiny), bound(step)), tiny)
        found.append((values[kept], back(radii[kept])))
    return np.array([value for value, _ in found]), np.array([radius for _, radius in found])


def _series_product(arithmetic: Arithmetic, a: Ball, b: Ball) -> Ball:
    """The product of two series, cut at the length of the first."""
    values, radii = arithmetic.zeros(2, *a[0].shape)
    for n in range(len(b[0])):
        head = a[0][: len(values) - n], a[1][: len(values) - n]
        product = arithmetic.multiply(head, (b[0][n], b[1][n]))
        values[n:], radii[n:] = arithmetic.add((values[n:], radii[n:]), product)
    return values, radii


def observable_terms(
    observables: list[Observable],
    coupling: Coupling,
    arithmetic: Arithmetic,
    outputs: Ball,
    lag: Any,
) -> list[Ball]:
    """The terms of each observable's series by (power of τ, point), from the tape's outputs."""
    places, points = coupling.places, outputs[0].shape[1]
    wanted = [m for o in observables for _, factors in o.products for m in factors if m in places]
    kept = {powers: i for i, powers in enumerate(dict.fromkeys(wanted))}
    over_lag = _increment_terms(coupling, arithmetic, outputs, lag, [places[m] for m in kept])
    plain = arithmetic.zeros(2, len(coupling.steps) + 1, len(kept), points)
    if not all(observable.over_lag for observable in observables):
        plain[0, 1:], plain[1, 1:] = arithmetic.multiply(over_lag, (lag, 0 * lag))
        plain[0, 0] += np.array([not any(powers) for powers in kept], dtype=int)[:, None]
    found = []
    for observable in observables:
        values, radii = over_lag if observable.over_lag else plain
        total = tuple(arithmetic.zeros(2, len(values), points))
        for output, factors in observable.products:
            if all(powers in kept for powers in factors):
                first, *others = ((values[:, kept[m]], radii[:, kept[m]]) for m in factors)
                product = arithmetic.multiply(first, (outputs[0][output], outputs[1][output]))
                for other in others:
                    product = _series_product(arithmetic, product, other)
                total = arithmetic.add(total, product)
        found.append(total)
    return found
