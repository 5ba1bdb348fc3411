"""The path that the drift alone would take, as a check on resummed moments.

Where the noise is weak, that path has branch points close to the real lags, and Padé approximants
can converge, quickly and smoothly, to another branch. The mean then lies far from the path.
"""

from typing import Any

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.pade import SeriesValue
from itotaylor.runtime.recurrence import Recurrence

PATH_STEPS = 24
PATH_DEVIATIONS = 3  # how many standard deviations the mean may lie from the path
PATH_ACCURACY = 0.01  # a path with a larger error, as a share of the increment, vouches for nothing


def drift_path(recurrence: Recurrence, outputs: Array, lag: Array) -> tuple[Array, Array]:
    """The increments of a polynomial model at the lag, and their errors, by (variable, point).

    `outputs` are those of the tape. The method is Runge–Kutta's, with two sizes of step.
    """
    drift = [term for term in recurrence.generator if sum(term[1]) == 1]
    shape = len(drift), len(recurrence.continuous)
    moved, powers = (np.reshape([term[i] for term in drift], shape) for i in (1, 2))
    factors = outputs[[term[0] for term in drift]] * lag

    def slope(y: Array) -> Any:
        return moved.T @ (factors * np.power(y, powers[:, :, None]).prod(axis=1))

    ends, extent = [], np.zeros((shape[1], outputs.shape[1]))
    for steps in (PATH_STEPS, 2 * PATH_STEPS):
        y = np.zeros(extent.shape)
        for _ in range(steps):
            first = slope(y) / steps
            second = slope(y + first / 2) / steps
            third = slope(y + second / 2) / steps
            y = y + (first + 2 * second + 2 * third + slope(y + third) / steps) / 6
            extent = np.maximum(extent, abs(y))
        ends.append(y)
    change = np.fmin(abs(ends[1] - ends[0]) + 1e-9 * extent, PATH_ACCURACY * abs(ends[1]))
    return ends[1], change


def follows_path(mean: SeriesValue, square: SeriesValue, end: Array, error: Array) -> Any:
    """Whether the first two moments of an increment agree with the end of the path."""
    variance = np.maximum(square.value - mean.value * mean.value, 0)
    return abs(mean.value - end) <= PATH_DEVIATIONS * np.sqrt(variance) + error + mean.error
