"""Moments at a finite lag where there is no closed form: right to six digits, or NaN."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from itotaylor.errors import ConvergenceError, InputError, UndefinedMomentError, warn_caller
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.outcome import Outcome
from itotaylor.runtime.points import Points
from itotaylor.runtime.resummation import AIMED_ACCURACY, PROMISED_ACCURACY, Resummation, resum

# For so many states that share all else, one solve is quicker than a series for each.
_CROWD = 30
# How often a set of states that cannot be solved for together is halved.
_HALVINGS = 4
_NO_SUCH_VALUE = UndefinedMomentError, InputError


class BackwardEquation(Protocol):
    """The backward equation of a model with one state."""

    @property
    def time_dependent(self) -> bool:
        """Whether the coefficients have the time, which makes a failed solve take seconds."""

    def inside(self, x: Array, setting: list[float]) -> Any:
        """Whether the model may be defined at each state, given the lag and the parameters."""

    def solve(
        self, numbers: Sequence[int], x: Array, setting: list[float], tolerance: float
    ) -> list[Outcome]:
        """The quantities with these numbers, at states that share the lag and the parameters."""


class FiniteLag(NamedTuple):
    """The methods that one model has for its quantities. Argument number `lag` is τ."""

    lag: int
    equation: BackwardEquation | None
    resummation: Resummation | None


def by_setting(points: Points, chosen: Any) -> list[Any]:
    """The chosen points, in groups that differ only in their first argument."""
    if not len(chosen):
        return []
    settings = np.broadcast_arrays(chosen, *points.at(chosen)[1:])[1:]
    order = np.lexsort(settings)
    changes = np.any([np.diff(column[order]) != 0 for column in settings], axis=0)
    return list(np.split(chosen[order], np.flatnonzero(changes) + 1))


def solve_group(
    equation: BackwardEquation,
    outcomes: dict[int, Outcome],
    points: Points,
    group: Any,
    tolerance: float,
    halvings: int = 0,
) -> None:
    """Improve the outcome of each numbered quantity on one group of `by_setting`.

    After a refusal the quantities are tried one by one, and then the states half by half.
    """
    x, *others = points.at(group)
    x, setting = np.broadcast_to(x, group.shape), [float(column[0]) for column in others]
    inside = equation.inside(x, setting)
    if inside.any() and not inside.all():
        parts = [(outcomes, group[side], halvings) for side in (inside, ~inside)]
    else:
        try:
            found = equation.solve(list(outcomes), x, setting, tolerance)
        except (ConvergenceError, InputError) as error:
            parts = [({i: outcome}, group, halvings) for i, outcome in outcomes.items()]
            if len(outcomes) == 1:
                halves = np.array_split(group[np.argsort(x)], 2)
                divisible = halvings and inside.all() and len(group) > 1
                parts = [(outcomes, half, halvings - 1) for half in halves if divisible]
            if equation.time_dependent and not isinstance(error, _NO_SUCH_VALUE):
                parts = []
            for outcome in outcomes.values():
                outcome.reason[group] = error.with_traceback(None)
                if isinstance(error, _NO_SUCH_VALUE):  # whatever a series may have said
                    outcome.error[group] = np.inf
        else:
            parts = []
            for outcome, new in zip(outcomes.values(), found, strict=True):
                outcome.improve(group, new)
    for wanted, part, left in parts:
        solve_group(equation, wanted, points, part, tolerance, left)


def is_open(outcome: Outcome, tolerance: float) -> Any:
    """Where the error is too large, and no solver has found that the quantity does not exist."""
    still = ~outcome.within(tolerance)
    still[still] = [not isinstance(reason, _NO_SUCH_VALUE) for reason in outcome.reason[still]]
    return still


def finite_lag_estimate(model: FiniteLag, number: int, *arguments: Array) -> tuple[Array, Array]:
    """The numbered quantity and its absolute error; both NaN, with a warning, if unknown."""
    points = Points(arguments)
    outcome, asked = Outcome.unknown(points.count), points.finite()
    solved = np.zeros(points.count, dtype=bool)
    for precise in (False, True):
        if model.equation is not None:
            chosen = asked[(is_open(outcome, AIMED_ACCURACY) & ~solved)[asked]]
            for group in by_setting(points, chosen):
                if precise or len(group) >= _CROWD:
                    wanted, solved[group] = {number: outcome}, True
                    solve_group(model.equation, wanted, points, group, AIMED_ACCURACY, _HALVINGS)
        if model.resummation is not None:
            chosen = asked[is_open(outcome, PROMISED_ACCURACY)[asked]]
            resum(model.resummation, {number: outcome}, points, chosen, AIMED_ACCURACY, precise)
    known = outcome.within(PROMISED_ACCURACY)
    if len(failed := asked[~known[asked]]):
        reason = getattr(outcome.reason[failed[0]], "cause", outcome.reason[failed[0]])
        warn_caller(
            f"There is no value to six digits at {points.describe(failed, model.lag)}, so NaN is "
            f"given. {reason}"
        )
    value, error = (np.where(known, a, np.nan).reshape(points.shape)[()] for a in outcome[:2])
    return value, error


def finite_lag_value(model: FiniteLag, number: int, *arguments: Array) -> Array:
    return finite_lag_estimate(model, number, *arguments)[0]
