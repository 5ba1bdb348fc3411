"""The best value of a quantity at one point, by whichever method can give it."""

import contextlib
import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import mpmath
import numpy as np
import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.derive.closed_form import closed_form
from itotaylor.derive.result import Quantity, Result
from itotaylor.derive.routes import km_series, moment_series
from itotaylor.derive.series import Series
from itotaylor.derive.system import closes
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorWarning
from itotaylor.model.sde import SDE
from itotaylor.notation.style import PlainStyle
from itotaylor.numeric.evaluation import evaluate

_DEFAULT_ORDER = 10
# A sum cut before its smallest terms is an answer only if it is at least this good.
_USABLE = 1e-3


class Answer(NamedTuple):
    quantity: Quantity
    text: str  # with as many digits as are known
    error: float | None  # None where every digit is right
    method: str

    def as_dict(self) -> dict[str, Any]:
        value = float(self.text)
        held = math.isfinite(value) and (value != 0 or mpmath.mpf(self.text) == 0)
        return {
            "quantity": self.quantity.label(PlainStyle(math.inf)),
            "k": self.quantity.k,
            "value": value if held else None,
            "digits": self.text,
            "error": self.error,
            "method": self.method,
        }

    def __str__(self) -> str:
        error = "" if self.error is None else f" ± {self.error:.1e}"
        return f"{self.quantity.label(PlainStyle(math.inf))} = {self.text}{error}   ({self.method})"


def _rounded(quantity: Quantity, value: float, error: float, method: str) -> Answer:
    digits = math.log10(abs(value) / error) + 2 if value and error else 16
    return Answer(quantity, f"{value:.{int(min(max(digits, 2), 16))}g}", error, method)


def _warn(message: str) -> None:
    warnings.warn(message, ItoTaylorWarning, stacklevel=3)


def _has_solver(sde: SDE, quantity: Quantity) -> bool:
    if sde.dimension > 1 or sde.jumps or sde.functions:
        return False
    f = quantity.observable
    return quantity.kind == "km" if f is None else to_form(f).is_polynomial_in(sde.variables)


def _numeric(sde: SDE, quantity: Quantity, values: Mapping[str, Any]) -> tuple[float, float]:
    """The value and its error. For a polynomial, E[f] = f + τ Σ f^(k) D̃k."""
    from itotaylor.numeric.kolmogorov import km_numeric  # SciPy is slow to load

    if not _has_solver(sde, quantity):
        raise InputError(
            "The backward equation gives D̃k and means of polynomials, for one state without jumps."
        )
    point, (x,), tau = Series(sde, quantity, ()).point(values), sde.states, sde.lag
    params = {s.name: point[s] for s in (*sde.parameters, *[sde.time] * sde.time_dependent)}
    if quantity.observable is None:
        value, error = km_numeric(sde, quantity.k, point[x], point[tau], params)
        return float(value), float(error)
    f = quantity.observable.xreplace({sde.time: sde.time + tau})
    value, error, k = float(f.xreplace(point)), 0.0, 0
    while (f := f.diff(x)) != 0:
        k, weight = k + 1, float((tau * f).xreplace(point))
        term = km_numeric(sde, k, point[x], point[tau], params)
        value += weight * float(term.value)
        error += abs(weight * float(term.error)) + 2.0**-52 * abs(weight * float(term.value))
    return value, error + 2.0**-52 * abs(value)


def _check_point(result: Result, values: Mapping[str, Any]) -> None:
    """The formulas have values outside the state space too, but those mean nothing."""
    sde, point = result.sde, result.point(values)
    rates = [sde.jumps.rate] if sde.jumps else []
    matrix = sympy.diag(sympy.Matrix(sde.diffusion), *rates).xreplace(point).evalf()
    if all(entry.is_Number and abs(entry) < 1e300 for entry in matrix):
        spectrum = np.linalg.eigvalsh(np.array(matrix, dtype=float))
        if spectrum[0] < -1e-14 * abs(spectrum).max():
            _warn(
                "At these values the diffusion or the rate of jumps is negative, so no process "
                "has this result. It is only the value of the formula."
            )


def _from_series(series: Series, values: Mapping[str, Any], digits: int, alone: bool) -> Answer:
    sde, quantity, estimate = series.sde, series.quantity, series.estimate(values)
    label, method = quantity.label(PlainStyle()), f"series through order {estimate.order}"
    problem = f"The series of {label} has too few terms to judge its error."
    if estimate.growing:
        problem = f"The terms of the series of {label} grow after order {estimate.order}."
    bound = _USABLE * abs(estimate.value) if estimate.growing else math.inf
    usable = estimate.error < bound and math.isfinite(estimate.value)
    summable = quantity.kind != "true" and closes(sde, quantity)
    if summable and not (usable or alone):
        _warn(f"{problem} The value is from the closed form instead.")
        return saved_answer(closed_form(sde, quantity), values, digits)
    # Unless the moments close, small terms prove nothing: exp(-1/τ) has none at all.
    checked = summable
    if not (summable or alone) and _has_solver(sde, quantity):
        with contextlib.suppress(*[ConvergenceError] * usable):
            value, error = _numeric(sde, quantity, values)
            checked = usable and abs(value - estimate.value) <= error + estimate.error
            if not checked:
                problem = f"The series of {label} misses the true value." if usable else problem
                _warn(f"{problem} The value is from the backward equation instead.")
                return _rounded(quantity, value, error, "backward equation")
    if not usable:
        advice = "Use a shorter lag, or simulate." if estimate.growing else "Try a higher order."
        raise ConvergenceError(f"{problem} Its sum is no answer at this point. {advice}")
    if estimate.growing:
        _warn(f"{problem} It is cut there.")
    if not checked:
        _warn(
            "The error is only that of cutting the series. It misses what no power of the lag "
            "shows, such as a boundary or a singularity within reach."
        )
    return _rounded(quantity, estimate.value, estimate.error, method)


def saved_answer(
    result: Result, values: Mapping[str, Any], digits: int, alone: bool = False
) -> Answer:
    """The value of a result. A doubtful series gives way, or if `alone` is refused."""
    _check_point(result, values)
    if isinstance(result, Series):
        return _from_series(result, values, digits, alone)
    value = evaluate(result, values, digits)
    return Answer(result.quantity, mpmath.nstr(value, digits), None, "closed form")


def answer(
    sde: SDE,
    quantity: Quantity,
    values: Mapping[str, Any],
    method: str | None = None,
    order: int | None = None,
    digits: int = 15,
) -> Answer:
    """By the closed form, else the backward equation, else the series; or by `method` alone."""
    if order is not None and method not in (None, "series"):
        raise InputError(f"An order belongs to the series, not to the method {method}.")
    if quantity.kind == "central":
        if order is not None or method not in (None, "exact"):
            raise InputError("A central moment comes only from its closed form.")
        method = "exact"
    free = method is None and order is None
    if method == "exact" or (free and closes(sde, quantity)):
        return saved_answer(closed_form(sde, quantity), values, digits)
    if method == "numeric" or (free and _has_solver(sde, quantity)):
        return _rounded(quantity, *_numeric(sde, quantity, values), "backward equation")
    order = _DEFAULT_ORDER if order is None else order
    if quantity.kind == "km":
        series = km_series(sde, quantity.k, order)
    else:
        series = moment_series(sde, quantity.observable, order)
    return saved_answer(series, values, digits, alone=method is not None)
