"""Quadrature nodes for a state that is seen through noise, and the densities between them."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.likelihood.direct import Kernel, step_moments
from itotaylor.inference.fitting.likelihood.problem import Observations
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import coefficient_function
from itotaylor.numeric.transitions.diffusion_density import euler_log_density
from itotaylor.runtime.arrays import Array

_MOST_LAGS = 12  # with a matrix each. Of more, each is a mixture of two that are this factor apart:
_LAG_RATIO = 1.2  # which shifts a rate by some 0.1% of itself
_RARELY = 1e-3  # visits, which a node counts as having had at least
_FAR = 10  # spacings of a grid
_WIDER = 1.5  # than Euler's is the step by which the weight of a pair of nodes is judged


def step_deviation(sde: SDE, values: Array, x: Array, lag: float) -> Array:
    """Of a short step without jumps. It is NaN outside the model's domain."""
    drift, diffusion = coefficient_function(sde)(x, *values)
    return np.asarray(
        np.sqrt(2 * lag * np.where(diffusion[0, 0] > 0, diffusion[0, 0], np.nan)) + 0 * drift[0]
    )


class Nodes(ABC):
    """Nodes for the state at each value, and the pairs of them between which a step can go."""

    kernel: Kernel

    @abstractmethod
    def states(self, places: Any) -> Array:
        """By (place, node)."""

    @abstractmethod
    def weights(self, places: Any, variance: float) -> Array:
        """Each node's weight times the density of the value there, by (place, node)."""

    @abstractmethod
    def matrices(self, values: Array) -> Array:
        """The transition densities, by (class of step, start, end)."""

    @abstractmethod
    def moments(self, values: Array, centre: float) -> Array:
        """The first two moments of the next state about the centre, by (class, node, moment)."""

    @abstractmethod
    def moved(self, chances: Array, tables: Array, places: Any) -> Array:
        """The chances at the nodes before these places, times the tables of their steps."""


def _shares(sde: SDE, values: Array, pairs: Any, weights: Array, axes: Any) -> Array:
    """About what part of the chance, along these axes, each pair of nodes has."""
    starts, ends, lags = pairs
    rough = euler_log_density(sde, values.tolist(), starts, ends, lags, _WIDER) + np.log(weights)
    rough = np.exp(rough - np.nanmax(rough, axis=axes, keepdims=True))
    return np.asarray(np.nan_to_num(rough / np.nansum(rough, axis=axes, keepdims=True)))


def lag_classes(lags: Array, shortest: float) -> Array:
    """The rising lags that get a matrix, none of them below `shortest`."""
    if len(distinct := np.unique(lags)) <= _MOST_LAGS and distinct[0] >= shortest:
        return distinct
    count = math.ceil(math.log(distinct[-1] / shortest) / math.log(_LAG_RATIO)) + 1
    return np.geomspace(shortest, distinct[-1], count)


class SharedGrid(Nodes):
    """The midpoint rule, in a coordinate in which every integrand is about equally wide.

    The first class of step stays where it is, and the others have the `lags`. A step at another lag
    is the mixture of its two neighbours that has the right mean lag. `likely` are guesses of the
    states.
    """

    def __init__(
        self,
        sde: SDE,
        data: Observations,
        values: Array,
        nodes: Array,
        sizes: Array,
        lags: Array,
        likely: Array,
    ) -> None:
        self._values, self._nodes, self._sizes = data.values[:, 0], nodes, sizes
        position = np.interp(data.lags, np.append(0, lags), np.arange(len(lags) + 1))
        self._classes = np.ceil(position).astype(int)
        self._lower = self._classes - position
        self._is_mixed, later = self._lower[data.later].any(), data.later
        pairs = np.broadcast_arrays(nodes[:, None], nodes, lags[:, None, None])
        cells, counts = (
            np.searchsorted(nodes, likely).clip(max=len(nodes) - 1),
            np.zeros(pairs[0].shape),
        )
        np.add.at(counts, (self._classes[later] - 1, cells[later - 1], cells[later]), 1)
        visits = (counts.sum(axis=2, keepdims=True) + _RARELY) * _shares(
            sde, values, pairs, sizes, 2
        )
        # A step that the noise cannot explain counts as it is, however unlikely.
        far = np.abs(pairs[1] - pairs[0]) > _FAR * sizes.max()
        self.kernel = Kernel(sde, *(a.ravel() for a in (*pairs, visits + counts * far)))

    def states(self, places: Any) -> Array:
        return self._nodes[None]

    def weights(self, places: Any, variance: float) -> Array:
        gaps = self._values[places, None] - self._nodes
        gaps *= gaps
        gaps *= -0.5 / variance if variance > 0 else np.nan
        return np.asarray(
            np.exp(gaps.clip(min=-300), out=gaps) * (self._sizes / np.sqrt(2 * np.pi * variance))
        )

    def matrices(self, values: Array) -> Array:
        logarithms = self.kernel.log_density(values.tolist())
        moves = np.exp(logarithms.clip(min=-300)).reshape(-1, len(self._nodes), len(self._nodes))
        return np.concatenate([np.diag(1 / self._sizes)[None], moves])

    def moments(self, values: Array, centre: float) -> Array:
        powers = self._sizes * (self._nodes - centre) ** np.arange(3)[:, None]
        sums = self.matrices(values) @ powers.T
        return np.asarray(sums[..., 1:] / sums[..., :1])

    def moved(self, chances: Array, tables: Array, places: Any) -> Array:
        classes, lower = self._classes[places], self._lower[places, None]
        if self._is_mixed:
            above, below = ((chances[:, None] @ tables[classes - k])[:, 0] for k in (0, 1))
            return np.asarray(above + lower * (below - above))
        if len(tables) == 2:
            return np.asarray(chances @ tables[1])
        found = np.empty((len(chances), tables.shape[2]))
        for kind in np.unique(classes):
            found[classes == kind] = chances[classes == kind] @ tables[kind]
        return found


class OwnNodes(Nodes):
    """Gauss–Hermite nodes around each value, for a noise of at most about this `width`.

    A narrower noise changes the weights alone, so that they are smooth down to none.
    """

    def __init__(
        self, sde: SDE, data: Observations, values: Array, width: float, count: int
    ) -> None:
        self._width, (self._roots, weights) = width, hermite_e.hermegauss(count)
        self._weights = weights / weights.sum()
        self._nodes = data.values + width * self._roots
        inside = np.isfinite(step_deviation(sde, values, self._nodes, 1.0))
        if not inside.any(axis=1).all():
            raise ConvergenceError("A value lies too far outside the model's domain for its noise.")
        self._sde, self._inside, later = sde, inside, data.later
        self._classes = np.cumsum(np.isfinite(data.lags)).clip(min=1) - 1
        self._starts, self._lags = (
            np.where(inside, self._nodes, np.nan)[later - 1],
            data.lags[later],
        )
        self._used = inside[later - 1, :, None] & inside[later, None]
        pairs = np.broadcast_arrays(
            self._starts[..., None], self._nodes[later, None], self._lags[:, None, None]
        )
        shares = _shares(sde, values, pairs, np.outer(self._weights, self._weights), (1, 2))
        self.kernel = Kernel(sde, *(a[self._used] for a in (*pairs, shares)))

    def states(self, places: Any) -> Array:
        return np.asarray(self._nodes[places])

    def weights(self, places: Any, variance: float) -> Array:
        # The mean of the interpolating polynomial, by E He_2k(rZ) = (r² − 1)^k (2k − 1)!!.
        series = np.zeros(len(self._roots))
        half = (variance / self._width**2 - 1) / 2
        series[::2] = [half**k / math.factorial(k) for k in range(len(series[::2]))]
        return np.asarray(
            self._weights * hermite_e.hermeval(self._roots, series) * self._inside[places]
        )

    def matrices(self, values: Array) -> Array:
        found = np.zeros(self._used.shape)
        found[self._used] = np.exp(self.kernel.log_density(values.tolist()).clip(min=-600))
        return found

    def moments(self, values: Array, centre: float) -> Array:
        inside, found = np.isfinite(self._starts), np.zeros((2, *self._starts.shape))
        lags = np.broadcast_to(self._lags[:, None], inside.shape)[inside]
        mean, variance = step_moments(self._sde, values, self._starts[inside], lags)
        found[:, inside] = mean - centre, variance + (mean - centre) ** 2
        return np.moveaxis(found, 0, -1)

    def moved(self, chances: Array, tables: Array, places: Any) -> Array:
        return np.asarray((chances[:, None] @ tables[self._classes[places]])[:, 0])
