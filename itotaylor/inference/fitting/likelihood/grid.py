"""The likelihood of one state that is seen through noise, by a filter on quadrature nodes.

This is Kitagawa's filter, J. Am. Stat. Assoc. 82, 1032 (1987), with the engine's transition
density. Where the noise is wide, all values share one grid. Where it is narrow beside the range of
the record, each value has Gauss–Hermite nodes of its own.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.likelihood.lanes import (
    FIRST_WARM_UP,
    Block,
    blocks,
    enough_warm_up,
)
from itotaylor.inference.fitting.likelihood.nodes import (
    Nodes,
    OwnNodes,
    SharedGrid,
    lag_classes,
    step_deviation,
)
from itotaylor.inference.fitting.likelihood.problem import (
    Likelihood,
    Observations,
    Settings,
    Unknowns,
)
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import coefficient_function, diffusion_coefficients
from itotaylor.numeric.transitions.forward import Chain
from itotaylor.runtime.arrays import Array

_SPACINGS = 1.25, 0.9, 0.65  # of a shared grid, in widths of the narrowest integrand
_MARGIN = 6  # widths of the noise, by which it outruns the values
_DEPTH = 14  # or e-folds of the stationary density, if these come sooner
_NODE_COUNTS = 3, 5, 7, 11, 15, 21, 31
_LOST = 0.3  # of the noise, for the standard deviation of a step
_LEAST_WIDTH = 0.03  # of a value's own nodes, in standard deviations of a step
_MOST_PAIRS = 5_000_000  # of nodes, or this many for each value:
_MOST_PAIRS_EACH = 130
_LARGEST_GRID = 700
_AIM = 0.1  # for the error of the whole log-likelihood
_FORGOTTEN = 1e-4
_MANY_PATHS = 20  # whose first values then give the law in which a path starts
_FLOOR = 1e-300


def _likely_states(seen: Array, noise: float) -> Array:
    """The values, drawn towards their mean by the share of their variance that is noise."""
    return np.asarray(seen.mean() + (seen - seen.mean()) * max(1 - noise**2 / seen.var(), 0.1))


def _visited(sde: SDE, values: Array, states: Array, likely: Array) -> Array:
    """The states up to where the drift has made the process very rare beyond the likely ones."""
    drift, diffusion = coefficient_function(sde)(states, *values)
    potential = cumulative_trapezoid(drift[0] / diffusion[0, 0], states, initial=0)
    depth = np.interp(states.clip(likely.min(), likely.max()), states, potential) - potential
    kept = np.flatnonzero(~(depth > _DEPTH))
    return states[kept[0] : kept[-1] + 1]


class GridFilter(Likelihood):
    """A path starts in a normal law like that of the values. Its first value is taken as given."""

    name = "grid filter"

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        super().__init__(unknowns, data)
        firsts = data.values[np.isinf(data.lags)]
        like = firsts if len(firsts) >= _MANY_PATHS else data.values
        self._centre, self._spread = like.mean(), like.var()
        self._nodes: Nodes | None = None
        self._warm_up = FIRST_WARM_UP
        self._blocks: dict[int, list[Block]] = {}

    def _grid(self, values: Array, noise: float, shortest: float) -> Any:
        """The state as a spline of the count of widths below it. None if these are too many."""
        sde, seen = self.unknowns.sde, self.data.values[:, 0]
        low, high = seen.min() - _MARGIN * noise, seen.max() + _MARGIN * noise
        if not high - low < _LARGEST_GRID * noise:
            return None
        states = np.linspace(low, high, 2000)
        if np.isnan(step_deviation(sde, values, states, shortest)).any():
            # The mesh of the forward equation ends at a boundary, and crowds towards it.
            inside = np.quantile(
                seen[np.isfinite(step_deviation(sde, values, seen, shortest))], [0.05, 1]
            )
            lag = max(
                self.data.typical_lag, (noise / step_deviation(sde, values, inside, 1.0).min()) ** 2
            )
            states = Chain(
                diffusion_coefficients(sde, values.tolist()), (inside[0], inside[1]), lag, lag, 3
            ).states
            states = states[(low <= states) & (states <= high)]
        if not sde.jumps:
            states = _visited(sde, values, states, _likely_states(seen, noise))
        middles = (states[1:] + states[:-1]) / 2
        density = np.sqrt(2 / step_deviation(sde, values, middles, shortest) ** 2 + 1 / noise**2)
        counts = np.append(0, np.cumsum(np.diff(states) * density))
        return CubicSpline(counts, states) if counts[-1] < _LARGEST_GRID else None

    def _choices(self, values: Array, noise: float) -> Iterator[Nodes]:
        """Ever finer nodes, of the cheaper kind."""
        sde, data = self.unknowns.sde, self.data
        steps = step_deviation(sde, values, data.pairs[0][:, 0], 1.0) * np.sqrt(data.pairs[2])
        if np.isnan(steps).mean() > 0.5:
            raise ConvergenceError("The diffusion is not positive at most of the values.")
        narrow = float(np.nanquantile(steps, 0.02))
        first = int(np.searchsorted(_NODE_COUNTS, 2.5 + 14 * noise / narrow))
        most = max(_MOST_PAIRS, _MOST_PAIRS_EACH * len(steps))
        counts = [count for count in _NODE_COUNTS[first:] if count**2 * len(steps) <= most]
        # A shorter step than this is lost in the noise, so the grid need not resolve it.
        lost = (_LOST * noise) ** 2 / np.nanmax(steps**2 / data.pairs[2])
        lags = lag_classes(
            data.pairs[2], max(data.pairs[2].min(), min(lost, data.typical_lag / 10))
        )
        grid = self._grid(values, noise, lags[0])
        if grid is not None:
            # A pair of nodes costs about a hundred times more to evaluate than to multiply by.
            cost = (grid.x[-1] / _SPACINGS[1]) ** 2 * (len(lags) + len(steps) / 500)
            if cost < (counts[0] ** 2 * len(steps) if counts else 2 * most):
                for spacing in _SPACINGS:
                    count = math.ceil(grid.x[-1] / spacing)
                    places = (np.arange(count) + 0.5) * grid.x[-1] / count
                    sizes, likely = (
                        grid(places, 1) * grid.x[-1] / count,
                        _likely_states(data.values[:, 0], noise),
                    )
                    yield SharedGrid(sde, data, values, grid(places), sizes, lags, likely)
                return
        if not counts:
            raise ConvergenceError(
                "The filter would need too many nodes: the noise is wide beside the shortest "
                "steps, and the record is long or has many different lags."
            )
        for count in counts[:3]:
            yield OwnNodes(sde, data, values, max(1.1 * noise, _LEAST_WIDTH * narrow), count)

    def prepare(self, theta: Array, rough: bool = False) -> None:
        settings = self.unknowns.at(theta)
        chosen: tuple[Nodes, float] | None = None
        last, error = None, np.inf
        for nodes in self._choices(settings.model, math.sqrt(settings.noise[0])):
            own = nodes.kernel.prepare(settings.model, rough)
            matrices, previous, chosen = nodes.matrices(settings.model), chosen, (nodes, own)
            if last is None:
                self._warm_up = enough_warm_up(
                    lambda warm_up: self._filtered(nodes, matrices, settings.noise[0], warm_up)[0],  # noqa: B023
                    max(self._warm_up // 2, FIRST_WARM_UP // 2),
                    min(len(self.data.lags), 64 if rough else 4096),
                    1.0 if rough else _FORGOTTEN,
                )
            if rough:
                break
            terms = self._filtered(nodes, matrices, settings.noise[0], self._warm_up)[0]
            if last is not None:
                error = max(abs((terms - last).sum()), float(np.linalg.norm(terms - last)))
                if error < _AIM:
                    chosen = previous
                    break
            last = terms
        assert chosen is not None
        self._nodes, self.error = chosen[0], chosen[1] + error

    def _filtered(
        self, nodes: Nodes, matrices: Array, variance: float, warm_up: int, moments: Any = None
    ) -> Array:
        """The terms, and after them the predicted value of each of the `moments` of a step."""
        if warm_up not in self._blocks:
            self._blocks[warm_up] = blocks(self.data.lags, warm_up)
        found = np.empty((1 + (0 if moments is None else moments.shape[-1]), len(self.data.lags)))
        spread = max(self._spread - variance, self._spread / 20, variance / 20)
        for block in self._blocks[warm_up]:
            rows = np.ones((len(found), *block.places.shape))
            density = (
                np.exp(-((nodes.states(block.places[0]) - self._centre) ** 2) / (2 * spread))
                + _FLOOR
            )
            for t, places in enumerate(block.places):
                if t:
                    if moments is not None:
                        rows[1:, t] = nodes.moved(density, moments, places).T
                    density = nodes.moved(density, matrices, places)
                density = density * nodes.weights(places, variance)
                rows[0, t] = total = density.sum(axis=1)
                density /= total[:, None]
            found[:, block.targets] = rows.reshape(len(found), -1)[:, block.counted]
        found[0] = np.log(found[0])
        return np.asarray(found[:, self.data.later])

    def _terms(self, settings: Settings) -> Array:
        assert self._nodes is not None
        matrices = self._nodes.matrices(settings.model)
        return np.asarray(
            self._filtered(self._nodes, matrices, settings.noise[0], self._warm_up)[0]
        )

    def residuals(self, theta: Array) -> Array:
        values, (variance,), _ = self.unknowns.at(theta)
        nodes = self._nodes
        assert nodes is not None
        moments = nodes.moments(values, self._centre)
        _, mean, square = self._filtered(
            nodes, nodes.matrices(values), variance, self._warm_up, moments
        )
        errors = self.data.pairs[1][:, 0] - self._centre - mean
        return np.asarray((errors / np.sqrt(square - mean**2 + variance))[:, None])
