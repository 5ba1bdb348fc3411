"""Values of results to any number of digits."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import mpmath
import sympy

from itotaylor.algebra.balls import Point, ball, exponential_ball, fix, form_ball, to_digits
from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import Form
from itotaylor.algebra.quadrature import NoZero, can_enclose, formula_ball
from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.density.base import Density
from itotaylor.derive.power_spectrum import PowerSpectrum
from itotaylor.derive.result import Result, condition_text
from itotaylor.derive.series import Series
from itotaylor.derive.system import LinearSystem
from itotaylor.derive.time_varying_form import TimeVaryingForm
from itotaylor.errors import (
    InputError,
    ItoTaylorError,
    NoClosedFormError,
    UndefinedMomentError,
    warn_caller,
)
from itotaylor.limits import whole_number
from itotaylor.locking import exclusive
from itotaylor.notation.style import PlainStyle
from itotaylor.numeric.coefficients import require_formulas
from itotaylor.numeric.functions import DensityFunction, require_result

_NO_NUMBER = (sympy.nan, sympy.zoo, sympy.oo, -sympy.oo, sympy.AccumBounds)


class PoleAtEndError(UndefinedMomentError):
    """The result is infinite, since the lag begins or ends at a singular time."""


@exclusive
def evaluate(result: Result, values: Mapping[Any, Any], digits: int = 15) -> Any:
    """The result at one point, correct to `digits` digits, by ball arithmetic.

    A string such as "0.3" or "1/3" is exact; a float stands for its binary value. A series gives
    its truncated sum, with a warning if its terms grow, and so does a density. The value is an
    `mpmath.mpf`, or for a complex spectrum an `mpmath.mpc`. It is refused where the result's
    `condition` fails.

    >>> from itotaylor import SDE, km_exact
    >>> e = km_exact(SDE(drift="-a*x", diffusion="b"), k=1)
    >>> mpmath.nstr(evaluate(e, {"x": 1, "tau": 1, "a": 1, "b": 0}, digits=30), 30)
    '-0.632120558828557678404476229839'
    """
    require_result(result)
    if isinstance(result, TimeVaryingForm):
        require_formulas(result.sde)
    digits, point = whole_number(digits, "The number of digits", least=1), result.point(values)
    if isinstance(result, TimeVaryingForm):
        point = _short_of_singular_times(result, point)
    if result.condition.xreplace(point) is sympy.false:
        raise UndefinedMomentError(
            f"These values break the result's condition: {condition_text(result.condition)}."
        )
    if isinstance(result, Density):
        return _density(result, point, digits)
    if isinstance(result, PowerSpectrum):
        real, imaginary = (_form(fix(part, point), point, digits) for part in result.forms())
        with mpmath.workdps(digits + 3):
            return mpmath.mpc(real, imaginary) if result.imaginary else real
    if isinstance(result, TimeVaryingForm):
        return _time_varying(result, point, digits)
    if isinstance(result, ClosedForm):
        return _closed_form(result, point, digits)
    assert isinstance(result, Series)
    if (estimate := result.estimate(values)).growing:
        warn_caller(
            f"The terms of the series grow after order {estimate.order}, so its sum through order "
            f"{result.order} is no estimate of the true value. Use km_exact or km_numeric."
        )
    total, tau = Form.of(0), fix(Form.of(result.sde.lag), point)
    for coefficient in reversed(result.coefficients):
        total = total * tau + fix(coefficient, point)
    return _form(total, point, digits)


def _form(form: Form, point: Point, digits: int) -> mpmath.mpf:
    return to_digits(lambda: form_ball(form, point), digits)


def _density(result: Density, point: dict[sympy.Expr, sympy.Expr], digits: int) -> mpmath.mpf:
    arguments = {s.name: s for s in result.positional} | result.keywords()
    doubles = {name: float(point[argument]) for name, argument in arguments.items()}
    if math.isinf(DensityFunction(result).with_error(**doubles)[1]):
        warn_caller(
            "The expansion of the density fails at this point, so its value is no estimate."
        )
    (x, *_), (later, *_) = result.sde.states, result.next_states
    if result.method == "lamperti" and point[later] == point[x]:
        # The formula may be 0/0 here, but it is continuous.
        spread = sympy.sqrt(result.sde.diffusion[0][0] * result.sde.lag)
        step = sympy.Rational(float(to_digits(lambda: ball(spread, point), 3)))
        point = point | {later: point[x] + step / 10 ** (2 * digits + 30)}
    formula = result.as_expr()
    return to_digits(lambda: ball(formula, point), digits)


def _short_of_singular_times(
    result: TimeVaryingForm, point: dict[sympy.Expr, sympy.Expr]
) -> dict[sympy.Expr, sympy.Expr]:
    """The point, or that of the floats as they print if only their rounding spans such a time."""
    if result.condition.xreplace(point) is not sympy.false:
        return point
    decimals = {
        symbol: sympy.Rational(repr(float(value)))
        for symbol, value in point.items()
        if value.is_Rational and math.isfinite(value) and sympy.Rational(float(value)) == value
    }
    if result.condition.xreplace(point | decimals) is sympy.true:
        warn_caller(
            "Rounding takes the lag just past a singular time, so the floats are read as the "
            "decimals that they print as."
        )
        return point | decimals
    for case in sorted(result.condition.atoms(NoZero), key=str):
        if case.xreplace(point) is sympy.false:
            factor = PlainStyle().expr(case.args[0](result.sde.time))
            raise UndefinedMomentError(f"The model is singular where {factor} = 0, within the lag.")
    return point


def _time_varying(result: TimeVaryingForm, point: Point, digits: int) -> mpmath.mpf:
    sde = result.sde
    if point[sde.lag] == 0:
        return _form(fix(to_form(result.term(0)), point), point, digits)
    if (number := result.as_expr().xreplace(point)).has(*_NO_NUMBER):
        number = result.at_parameters(point).as_expr().xreplace(point)
    if number.has(*_NO_NUMBER):
        raise _no_number(result, point, infinite=number is sympy.zoo)
    if not can_enclose(number) or result.condition.xreplace(point) is not sympy.true:
        raise NoClosedFormError(
            "The integrals of this result have no certain digits.\n`to_function` gives its values."
        )
    return to_digits(lambda: formula_ball(number), digits)


def _no_number(result: TimeVaryingForm, point: Point, infinite: bool) -> ItoTaylorError:
    now, lag = result.sde.time, result.sde.lag
    for end, time in (("begins", now), ("ends", now + lag)):
        for factor in result.singular_factors:
            if factor.subs(now, time).xreplace(point).is_zero:
                cause = (
                    f"The lag {end} where {PlainStyle().expr(factor)} = 0 and the model is singular"
                )
                if infinite:
                    return PoleAtEndError(f"{cause}. The result is infinite there.")
                return NoClosedFormError(
                    f"{cause}. The formula is indeterminate there.\n"
                    "`to_function` gives its limit, if that is finite."
                )
    return InputError("The result is not defined at these values: it divides by zero.")


def _closed_form(result: ClosedForm, point: Point, digits: int) -> mpmath.mpf:
    general, lag = result.system, result.sde.lag
    system = LinearSystem(
        {place: fix(entry, point) for place, entry in general.matrix.items()},
        [fix(entry, point) / result.divisor for entry in general.weights],
        [fix(entry, point) for entry in general.start],
    )
    if point[lag] == 0:
        limit = next(itertools.islice(system.derivatives(), result.shift, None))
        return _form(limit, point, digits)
    matrix = {place: entry * Form.of(lag) for place, entry in system.matrix.items()}

    def enclose() -> Any:
        moment = exponential_ball(matrix, system.weights, system.start, point)
        return moment / ball(lag, point) ** result.shift

    # By Cayley and Hamilton, a moment vanishes for every τ if its first derivatives do.
    return to_digits(
        enclose, digits, lambda: not any(itertools.islice(system.derivatives(), len(system.start)))
    )
