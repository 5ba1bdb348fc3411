"""The density of one step of a process with compound Poisson jumps, for many pairs.

The paths without a jump give a normal density, in closed form, however narrow it is. The rest comes
from the generating function (`jump_step`) by tilted Fourier inversion (`inversion`). The spacing of
each grid, its period, the nodes for the time of a jump and the nodes between unequal lags are each
refined until the log-likelihood stands still.

Limits. The drift is affine and all else is constant; or the drift, the noise and a fixed jump are
proportional to the state. No tilt reaches into a valley between two peaks, as between the multiples
of a fixed jump that is much wider than the noise, nor far into a lognormal tail. A pair there, with
a density below about 1e-12 of the peaks, is marked as `unresolved`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from itotaylor.errors import ConvergenceError, DataError, InputError
from itotaylor.model.sde import SDE
from itotaylor.numeric.transitions.inversion import Window, plain_window, tilted_windows
from itotaylor.numeric.transitions.jump_step import JumpModel, JumpStep
from itotaylor.numeric.transitions.lags import Indices, checked_lags, lag_bands
from itotaylor.runtime.arrays import Array

# From a window to a value for each of its pairs, and the rounding error of each.
Measure = Callable[[Window], tuple[Array, Array]]

_MARGIN = 0.1  # of the tolerance is aimed at, so that it still holds at nearby values
_SAFETY = 2.0  # a refinement is taken to remove at least half of an error
_NOISE = 4.0  # times the estimate of rounding, below which a change means nothing
_UNRESOLVED = 1e-3  # the relative rounding error of a density
_FEWEST_JUMPS = 1e-9  # in the longest lag; `prepare` allows for these even at the rate 0
_DISTRIBUTION_ERROR = 1e-7  # on average over the pairs
_ROUGH_WORK = 2.0**-9  # the share of the most work that a rough answer is worth
_LARGEST_GROWTH = 100.0  # of log X within a lag


class JumpDensity:
    """The law of each end given its start, for one state with jumps.

    Parameters
    ----------
    sde
        Such as Merton's or Kou's model, or an Ornstein–Uhlenbeck process with jumps.
    starts, ends, lags
        Each of the shape (n,).

    Attributes
    ----------
    error
        After `prepare`: the sum over the pairs of the absolute errors of the log density.
    unresolved
        After `prepare`: which pairs have a density that is lost in rounding. They are given about
        the size of that rounding, which is finite and too large.
    """

    def __init__(self, sde: SDE, starts: Array, ends: Array, lags: Array) -> None:
        self._model = JumpModel(sde)
        starts, ends = np.asarray(starts, dtype=np.float64), np.asarray(ends, dtype=np.float64)
        if starts.ndim != 1 or ends.ndim != 1:
            raise InputError("Expected starts and ends of the shape (n,).")
        self._lags = checked_lags(lags, starts, ends)
        self._starts, self._increments = starts, ends - starts
        self._log_jacobian = np.zeros_like(ends)
        if self._model.proportional:
            if not (np.sign(starts) * np.sign(ends) > 0).all():
                raise DataError("The data reach or cross 0, which a proportional model cannot.")
            self._increments, self._log_jacobian = np.log(ends / starts), -np.log(np.abs(ends))
        self._windows: list[Window] = []
        self.error, self.unresolved = math.inf, np.zeros(len(ends), dtype=bool)

    @np.errstate(all="ignore")
    def prepare(
        self, values: Sequence[float], tolerance: float = 1e-3, *, strict: bool = True
    ) -> None:
        """Fix a discretisation whose `error` at these values is within the tolerance.

        If that is out of reach, `ConvergenceError` is raised and nothing changes; unless `strict`
        is false, which keeps the best that was found.
        """
        step, y = self._residuals(values)
        step = replace(step, rate=max(step.rate, _FEWEST_JUMPS / self._lags.max()))
        known = self._without_jump(step, y)

        def measure(window: Window) -> tuple[Array, Array]:
            jumped = window.density(step, y[window.pairs])
            total = np.logaddexp(known[window.pairs], jumped.density)
            return total, np.exp(jumped.rounding - total)

        first = [
            window
            for band in self._bands(step)
            for window in tilted_windows(step, band, self._lags[band], y[band], known[band])
        ]
        work = _ROUGH_WORK if tolerance >= 1 and not strict else 1.0
        windows, error, rounding = [], 0.0, np.zeros(len(y))
        for window in first:
            share = (len(window.pairs) / len(y) + 1 / len(first)) / 2
            window, change = _refined(window, step, measure, _MARGIN * share * tolerance, work)
            rounding[window.pairs] = measure(window)[1]
            windows.append(window)
            error += change
        # A density that is all rounding may be too large by any factor.
        error += rounding.sum() if rounding.max() < 1 / _NOISE else math.inf
        unresolved = ~(rounding < _UNRESOLVED)
        if strict and not error <= tolerance:
            cause = "the jumps and the diffusion differ too much in scale"
            if unresolved.any():
                cause = f"{unresolved.sum()} of the steps are all but impossible"
            raise ConvergenceError(
                f"The log-likelihood cannot be found to {tolerance:g}: at these values {cause}."
            )
        self._windows, self.error, self.unresolved = windows, float(error), unresolved

    @np.errstate(all="ignore")
    def __call__(self, values: Sequence[float]) -> Array:
        """The log density of each end, smooth in the values.

        Its `error` holds near the values of `prepare`; after a long move, prepare again.
        """
        if not self._windows:
            self.prepare(values)
        step, y = self._residuals(values)
        total = self._without_jump(step, y)
        for window in self._windows if step.rate else ():
            jumped = window.density(step, y[window.pairs]).density
            total[window.pairs] = np.logaddexp(total[window.pairs], jumped)
        if not np.isfinite(total).all():
            raise ConvergenceError(
                "The density of a step is not finite: these values are too far from those that it "
                "was prepared for."
            )
        return total + self._log_jacobian

    @np.errstate(all="ignore")
    def distribution(self, values: Sequence[float]) -> Array:
        """The chance of an end at or below each end, to about 1e-7. It needs no `prepare`."""
        step, y = self._residuals(values)
        jumps = -np.expm1(-step.rate * self._lags)

        def measure(window: Window) -> tuple[Array, Array]:
            chance = jumps[window.pairs] * window.distribution(step, y[window.pairs])
            return chance, np.zeros_like(chance)

        total = (1 - jumps) * ndtr(y / np.sqrt(step.variance(self._lags)))
        for band in self._bands(step) if step.rate else ():
            goal = _DISTRIBUTION_ERROR * len(band)
            window = plain_window(step, band, self._lags[band], y[band])
            window, error = _refined(window, step, measure, _MARGIN * goal)
            if not error <= goal:
                raise ConvergenceError(
                    "The distribution of a step is out of reach: at these values the jumps, the "
                    "diffusion and the data differ too much in scale."
                )
            total[band] += measure(window)[0]
        if self._model.proportional:
            total = np.where(self._starts < 0, 1 - total, total)
        return np.asarray(total.clip(0, 1))

    def _bands(self, step: JumpStep) -> list[Indices]:
        """Pairs whose lags differ by under a factor 2, and move the law by less than its width."""
        mean, deviation = step.extent(self._lags.max())
        return lag_bands(self._lags, 1 + deviation / math.hypot(deviation, 2 * mean))

    def _residuals(self, values: Sequence[float]) -> tuple[JumpStep, Array]:
        """The law of a step, and what is left of each increment after the flow of the drift."""
        step = self._model.step(values)
        y = self._increments - self._model.flow(self._starts, self._lags, step.slope, values)
        longest = self._lags.max()
        if step.slope * longest > _LARGEST_GROWTH or not np.isfinite(y).all():
            raise ConvergenceError("At these values the drift is not finite, or explodes in a lag.")
        if not np.isfinite(step.extent(longest)).all():
            raise ConvergenceError("At these values the variance of a step is not finite.")
        return step, y

    def _without_jump(self, step: JumpStep, y: Array) -> Array:
        """The log density of the paths that do not jump."""
        variance = step.variance(self._lags)
        return np.asarray(
            -step.rate * self._lags - (y**2 / variance + np.log(2 * np.pi * variance)) / 2
        )


def _refined(
    window: Window, step: JumpStep, measure: Measure, goal: float, work: float = 1.0
) -> tuple[Window, float]:
    """Refine wherever the sum of the changes is too large. Give the window, and its error."""
    values, rounding = measure(window)
    while True:
        trials = []
        for finer in window.refinements(step):
            found = measure(finer)
            change = np.abs(found[0] - values) - _NOISE * (rounding + found[1])
            trials.append((float(np.nan_to_num(change, nan=np.inf).clip(0).sum()), finer, found))
        error = _SAFETY * sum(trial[0] for trial in trials)
        _, finer, found = max(trials, key=lambda trial: trial[0])
        if error <= goal or not finer.is_affordable(work):
            return window, error
        window, (values, rounding) = finer, found
