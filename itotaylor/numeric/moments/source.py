"""Conditional moments of any model, with their errors, by whichever method suits each."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import sympy

from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.result import Quantity
from itotaylor.derive.series import Series
from itotaylor.derive.system import closes
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorError, ModelError, quoted
from itotaylor.export.plans import make_plan
from itotaylor.export.plans.numeric import backward_equation
from itotaylor.export.plans.resummation import resummation
from itotaylor.export.python.printer import compiled
from itotaylor.limits import Limits, current_limits
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.numeric.moments.differences import difference_quotient
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.strategy import TOLERANCE_SLACK
from itotaylor.runtime.finite_lag import by_setting, is_open, solve_group
from itotaylor.runtime.outcome import Outcome
from itotaylor.runtime.points import Points
from itotaylor.runtime.resummation import SIZE_FLOOR, Resummation, resum

CLOSED, BACKWARD, RESUMMED = "closed form", "backward equation", "resummed series"
METHODS = {"exact": CLOSED, "backward": BACKWARD, "resummation": RESUMMED}
# A value with a larger relative error has no digit that is sure to be right.
ONE_DIGIT = 0.2

_CLOSED_ACCURACY = 1e-12
_LONGEST = 20_000  # operations in the Taylor expansion of a model that is no polynomial
_BEST_RESUMMED = 1e-8  # the error estimate is far above the true error, and high orders are slow
_STEP = 1e-4  # of a parameter, in a difference quotient


@lru_cache(maxsize=64)
@exclusive
def _closed_function(sde: SDE, quantity: Quantity, limits: Limits) -> Callable[..., Array] | None:
    """Its values need no formula, so the linear equations are not solved in symbols."""
    if not closes(sde, quantity):
        return None
    return compiled(make_plan(ClosedForm(sde, quantity, None, ())))


@lru_cache(maxsize=16)
@exclusive
def _resummation(
    sde: SDE, quantities: tuple[Quantity, ...], inputs: tuple[sympy.Expr, ...], limits: Limits
) -> Resummation:
    return resummation(sde, quantities, inputs, _LONGEST)


def has_a_digit(outcome: Outcome) -> Array:
    """Where the value has a right digit, or is 0 to within a small share of its typical size."""
    zero = (outcome.value == 0) & outcome.within(ONE_DIGIT / 4 / SIZE_FLOOR)
    return np.asarray(outcome.within(ONE_DIGIT) | zero)


def refusal(reason: ItoTaylorError | str) -> ItoTaylorError:
    """The error to raise for an outcome's reason."""
    return ConvergenceError(reason) if isinstance(reason, str) else reason


class ConditionalMoments:
    """Several quantities of one model, as functions of the `inputs`.

    Those are the states, the lag and the keywords of the first quantity, which all must share. Each
    is tried by the closed form, then the backward equation, then the resummed series, as far as
    they are among the `methods`. A `domain` holds for the backward equation alone.
    """

    @exclusive
    def __init__(
        self,
        sde: SDE,
        quantities: Sequence[Quantity],
        methods: Sequence[str] = (CLOSED, BACKWARD, RESUMMED),
        domain: tuple[float, float] | None = None,
    ) -> None:
        keywords = Series(sde, quantities[0], ()).keywords()
        self.sde, self.quantities, self._methods = sde, list(quantities), methods
        self.inputs = (*sde.states, sde.lag, *keywords.values())
        self._equation = None
        if BACKWARD in methods:
            self._equation = backward_equation(sde, quantities, self.inputs, domain)

    def __call__(self, arguments: Sequence[Array], tolerance: float) -> list[tuple[Outcome, str]]:
        """For each quantity, its outcome at the points in a row, and the last method that it took.

        The arguments broadcast. The work aims at the relative `tolerance`, and may fall short.
        """
        points = Points(arguments)
        everywhere = np.arange(points.count)
        nothing = InputError(f"The {' or the '.join(self._methods)} does not apply to this model.")
        outcomes = [Outcome.unknown(points.count, nothing) for _ in self.quantities]
        used, pending = [""] * len(outcomes), dict(enumerate(outcomes))
        for i, quantity in enumerate(self.quantities if CLOSED in self._methods else ()):
            if function := _closed_function(self.sde, quantity, current_limits()):
                value = np.ravel(function(*arguments))
                error = np.where(np.isnan(value), np.inf, _CLOSED_ACCURACY * abs(value))
                reason = Outcome.unknown(points.count, "The closed form has no value there.").reason
                pending.pop(i).improve(everywhere, Outcome(value, error, abs(value), reason))
                used[i] = CLOSED
        if pending and self._equation is not None:
            for group in by_setting(points, everywhere):
                solve_group(self._equation, pending, points, group, tolerance)
            used = [method or BACKWARD for method in used]
            pending = {
                i: o for i, o in pending.items() if is_open(o, TOLERANCE_SLACK * tolerance).any()
            }
        if pending and RESUMMED in self._methods:
            before = {i: outcome.error.copy() for i, outcome in pending.items()}
            self._resum(pending, points, tolerance)
            for i, outcome in pending.items():
                used[i] = RESUMMED if (outcome.error < before[i]).any() else used[i]
        return list(zip(outcomes, used, strict=True))

    def _resum(self, pending: dict[int, Outcome], points: Points, tolerance: float) -> None:
        quantities = tuple(self.quantities[i] for i in pending)
        try:
            model = _resummation(self.sde, quantities, self.inputs, current_limits())
        except ModelError as error:
            for outcome in pending.values() if self._equation is None else ():
                outcome.reason[:] = error
            return
        # Apart from the backward equation's outcomes, whose reasons say more.
        own = {i: Outcome.unknown(points.count) for i in range(len(pending))}
        chosen = np.arange(points.count)
        if self._equation is not None:
            chosen = chosen[
                np.any([is_open(o, TOLERANCE_SLACK * tolerance) for o in pending.values()], axis=0)
            ]
        resum(model, own, points, chosen, tolerance, False)
        resum(model, own, points, chosen, max(tolerance, _BEST_RESUMMED), True, ONE_DIGIT / 100)
        for outcome, new in zip(pending.values(), own.values(), strict=True):
            kept = chosen
            if self._equation is not None:
                kept = np.flatnonzero(
                    is_open(outcome, TOLERANCE_SLACK * tolerance) & has_a_digit(new)
                )
            outcome.improve(kept, Outcome(*(field[kept] for field in new)))

    def gradient(self, arguments: Sequence[Array], tolerance: float) -> Array:
        """The derivatives by (quantity, keyword, point), to about six digits; NaN if unknown.

        They are central differences over 1e-4 of each value, or over 1e-4 where a value is 0.
        """
        first, slopes = self.sde.dimension + 1, []
        shape = len(self.quantities), Points(arguments).count
        for j, value in enumerate(arguments[first:], first):
            unit = np.where(value == 0, 1.0, abs(value))

            def along(step: float, j: int = j, unit: Array = unit) -> Array | None:
                moved = [a + step * unit if i == j else a for i, a in enumerate(arguments)]
                found = [outcome for outcome, _ in self(moved, tolerance)]
                known = all(outcome.within(TOLERANCE_SLACK * tolerance).all() for outcome in found)
                return np.array([outcome.value for outcome in found]) if known else None

            slope = difference_quotient(along, _STEP)
            units = np.broadcast_arrays(unit, *arguments)[0].ravel()
            slopes.append(np.full(shape, np.nan) if slope is None else slope / units)
        return np.array(slopes).reshape(-1, *shape).swapaxes(0, 1)


def read_method(method: str | None) -> Sequence[str]:
    """The methods that a user's choice leaves."""
    if method is None:
        return list(METHODS.values())
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"The method is one of {', '.join(METHODS)}; got {quoted(method)}.")
    return [METHODS[method]]
