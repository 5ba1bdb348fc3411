"""Conditional moments at a finite lag, by resumming their τ-series to higher and higher orders.

A series can converge, or even end, and still miss the true value by terms such as exp(-1/τ). They
come from paths that reach infinity or a singularity of the model. Such paths do show in the series
of other means, the sentinels: the second moments, an irrational power of each expression whose zero
is a singularity, and each exponential, which may be too small to show at the start. These fail to
settle by about the chance of those paths, so their relative error is a floor for the moment's own.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.mean_path import drift_path, follows_path
from itotaylor.runtime.outcome import Outcome
from itotaylor.runtime.pade import SeriesValue, keeps_rising, series_value
from itotaylor.runtime.points import Points, batches
from itotaylor.runtime.recurrence import Coupling, Recurrence, generator_coupling, observable_terms
from itotaylor.runtime.tape import run_tape, stacked_balls

# The relative error that a generated function works towards, and the largest that it hands out.
AIMED_ACCURACY, PROMISED_ACCURACY = 1e-8, 1e-6
# The orders that are tried in doubles, and then those in more digits.
QUICK_ORDERS = (6, 12, 24, 36)
PRECISE_ORDERS = (6, 12, 24, 40, 64, 100, 160)
MOST_PRODUCTS = 3_000_000  # in the recurrence at one point, which takes a few seconds
SPARE_DIGITS = 30
PATTERN_ORDER = 20  # the order from which the trend of the terms is no accident
WAKING_ORDER = 36  # a state at the end of a chain may stand still in every lower order
PATIENCE = 40  # the order from which a series must be seen to settle
# A moment that changes sign is judged against no less than this share of its typical size.
SIZE_FLOOR = 1e-3
IRREGULAR_MARGIN = 4  # on the error, unless the model is a polynomial far from any boundary
_EXACTLY_ZERO = 1e-280  # the error that the allowance for underflow gives to a sum of zeros

NOT_CONVERGED = "The resummed series does not converge at so long a lag."
NOT_DEFINED = "The formulas are singular or not real at this state."
NEAR_SINGULARITY = "The process may reach a boundary, a singularity or a sharp change in the lag."
OTHER_BRANCH = "The resummed series strays from the path of the drift at so long a lag."
HEAVY_TAILS = "The terms of the second moment keep one sign and grow, so it may be infinite."
TOO_LARGE = "Even the first terms of the series take too much work to be resummed."


class Guard(NamedTuple):
    """An output that rules the moment out where it is negative; beyond rounding unless `exact`."""

    output: int
    exact: bool
    reason: str


class Target(NamedTuple):
    """A moment to find. The numbers are those of the recurrence's observables and tape outputs.

    Its typical size is Π spread^(power/2) over the `spreads` (observable, power), divided by
    `factorial` τ for D̃k. The sentinel of each of the `singularities` (observable, output) is
    heeded where that output is negative. `paths` lists (variable, mean, second moment) for each
    increment that must follow the drift. Without them, only plain sums are taken.
    """

    observable: int
    factorial: float
    spreads: tuple[tuple[int, int], ...]
    singularities: tuple[tuple[int, int], ...]
    guards: tuple[Guard, ...]
    paths: tuple[tuple[int, int, int], ...]

    def observables(self) -> set[int]:
        """The numbers of all that it needs."""
        sentinels = (i for i, _ in (*self.spreads, *self.singularities))
        return {self.observable, *sentinels, *(i for _, *moments in self.paths for i in moments)}


class Resummation(NamedTuple):
    """The moments of one model, for orders in a range. Argument number `lag` is τ."""

    lag: int
    lowest: int
    highest: int
    recurrence: Recurrence
    targets: tuple[Target, ...]


def _typical_size(target: Target, sums: dict[int, SeriesValue], lag: Array) -> Array:
    """How large the moment would be if its paths did not cancel."""
    typical = np.ones(len(sums[target.observable].value))
    for i, power in target.spreads:
        typical *= np.power(abs(sums[i].value), power / 2)
    if target.factorial:
        return np.where(lag > 0, typical / target.factorial / lag, 0)
    return np.fmax(typical, abs(sums[target.observable].value))


def _judged(
    target: Target, terms: dict[int, Ball], sums: dict[int, SeriesValue], outputs: Ball, lag: Array
) -> Outcome:
    """The target's own sum, with an error that is no less than its sentinels call for."""
    regular = bool(target.paths)
    value, error, *_ = own = sums[target.observable]
    typical, degree = _typical_size(target, sums, lag), sum(power for _, power in target.spreads)
    reason = np.full(len(value), NOT_CONVERGED, dtype=object)
    for i, _ in target.spreads:
        spread = sums[i]
        share = np.where(spread.truncation == 0, 0, spread.truncation / abs(spread.value))
        error = np.maximum(error, np.where(spread.value < -spread.error, np.inf, share * typical))
        reason[keeps_rising(terms[i]) & (len(terms[i][0]) > PATTERN_ORDER)] = HEAVY_TAILS
    for i, output in target.singularities:
        share = np.where(lag > 0, sums[i].truncation / np.minimum(abs(sums[i].value), 1), 0)
        # Paths of the chance p end sqrt(-2 log p) standard deviations away.
        distance = np.sqrt(4 - 2 * np.log(share.clip(1e-300, 1)))
        extra = np.nan_to_num(share * typical * np.power(distance, max(degree - 1, 1)), nan=np.inf)
        harmless = outputs[0][output] >= 0
        extra[harmless], regular = 0, regular & harmless
        reason[extra > error] = NEAR_SINGULARITY
        error = np.maximum(error, extra)
    error = error * np.where(regular, 1, IRREGULAR_MARGIN)
    leading, radii = (abs(part[: degree // 2 + 3]) for part in terms[target.observable])
    reason[np.isnan(leading.astype(np.float64)).any(axis=0)] = NOT_DEFINED
    # At a short lag, a moment that changes sign is far below its typical size, as are its terms.
    # If they cancel in dozens of digits, they are taken to vanish.
    scale = (leading * (leading > radii)).astype(np.float64).max(axis=0)
    vanishes = (scale == 0) & ((leading.dtype == object) | (own.error < _EXACTLY_ZERO))
    rounding = own.error * (own.truncation == 0)
    scale = np.where(vanishes, np.fmax(typical, rounding * 1e15), np.minimum(scale, typical))
    size = np.nan_to_num(np.maximum(abs(value), SIZE_FLOOR * scale), nan=0, posinf=0)
    return Outcome(value, np.where(np.isfinite(value + error), error, np.inf), size, reason)


def _attempt(
    model: Resummation,
    targets: list[Target],
    coupling: Coupling,
    arithmetic: Arithmetic,
    columns: list[Array],
    tolerance: float,
) -> tuple[list[Outcome], Any]:
    """The outcomes at one order, and by (target, point) whether a guard rules the moment out."""
    count, inputs = max(map(len, columns)), [arithmetic.numbers(column) for column in columns]
    outputs = stacked_balls(run_tape(model.recurrence.tape, arithmetic, inputs), arithmetic, count)
    needs = [target.observables() for target in targets]
    numbers, lag = sorted(set().union(*needs)), columns[model.lag]
    wanted = [model.recurrence.observables[i] for i in numbers]
    found = observable_terms(wanted, coupling, arithmetic, outputs, inputs[model.lag])
    terms = dict(zip(numbers, found, strict=True))
    summed = cache(lambda i, aim: series_value(terms[i], arithmetic, aim))
    path = cache(lambda: drift_path(model.recurrence, outputs[0].astype(np.float64), lag))
    outcomes = []
    for target, needed in zip(targets, needs, strict=True):
        sums = {i: summed(i, tolerance / 1000 if target.paths else None) for i in needed}
        outcomes.append(outcome := _judged(target, terms, sums, outputs, lag))
        if len(coupling.steps) < min(model.highest, WAKING_ORDER):
            for i, _ in target.spreads:
                outcome.error[(sums[i].value == 0) & (lag > 0)] = np.inf
        doubted = np.any([own.accelerated for own in sums.values()], axis=0) & outcome.within(1)
        for i, mean, square in target.paths if doubted.any() else ():
            astray = doubted & ~follows_path(sums[mean], sums[square], *(a[i] for a in path()))
            outcome.reason[astray], outcome.error[astray] = OTHER_BRANCH, np.inf
    barred = np.zeros((len(targets), count), dtype=bool)
    for target, outcome, ruled_out in zip(targets, outcomes, barred, strict=True):
        for output, exact, words in target.guards:
            violated = outputs[0][output] < (0 if exact else -outputs[1][output])
            outcome.reason[violated], outcome.error[violated] = words, np.inf
            ruled_out |= violated
    return outcomes, barred


def _reconcile(outcome: Outcome, chosen: Any, new: Outcome) -> None:
    """Where two estimates exclude each other, widen the error of each to cover the other."""
    with np.errstate(all="ignore"):
        gap, errors = abs(new.value - outcome.value[chosen]), new.error + outcome.error[chosen]
    apart = gap > errors
    outcome.error[chosen[apart]] = new.error[apart] = (gap + errors)[apart]


def resum(
    model: Resummation,
    outcomes: dict[int, Outcome],
    points: Points,
    chosen: Any,
    tolerance: float,
    precise: bool,
    useful: float = PROMISED_ACCURACY,
) -> None:
    """Improve the outcome of each numbered target at the `chosen` points.

    The order rises until the relative error is within `tolerance`, or has no prospect of
    becoming `useful`. The work is in doubles unless it is to be `precise`.
    """
    targets = [model.targets[i] for i in outcomes]
    pending = np.array([~outcome.within(tolerance)[chosen] for outcome in outcomes.values()])
    previous = np.full(pending.shape, np.inf)  # the error one order lower, if that had a digit
    ladder = PRECISE_ORDERS if precise else QUICK_ORDERS
    orders = sorted({min(max(order, model.lowest), model.highest) for order in ladder})
    for order in orders:
        left = pending.any(axis=0)
        chosen, pending, previous = chosen[left], pending[:, left], previous[:, left]
        if not len(chosen):
            return
        if (coupling := generator_coupling(model.recurrence, order, MOST_PRODUCTS)) is None:
            for outcome in outcomes.values() if order == orders[0] else ():
                outcome.improve(chosen, Outcome.unknown(len(chosen), TOO_LARGE))
            return
        arithmetic = Arithmetic(SPARE_DIGITS + order if precise else 0)
        for part in batches(np.arange(len(chosen)), len(coupling.outputs) + order):
            with arithmetic.active():
                columns = points.at(chosen[part])
                found, barred = _attempt(model, targets, coupling, arithmetic, columns, tolerance)
            for i, (outcome, new) in enumerate(zip(outcomes.values(), found, strict=True)):
                _reconcile(outcome, chosen[part], new)
                outcome.improve(chosen[part], new)
                # Whether the tails are heavy is for the highest order to say.
                tails = (new.reason == HEAVY_TAILS) | (outcome.reason[chosen[part]] == HEAVY_TAILS)
                outcome.reason[chosen[part][tails]] = new.reason[tails]
                # The digits grow no faster than the order.
                slow = ~new.within(pow(useful, order / PRECISE_ORDERS[-1])) & (order >= PATIENCE)
                diverging = (new.error > 10 * previous[i, part]) & (order >= PATTERN_ORDER)
                previous[i, part] = np.where(new.within(0.1) | (new.value == 0), new.error, np.inf)
                pending[i, part] &= ~(new.within(tolerance) | barred[i] | slow | diverging)
