"""The best value of a quantity at one point, by whichever method can give it."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import mpmath

from itotaylor.derive.closed_form import closed_form
from itotaylor.derive.result import Quantity, Result
from itotaylor.derive.routes import km_series, moment_series
from itotaylor.derive.series import Series
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorWarning, NoClosedFormError
from itotaylor.model.sde import SDE
from itotaylor.model.values import match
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


def _has_solver(sde: SDE, quantity: Quantity) -> bool:
    return quantity.kind == "km" and sde.dimension == 1 and not (sde.jumps or sde.functions)


def _numeric(sde: SDE, quantity: Quantity, values: Mapping[str, Any]) -> Answer:
    from itotaylor.numeric.kolmogorov import km_numeric  # SciPy is slow to load

    if not _has_solver(sde, quantity):
        raise InputError("The backward equation gives D̃k for one state, without jumps.")
    names = [
        s.name for s in (*sde.states, sde.lag, *[sde.time] * sde.time_dependent, *sde.parameters)
    ]
    x, tau, *rest = match(values, names)
    result = km_numeric(sde, quantity.k, x, tau, dict(zip(names[2:], rest, strict=True)))
    return _rounded(quantity, float(result.value), float(result.error), "backward equation")


def saved_answer(
    result: Result, values: Mapping[str, Any], digits: int, fall_back: bool = True
) -> Answer:
    """The value of a derived result. A series that cannot be trusted gives way or is refused."""
    if not isinstance(result, Series):
        value = evaluate(result, values, digits)
        return Answer(result.quantity, mpmath.nstr(value, digits), None, "closed form")
    estimate = result.estimate(values)
    method = f"series through order {estimate.order}"
    if math.isfinite(estimate.error) and not estimate.growing:
        return _rounded(result.quantity, estimate.value, estimate.error, method)
    label = result.quantity.label(PlainStyle())
    problem = f"The series of {label} has too few terms to judge its error."
    if estimate.growing:
        problem = f"The terms of the series of {label} grow after order {estimate.order}."
    if estimate.error <= _USABLE * abs(estimate.value) < math.inf:
        warnings.warn(f"{problem} It is cut there.", ItoTaylorWarning, stacklevel=2)
        return _rounded(result.quantity, estimate.value, estimate.error, method)
    if fall_back and result.quantity.kind != "true":
        better: Answer | None
        try:
            better = saved_answer(closed_form(result.sde, result.quantity), values, digits)
        except NoClosedFormError:
            solvable = _has_solver(result.sde, result.quantity)
            better = _numeric(result.sde, result.quantity, values) if solvable else None
        if better:
            message = f"{problem} The value is from the {better.method} instead."
            warnings.warn(message, ItoTaylorWarning, stacklevel=2)
            return better
    advice = "Use a shorter lag, or simulate." if estimate.growing else "Raise the order."
    raise ConvergenceError(f"{problem} Its sum is no answer at this point. {advice}")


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
    if order is None and method in (None, "exact"):
        try:
            return saved_answer(closed_form(sde, quantity), values, digits)
        except NoClosedFormError:
            if method:
                raise
    if method == "numeric" or (method is None and order is None and _has_solver(sde, quantity)):
        return _numeric(sde, quantity, values)
    order = _DEFAULT_ORDER if order is None else order
    if quantity.kind == "km":
        series = km_series(sde, quantity.k, order)
    else:
        series = moment_series(sde, quantity.observable, order)
    return saved_answer(series, values, digits, fall_back=method is None)
