"""A closed form at floats or arrays, each point by the quickest method that is sure of it.

Newton's form is tried in doubles, through a table if many lags share the parameters. The points
whose error bound is too wide are tried in long doubles, and the last as a matrix exponential.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from itotaylor.runtime.closed_form import _closed_form
from itotaylor.runtime.divided_differences import (
    differences_by_recurrence,
    differences_by_series,
    node_span,
)
from itotaylor.runtime.lag_table import (
    CELL_POINTS,
    CELL_REMAINDER,
    LagTable,
    cell_lags,
    interpolated,
    lag_table,
)
from itotaylor.runtime.newton_form import (
    DOUBLES,
    NewtonForm,
    centred,
    is_accurate,
    may_underflow,
    newton_at_point,
    newton_attempts,
    newton_sum,
    newton_with_care,
)

# Points are taken in pieces that stay in the cache.
_POINTS_PER_PIECE = 16000
# A table pays from this many lags on, and with this many for each of its cells.
_LAGS_PER_TABLE, _LAGS_PER_CELL = 2000, 32
# The most that a cell's width may be, times the largest rate.
_CELL_SPAN = 0.1
# A smaller scale may have lost digits by underflow.
_LEAST_SCALE = 1e-307
_JUST_FLOAT = frozenset([float])


def closed_form_values(form: NewtonForm, step: Any, factor: Any, scale: Any, *atoms: Any) -> Any:
    """The arguments are floats or arrays of doubles, and the atoms begin with the states."""
    whole = scale * factor if form.matrix.over_lag else scale
    values = [whole, step, *atoms]
    types = set(map(type, values))
    if np.ndarray not in types:
        if types != _JUST_FLOAT:
            values = list(map(float, values))
        value = math.nan
        if abs(whole) > _LEAST_SCALE:
            value = newton_at_point(form, values[0], values[1], values[2:])
            if value != value:
                value = newton_with_care(form, values)
        return _closed_form(form.matrix, step, factor, scale, *atoms) if value != value else value
    shapes = {value.shape for value in values if type(value) is np.ndarray}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    values, result = _flattened(values, shape), np.empty(math.prod(shape))
    left = len(result)
    usable = abs(values[0]) > _LEAST_SCALE
    if left and (usable is True or np.all(usable)):
        with np.errstate(all="ignore"):
            left = _by_table(form, values, result) if left >= _LAGS_PER_TABLE else left
            left = left and _by_attempts(form, values, result, left)
    if left:
        rest = slice(None) if left == len(result) else np.flatnonzero(np.isnan(result))
        given = _points(_flattened([step, factor, scale, *atoms], shape), rest)
        result[rest] = _closed_form(form.matrix, *given)
    return result.reshape(shape)


def _flattened(values: Sequence[Any], shape: tuple[int, ...]) -> list[Any]:
    """Each value as a float if all the points share it, and else with one entry for each point."""
    flat: list[Any] = []
    for value in values:
        if type(value) is not np.ndarray:
            flat.append(float(value))
        elif value.size == 1:
            flat.append(value.item())
        else:
            flat.append((value if value.shape == shape else np.broadcast_to(value, shape)).ravel())
    return flat


def _points(values: Sequence[Any], chosen: Any) -> list[Any]:
    """The chosen entries of the arrays among the values."""
    return [value[chosen] if type(value) is np.ndarray else value for value in values]


def _fill(method: Callable[..., Any], values: list[Any], result: Any, chosen: Any = None) -> int:
    """Write the values of the chosen points, or NaN where the method is unsure; count the sure."""
    count, filled = len(result if chosen is None else chosen), 0
    for start in range(0, count, _POINTS_PER_PIECE):
        part: Any = slice(start, start + _POINTS_PER_PIECE)
        part, length = (
            part if chosen is None else chosen[part],
            min(_POINTS_PER_PIECE, count - start),
        )
        total, sure = method(values if length == len(result) else _points(values, part))
        # A result that ignores every array has one verdict for all its points.
        kept = int(np.count_nonzero(sure)) if type(sure) is np.ndarray else length * bool(sure)
        result[part] = total if kept == length else np.where(sure, total, np.nan)
        filled += kept
    return filled


def _by_attempts(form: NewtonForm, values: list[Any], result: Any, left: int) -> int:
    """Give each attempt those of the points left that it suits, and count the points left then.

    Unless all the points are left, NaN marks those that are.
    """
    if left < len(result):
        rest, found = np.flatnonzero(np.isnan(result)), np.full(left, np.nan)
        left = _by_attempts(form, _points(values, rest), found, left)
        result[rest] = found
        return left
    span = node_span(form.rates(*values[2 + form.matrix.states :])[0], values[1])
    for attempt in newton_attempts(form.short):
        suits = (attempt.narrowest <= span) & (span <= attempt.widest)
        if suits is False:
            continue
        chosen = None
        if left < len(result) or not (suits is True or suits.all()):
            if left == len(result):
                result.fill(np.nan)
            chosen = np.flatnonzero(suits & np.isnan(result))
        left -= _fill(partial(newton_sum, form, attempt), values, result, chosen)
        if not left:
            break
    return left


def _by_table(form: NewtonForm, values: list[Any], result: Any) -> int:
    """Fill in what a table can, if the lags differ and the parameters do not; count the rest."""
    first = 2 + form.matrix.states
    scale, step, states, atoms = values[0], values[1], values[2:first], values[first:]
    if type(step) is not np.ndarray or np.ndarray in map(type, [scale, *atoms]):
        return len(result)
    longest = float(max(step.max(), step.min(), key=abs))
    fastest = max(map(abs, form.rates(*atoms)[0]))
    width = min(_CELL_SPAN / fastest if fastest else math.inf, abs(longest) / 8)
    if not (1e-200 < width < 1e200 and math.isfinite(longest)):
        return len(result)
    width = math.copysign(math.ldexp(0.5, math.frexp(width)[1]), longest)
    lags = cell_lags(width, int(min(longest / width + 1, len(step) // _LAGS_PER_CELL)))
    shared = np.ndarray not in map(type, states)
    table = _tabulated(
        form, width, lags, scale, atoms, centred(form, states, atoms) if shared else ()
    )

    def method(piece: list[Any]) -> tuple[Any, Any]:
        xs = centred(form, piece[2:first], atoms)
        if may_underflow(DOUBLES, [scale, float(lags[0]), *xs, *atoms], form.degrees):
            return math.nan, False
        found, errors = interpolated(table, piece[1])
        total = found[0] if shared else form.polynomial(found, xs)
        bound = errors[0] if shared else form.polynomial(errors, list(map(abs, xs)))
        sure = is_accurate(total, bound, DOUBLES.rounding)
        for _ in range(form.lead):
            total *= piece[1]
        return total, sure

    return len(result) - _fill(method, values, result)


def _tabulated(
    form: NewtonForm, width: float, lags: Any, scale: float, atoms: list[Any], states: Sequence[Any]
) -> LagTable:
    """The coefficients of the powers of the states, or their sum if the `states` are given.

    They are divided by the leading power of the lag, so that they do not vanish with it.
    """
    rates, slack = form.rates(*atoms)
    short = np.count_nonzero(node_span(rates, lags) <= form.short)
    parts = [
        differences_by_series(DOUBLES, form.horner, rates, slack, lags[:short], form.roundings)
    ]
    if short < len(lags):
        parts.append(
            differences_by_recurrence(
                DOUBLES, form.nodes, rates, slack, lags[short:], form.roundings
            )
        )
    d, errors = np.concatenate(parts, axis=-1)
    coefficients, sizes = form.coefficients(scale, *atoms)

    def summed(numbers: Any, differences: Any, steps: Any, xs: Sequence[Any]) -> Any:
        rows = form.collected(numbers, differences, steps)
        rows = np.array([form.polynomial(rows, xs)] if xs else rows)
        for _ in range(form.lead):
            rows /= steps
        return rows

    # If no rate exceeds Λ, the n-th derivative of τ^p exp[λ τ] is below Λ^n (τ + n/Λ)^p exp[λ τ].
    # The factor 1.2 allows for the change of that between the points.
    n, distances = len(CELL_POINTS), list(map(abs, states))
    highest = summed(sizes, abs(d), abs(lags) + abs(width) * n / _CELL_SPAN, distances)
    return lag_table(
        width,
        summed(coefficients, d, lags, states),
        summed(sizes, errors, abs(lags), distances),
        highest * (1.2 * CELL_REMAINDER * pow(_CELL_SPAN, n) / DOUBLES.rounding),
    )
