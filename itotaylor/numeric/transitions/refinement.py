"""The choice of a method and of its discretisation, for the moments of one band of lags.

The degree of the Galerkin method rises until two in a row agree, each on its own simulated points,
and its time steps are doubled until that changes nothing. The differences give the error.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from itotaylor.errors import ConvergenceError, ModelError
from itotaylor.numeric.transitions.charts import Chart, candidate_charts
from itotaylor.numeric.transitions.cloud import Dynamics, visited
from itotaylor.numeric.transitions.covariances import Moments, pair_errors, root_mean_square
from itotaylor.numeric.transitions.galerkin import Galerkin
from itotaylor.numeric.transitions.small_noise import SmallNoise
from itotaylor.runtime.arrays import Array

Solver = Callable[[Sequence[float]], Moments]

# By the number of states. The last has about a thousand polynomials, and takes seconds to build.
_DEGREES = {
    1: (3, 6, 10, 15, 22, 30, 40, 54),
    2: (3, 5, 8, 11, 14, 18, 22, 27, 33, 40),
    3: (3, 5, 8, 10, 12, 14, 17),
}
_TRIALS = 4  # every chart gets this many comparisons
_PROMISING = 0.03  # after them, a chart goes on at once while its error is below this, and falls
_FINALISTS = 3  # charts that are taken up again once all have stalled
_PATIENCE = 2  # later comparisons in a row that bring no gain, which end a chart
_LOUDNESS = (
    1.7,
    2.6,
)  # of the cloud's noise: a wider cloud needs higher degrees, but is more stable
_SAFETY = 2.0  # on the error that a geometric convergence would leave
_LEAST_SHARE = 0.6  # of the last change, which always counts as error
_MOST_STEPS = 64
_TIME_SHARE = 0.3  # of the tolerance, for the error of the time steps


class Level(NamedTuple):
    solver: Solver
    error: float


class Search:
    """The search for a chart, a degree and a number of time steps, for one band of lags."""

    def __init__(
        self, dynamics: Dynamics, starts: Array, lags: Array, values: Sequence[float]
    ) -> None:
        self._dynamics, self._starts, self._lags, self._values = dynamics, starts, lags, values

    def best(self, tolerance: float) -> Level:
        """The first level within the tolerance, or else the best."""
        best = None
        for level in self._levels(tolerance):
            if best is None or level.error < best.error:
                best = level
            if best.error <= tolerance:
                break
        assert best is not None
        return best

    def _levels(self, tolerance: float) -> Iterator[Level]:
        """Every discretisation, roughly in the order of its cost."""
        proportional = self._dynamics.proportional(self._starts, self._values)
        waiting: list[tuple[float, Iterator[Level]]] = []
        for loudest in _LOUDNESS:
            try:
                regions = [self._region(loudest, seed) for seed in range(2)]
            except ConvergenceError:
                if not waiting:
                    raise
                break
            for chart in candidate_charts(np.hstack(regions), proportional):
                ladder, least = self._ladder(chart, regions, tolerance), math.inf
                for count, level in enumerate(ladder, 1):
                    yield level
                    if count >= _TRIALS and level.error >= min(least, _PROMISING):
                        break
                    least = min(least, level.error)
                if not waiting:
                    yield self._small_noise(tolerance)
                waiting.append((least, ladder))
        for least, ladder in sorted(waiting, key=lambda entry: entry[0])[:_FINALISTS]:
            idle = 0
            for level in ladder:
                yield level
                idle, least = (0, level.error) if level.error < least else (idle + 1, least)
                if idle >= _PATIENCE:
                    break

    def _region(self, loudest: float, seed: int) -> Array:
        lag, random = self._lags.max(), np.random.default_rng(seed)
        return visited(self._dynamics, self._values, self._starts, lag, loudest, random)

    def _small_noise(self, tolerance: float) -> Level:
        expansion = SmallNoise(self._dynamics.sde, self._starts, self._lags)
        try:
            return Level(expansion, expansion.adapt(self._values, tolerance))
        except ModelError:  # a kink has no Taylor series
            return Level(expansion, math.inf)

    def _ladder(self, chart: Chart, regions: list[Array], tolerance: float) -> Iterator[Level]:
        """Solvers of rising degree, with their errors."""
        before, steps, changes = None, 1, []
        for k, degree in enumerate(_DEGREES[self._dynamics.dimension]):
            region, random = regions[k % 2], np.random.default_rng(degree)
            try:
                solver = Galerkin(
                    self._dynamics, self._starts, self._lags, region, chart, degree, random
                )
            except ConvergenceError:
                return  # the points carry no higher degree
            solver.steps = steps
            moments = solver(self._values)
            if before is not None:
                changes.append(_distance(before, moments))
                error = _remaining(changes)
                if math.isfinite(error):
                    # Time steps need only keep up with the degree.
                    goal = max(tolerance, min(error, 1) / 10)
                    moments, lapse = self._refine_time(solver, moments, goal)
                    error += lapse
                    steps = solver.steps if lapse < goal else steps
                yield Level(solver, error)
            before = moments

    def _refine_time(
        self, solver: Galerkin, moments: Moments, goal: float
    ) -> tuple[Moments, float]:
        """Double the solver's steps as far as needed. Give its moments, and their error in time."""
        while True:
            solver.steps *= 2
            finer = solver(self._values)
            lapse = _distance(moments, finer)
            # Where there is no covariance, the fault lies with the degree.
            if lapse <= _TIME_SHARE * goal or math.isinf(lapse):
                solver.steps //= 2
                return moments, lapse
            if solver.steps >= _MOST_STEPS:
                return finer, lapse
            moments = finer


def _remaining(changes: list[float]) -> float:
    """The error of the last degree, from the changes that each degree has brought.

    It is the last change, or a share of it after a steady and fast convergence. A sudden drop after
    a slow one may be a chance agreement, so the earlier rates still count.
    """
    recent = [change for change in changes[-4:] if 0 < change < math.inf]
    if len(recent) < 2 or recent[-1] != changes[-1]:
        return changes[-1]
    rate = min(max(after / before for before, after in itertools.pairwise(recent)), 1)
    share = max(_SAFETY * rate, _LEAST_SHARE if len(recent) > 2 else 1)
    return max(recent[-1] * share, recent[-2] * rate**2)


def _distance(rough: Moments, fine: Moments) -> float:
    return root_mean_square(pair_errors(rough, fine))
