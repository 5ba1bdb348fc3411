"""Closed forms in Newton's form, with a bound on the rounding error of each value.

A sum of exponentials exp(λ_j τ) is also Σ_j N_j τ^j exp[λ_0 τ, ..., λ_j τ], where the N_j are
polynomials in the states and the parameters (Putzer, Amer. Math. Monthly 73, 1966). Nothing in
this form divides by a difference of rates, or cancels as τ → 0.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.closed_form import _ClosedForm
from itotaylor.runtime.divided_differences import (
    WIDEST_SPAN,
    FloatType,
    differences_by_recurrence,
    differences_by_series,
    float_type,
    node_span,
)

# The largest relative error that is accepted.
_NEWTON_TOLERANCE = 9e-13


class NewtonForm(NamedTuple):
    """The polynomials of one closed form, as functions.

    `rates` gives the λ_j and their errors, in roundings; `nodes` has one number for those that
    are always equal. `horner` serves `differences_by_series`. `coefficients` gives those of the
    N_j, and the sums of the sizes of their terms. `collected` sums over j, which leaves a
    coefficient for each power of the states, and `polynomial` sums over those. The powers are of
    the states less their `centres`, if there are any. The terms go through `roundings` at most,
    and all have the step to the power `lead` at least.

    `degrees` holds the highest power of the scale, the step, each state and each other atom. No
    product underflows unless one of these is below `small`. The form is `exact` unless its
    constants or roots are rounded, so that more digits would not help. Beyond a `short` span of
    the nodes, the recurrence is tried before the series: it is quicker, but fails near a resonance.
    """

    matrix: _ClosedForm
    rates: Callable[..., Any]
    horner: Callable[..., Any]
    coefficients: Callable[..., Any]
    collected: Callable[..., Any]
    polynomial: Callable[..., Any]
    centres: Callable[..., Any] | None
    nodes: tuple[int, ...]
    degrees: tuple[int, ...]
    small: float
    short: float
    lead: int
    roundings: int
    exact: bool


class _Attempt(NamedTuple):
    """A way to evaluate the points whose nodes have a span from `narrowest` to `widest`."""

    kind: FloatType
    by_series: bool
    narrowest: float
    widest: float


DOUBLES = float_type(float)
_LONG_DOUBLES = float_type(np.longdouble)


@cache
def newton_attempts(short: float) -> tuple[_Attempt, ...]:
    """The attempts in order. Where a long double is only a double, the last ones add nothing."""
    methods = (True, 0.0, short), (False, short, math.inf), (True, short, WIDEST_SPAN)
    return tuple(_Attempt(kind, *method) for kind in (DOUBLES, _LONG_DOUBLES) for method in methods)


def may_underflow(kind: FloatType, values: Sequence[Any], degrees: Sequence[int]) -> Any:
    """Whether a product of powers of the values could be too small for the error bounds."""
    least = kind.convert(1.0)
    for i, value in enumerate(values):
        size = abs(value)
        if type(size) is np.ndarray:
            size = size.min() or size.min(where=size > 0, initial=1)
        if size < 1.0 and size:
            least *= pow(size, degrees[i])
    return least < kind.least_product


def centred(form: NewtonForm, states: Sequence[Any], atoms: Sequence[Any]) -> Sequence[Any]:
    """The variables of `form.polynomial`."""
    if form.centres is None:
        return states
    return [x - centre for x, centre in zip(states, form.centres(*atoms), strict=True)]


def is_accurate(total: Any, bound: Any, rounding: float) -> Any:
    """Whether the bound, in roundings, is narrow enough. After an overflow it never is."""
    return abs(total) - bound * (rounding / _NEWTON_TOLERANCE) >= 0.0


def newton_sum(form: NewtonForm, attempt: _Attempt, values: Sequence[Any]) -> tuple[Any, Any]:
    """The sum at the scale, the step and the atoms, and whether it is sure to be accurate."""
    kind, first = attempt.kind, 2 + form.matrix.states
    if kind is not DOUBLES:
        values = list(map(kind.convert, values))
    scale, step, atoms = values[0], values[1], values[first:]
    states = centred(form, values[2:first], atoms)
    if may_underflow(kind, [scale, step, *states, *atoms], form.degrees):
        return math.nan, False
    rates, slack = form.rates(*atoms)
    try:
        if attempt.by_series:
            d, errors = differences_by_series(kind, form.horner, rates, slack, step, form.roundings)
        else:
            d, errors = differences_by_recurrence(
                kind, form.nodes, rates, slack, step, form.roundings
            )
    except (OverflowError, ZeroDivisionError):
        return math.nan, False
    coefficients, sizes = form.coefficients(scale, *atoms)
    total = form.polynomial(form.collected(coefficients, d, step), states)
    bound = form.polynomial(form.collected(sizes, errors, abs(step)), list(map(abs, states)))
    return total, is_accurate(total, bound, kind.rounding if form.exact else DOUBLES.rounding)


def newton_at_point(form: NewtonForm, scale: float, step: float, atoms: Sequence[float]) -> float:
    """The first attempt of `newton_sum` for one point, without its overhead; NaN if it fails."""
    matrix, rates_of, horner, coefficients_of, collected, polynomial, centres = form[:7]
    states, atoms = atoms[: matrix.states], atoms[matrix.states :]
    if centres:
        states = centred(form, states, atoms)
    sizes = [*map(abs, (*states, scale, step, *atoms))]
    if min(sizes) < form.small and may_underflow(
        DOUBLES, [scale, step, *states, *atoms], form.degrees
    ):
        return math.nan
    rates, slack = rates_of(*atoms)
    try:
        if (max(rates) - min(rates)) * abs(step) <= form.short:
            d, errors = differences_by_series(DOUBLES, horner, rates, slack, step, form.roundings)
        else:
            d, errors = differences_by_recurrence(
                DOUBLES, form.nodes, rates, slack, step, form.roundings
            )
    except (OverflowError, ZeroDivisionError):
        return math.nan
    coefficients, bounds = coefficients_of(scale, *atoms)
    total: float = polynomial(collected(coefficients, d, step), states)
    bound = polynomial(collected(bounds, errors, abs(step)), sizes)
    return total if is_accurate(total, bound, DOUBLES.rounding) else math.nan


def newton_with_care(form: NewtonForm, values: Sequence[float]) -> float:
    """The later attempts for one point; NaN if they all fail."""
    span = node_span(form.rates(*values[2 + form.matrix.states :])[0], values[1])
    for attempt in newton_attempts(form.short)[2:]:
        if attempt.narrowest <= span <= attempt.widest:
            with np.errstate(all="ignore"):
                total, sure = newton_sum(form, attempt, values)
            if sure:
                return float(total)
    return math.nan
