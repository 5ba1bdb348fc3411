"""The parameters whose exact conditional mean and variance fit the data best."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.geometry import Frame, Geometry
from itotaylor.inference.fitting.moments import EulerMoments, Moments, exact_moments
from itotaylor.inference.fitting.optimiser import Criterion, Outcome, minimise
from itotaylor.inference.fitting.pairs import Groups, Pairs, Tally
from itotaylor.inference.fitting.start import positive_twin

_MOST_PASSES = 15
_SETTLED = 0.01  # standard errors


@dataclass(frozen=True, eq=False)
class Estimate:
    """The optimum, with what its errors and checks need. Arrays are by group."""

    geometry: Geometry
    moments: Moments
    frame: Frame
    tally: Tally
    groups: Groups
    values: Array  # the mean and the variance of the increment
    slopes: Array  # their derivatives along the frame
    unsigned: NDArray[np.bool_]  # the parameters whose sign the model leaves open

    @property
    def theta(self) -> Array:
        return self.frame.theta

    @property
    def family(self) -> Family:
        return self.geometry.family

    @property
    def pairs(self) -> Pairs:
        return self.geometry.pairs

    @property
    def at_bound(self) -> NDArray[np.bool_]:
        return np.asarray((self.theta == self.family.lower) | (self.theta == self.family.upper))

    @property
    def factors(self) -> tuple[Array, Array]:
        """a and b by (group, direction): the score of one pair is a z + b (z² − 1)."""
        variance = self.values[1, :, None]
        return self.slopes[0] / np.sqrt(variance), self.slopes[1] / (2 * variance)


def estimate(geometry: Geometry, starts: list[Array]) -> Estimate:
    """Search on the groups, then correct them by passes over the data until nothing moves."""
    family, pairs = geometry.family, geometry.pairs
    searches = []
    for start in starts:
        moments = exact_moments(family, pairs)
        searches.append((minimise(Criterion(pairs.groups), moments, geometry, start), moments))
    outcome, moments = min(searches, key=lambda s: s[0].loss - s[0].converged)
    if not np.isfinite(outcome.loss):
        _explain_start(moments, outcome.theta)
    theta, twins = positive_twin(geometry, outcome.theta)
    geometry.require_distinct(geometry.frame(theta if outcome.converged else starts[0]))
    anchor, failures = None, int(not outcome.converged)
    for _ in range(_MOST_PASSES):
        if anchor is None or geometry.distance(theta, anchor) > 0.05:
            moments.prepare(anchor := theta)
        curves = moments.at(theta)
        tally = pairs.tally(curves)
        groups = tally.groups(curves)
        outcome = minimise(Criterion(groups), moments, geometry, theta)
        if outcome.converged and outcome.travelled < _SETTLED:
            geometry.require_distinct(frame := geometry.frame(theta))
            slopes = geometry.slopes(moments, frame, groups.x)
            values = curves(groups.x)
            return Estimate(geometry, moments, frame, tally, groups, values, slopes, twins > 0)
        theta, failures = outcome.theta, failures + (not outcome.converged)
        if failures > 1:
            break
    raise ConvergenceError(_failure(family, outcome))


def _explain_start(moments: Moments, theta: Array) -> None:
    reason = "The variance of a step is not positive at every value of the series."
    try:
        moments.at(theta)
    except ConvergenceError as error:
        reason = str(error)
    raise ConvergenceError(
        f"The fit cannot start from {moments.family.describe(theta)}, which the measured "
        f"coefficients suggest. {reason}"
    )


def _failure(family: Family, outcome: Outcome) -> str:
    cause = (
        "The data pull the parameters to where the model is not defined on all of the series."
        if outcome.blocked
        else "The best fit may lie where a parameter is zero or infinite."
    )
    return (
        f"The fit did not converge. It stopped at {family.describe(outcome.theta)}, which is not "
        f"an estimate. {cause} Try a simpler model, or hold a parameter with fixed= (--fix) or "
        "bounds= (--bound)."
    )


def uncorrected(found: Estimate, start: Array) -> Array | None:
    """The parameters that one gets by taking D̃1 and D̃2 for D1 and D2, if there are any."""
    usable = found.family.coefficient(2, start, found.groups.x) > 0
    criterion = Criterion(found.groups[usable], found.values[1, usable])
    outcome = minimise(criterion, EulerMoments(found.family, found.pairs), found.geometry, start)
    return positive_twin(found.geometry, outcome.theta)[0] if outcome.converged else None
