"""The parameters whose exact conditional mean and variance fit the data best."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.criteria import Gaussian, Weighted
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.geometry import Frame, Geometry
from itotaylor.inference.fitting.moments import (
    EulerMoments,
    Moments,
    exact_moments,
    increments,
    law_shape,
)
from itotaylor.inference.fitting.optimiser import Outcome, minimise
from itotaylor.inference.fitting.pairs import Groups, Pairs, Tally
from itotaylor.inference.fitting.start import positive_twin

_MOST_PASSES = 15
_SETTLED = 0.02  # standard errors


@dataclass(frozen=True, eq=False)
class Estimate:
    """The optimum, with what its errors and checks need. Arrays are by group."""

    geometry: Geometry
    moments: Moments
    frame: Frame
    tally: Tally
    criterion: Weighted
    slopes: Array  # of the mean and the variance, along the frame
    skewness: Array  # of a step, by the model
    kurtosis: Array

    @property
    def groups(self) -> Groups:
        return self.criterion.groups

    @property
    def values(self) -> Array:
        """The mean and the variance of a step."""
        return self.criterion.reference

    @property
    def unsigned(self) -> NDArray[np.bool_]:
        """The parameters whose sign the model leaves open."""
        return positive_twin(self.geometry, self.theta)[1] > 0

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
        return self.family.at_bound(self.theta)

    @property
    def factors(self) -> tuple[Array, Array]:
        return self.criterion.factors(self.slopes)


def estimate(geometry: Geometry, starts: list[Array]) -> Estimate:
    """Search the Gaussian quasi-likelihood of the groups, then settle on the data themselves."""
    family, pairs = geometry.family, geometry.pairs
    searches = []
    for start in starts:
        moments = exact_moments(family, pairs)
        searches.append((minimise(Gaussian(pairs.groups), moments, geometry, start), moments))
    outcome, moments = min(searches, key=lambda s: s[0].loss - s[0].converged)
    if not np.isfinite(outcome.loss):
        _explain_start(moments, outcome.theta)
    theta = positive_twin(geometry, outcome.theta)[0]
    geometry.require_distinct(geometry.frame(theta if outcome.converged else starts[0]))
    if outcome.converged:
        # Where the model is far from the data, its own weights may never settle.
        with suppress(ConvergenceError):
            return _settled(geometry, moments, theta, weighted=True)
    return _settled(geometry, moments, theta, weighted=False)


def _settled(geometry: Geometry, moments: Moments, theta: Array, weighted: bool) -> Estimate:
    """Renew the weights, and correct the groups by a pass over the data, until nothing moves."""
    x, anchor = geometry.pairs.groups.x, None
    for _ in range(_MOST_PASSES):
        if anchor is None or geometry.distance(theta, anchor) > 0.05:
            moments.prepare(anchor := theta)
            fourth = moments.further(order=4)
        curves = moments.at(theta)
        tally, values, shape = geometry.pairs.tally(curves), curves(x), law_shape(fourth, theta, x)
        groups = tally.groups(curves)
        weights = Weighted(groups, values, *(shape if weighted else (0 * x, 0 * x + 3)))
        outcome = minimise(weights if weighted else Gaussian(groups), moments, geometry, theta)
        if not outcome.converged:
            break
        if outcome.travelled < _SETTLED:
            geometry.require_distinct(frame := geometry.frame(theta))
            slopes = geometry.slopes(moments, frame, x)
            return Estimate(geometry, moments, frame, tally, weights, slopes, *shape)
        theta = positive_twin(geometry, outcome.theta)[0]  # a step may have crossed 0
    raise ConvergenceError(_failure(geometry, outcome))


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


def _failure(geometry: Geometry, outcome: Outcome) -> str:
    family, theta = geometry.family, outcome.theta
    zeroed = theta * (1 - np.eye(len(theta)))
    vanished = np.array([geometry.distance(theta, other) < 1e-8 for other in zeroed]) & (theta != 0)
    if vanished.any():
        return (
            f"The fit did not converge: the data push {family.listed(vanished)} towards 0, the end "
            "of what the model allows. Remove that term, or fix it with fixed= (--fix)."
        )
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


def uncorrected(found: Estimate) -> Array | None:
    """The parameters that one gets by taking D̃1 and D̃2 for D1 and D2, if there are any.

    D̃1 and D̃2 are the fitted ones. The measured ones would add a gap that comes from another
    weighting of their noise and misfit, and that stays as τ goes to 0.
    """
    usable = found.family.coefficient(2, found.theta, found.groups.x) > 0
    values, kurtosis = found.values[:, usable], found.kurtosis[usable]
    mean, square = increments(values)
    groups = replace(found.groups[usable], mean=mean, spread=square)
    # Without the skewness, a misfit of D̃2 cannot leak into the drift.
    criterion = Weighted(groups, values, 0 * kurtosis, kurtosis)
    euler = EulerMoments(found.family, found.pairs)
    outcome = minimise(criterion, euler, found.geometry, found.theta)
    return positive_twin(found.geometry, outcome.theta)[0] if outcome.converged else None
