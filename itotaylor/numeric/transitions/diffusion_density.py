"""The transition density of a diffusion in one state, by whichever method suits each pair.

The general expansion takes the short steps. The Lamperti form takes those in its tails, and the
forward equation takes the rest, which at a long lag are all.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from itotaylor.derive.density.calls import density_series
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorError
from itotaylor.limits import override_limits
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import diffusion_coefficients
from itotaylor.numeric.functions import DensityFunction
from itotaylor.numeric.transitions.forward import Chain, Coefficients
from itotaylor.numeric.transitions.lags import lag_bands
from itotaylor.runtime.arrays import Array

_ORDERS = {"general": 4, "lamperti": 3}
_MOST_WORK = 500_000  # terms: a longer derivation costs more than it saves
_PER_PAIR = 1e-4  # the error of a logarithm that an expansion may make
_USABLE = 0.1  # and the largest at which it is used at all
_NEGLIGIBLE = 1e-8  # a weight
_FEW_PAIRS = 2000  # the Lamperti form is slow for more
_TRIAL = 200  # pairs, which show whether an expansion is worth trying on all
_SMALL_CHAIN = 50  # cells, up to which the forward equation costs no more than an expansion
_RESOLUTIONS = 2, 3, 4.5, 6.75, 10
_BAND = 12.0  # lags within this factor share a mesh
_LARGE_CHAIN = 200  # cells, past which the mesh is refined only to a tolerable error
# Errors of the whole log-likelihood. Weights stand for a filter, which calls far more often.
_AIM, _ROUGH_AIM, _TOLERABLE = 0.05, 0.2, 0.5


@lru_cache(maxsize=64)
def _expansion(sde: SDE, method: str) -> DensityFunction | None:
    with contextlib.suppress(ItoTaylorError), override_limits(terms=_MOST_WORK):
        return DensityFunction(density_series(sde, _ORDERS[method], method))
    return None


def euler_log_density(
    sde: SDE, values: Sequence[float], starts: Array, ends: Array, lags: Array, width: float = 1
) -> Array:
    """Of Euler's normal step, made so many times as wide."""
    drift, diffusion = diffusion_coefficients(sde, values)(starts)
    variance = 2 * diffusion * lags * width**2
    return np.asarray(
        -((ends - starts - drift * lags) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    )


class DiffusionDensity:
    """log p(ends | starts, lags), smooth in the parameters between two calls of `prepare`.

    `weights` say how much each pair counts in the `error` of the sum. `methods` names those in use.
    """

    def __init__(
        self, sde: SDE, starts: Array, ends: Array, lags: Array, weights: Any = 1.0
    ) -> None:
        self._sde, self._pairs = sde, np.array([starts, ends, lags])
        self._weights, self._is_sum = np.broadcast_to(weights, len(starts)), not np.ndim(weights)
        self._expansions: list[tuple[DensityFunction, Any]] = []
        self._chains: list[tuple[Callable[[Coefficients], Array], Any]] = []
        self._rough = np.zeros(
            0, dtype=int
        )  # the pairs of so little weight that Euler's law will do
        self.error = 0.0

    @property
    def methods(self) -> list[str]:
        return ["density expansion"] * bool(self._expansions) + ["forward equation"] * bool(
            self._chains
        )

    def _named(self, values: Sequence[float]) -> dict[str, float]:
        return {
            symbol.name: value for symbol, value in zip(self._sde.parameters, values, strict=True)
        }

    def _mesh(self, values: Sequence[float], chosen: Any, resolution: float) -> Chain:
        starts, ends, lags = self._pairs[:, chosen]
        span = min(starts.min(), ends.min()), max(starts.max(), ends.max())
        return Chain(
            diffusion_coefficients(self._sde, values), span, lags.min(), lags.max(), resolution
        )

    def _expanded(self, method: str, values: Sequence[float], pending: Any) -> Any:
        """Give an expansion the pairs that it can do. The others are returned."""
        if (function := _expansion(self._sde, method)) is None:
            return pending

        def errors(chosen: Any) -> tuple[Array, Any]:
            """Weighted, and where the expansion is of use. Elsewhere all the weight is lost."""
            error = np.full(len(chosen), _PER_PAIR / 2)
            light = self._weights[chosen] <= 1
            quick = function.where_quick(_PER_PAIR / 2, *self._pairs[:, chosen], *values)
            if len(rest := np.flatnonzero(np.isnan(quick) | ~light)):
                error[rest] = function.with_error(
                    *self._pairs[:, chosen[rest]], **self._named(values)
                )[1]
            return np.asarray(
                np.where(error < _USABLE, error, 1) * self._weights[chosen]
            ), error < _USABLE

        with contextlib.suppress(InputError):  # as where the Lamperti form's condition fails
            if (errors(pending[:: len(pending) // _TRIAL + 1])[0] < _PER_PAIR).mean() > 0.2:
                error, usable = errors(pending)
                good = error < _PER_PAIR
                if (good & usable).any():
                    self._expansions.append((function, pending[good & usable]))
                self._rough = np.append(self._rough, pending[good & ~usable])
                # An estimate is at least twice the error, and the signs mostly cancel.
                self.error += float(np.linalg.norm(error[good]))
                return pending[~good]
        return pending

    def _solved(self, values: Sequence[float], chosen: Any, chain: Chain, rough: bool) -> None:
        """Refine the mesh until the sum settles, or as far as it can go."""
        model, error = diffusion_coefficients(self._sde, values), np.inf
        densities = chain.densities(*self._pairs[:, chosen])
        last = np.zeros(0) if rough else densities(model)
        weights, aim = self._weights[chosen], _AIM if self._is_sum else _ROUGH_AIM
        for resolution in () if rough else _RESOLUTIONS[1:]:
            try:
                chain = chain.refined(resolution)
            except ConvergenceError:
                break
            if error < _TOLERABLE and chain.cells > _LARGE_CHAIN:
                break
            finer = chain.densities(*self._pairs[:, chosen])
            change = (found := finer(model)) - last
            error = max(abs(weights @ change), math.sqrt(weights @ change**2))
            if error < aim:
                break
            # The error falls as the fourth power of the width, so a quarter of the change is left.
            densities, last, error = finer, found, error / 4
            if error < aim:
                break
        self._chains.append((densities, chosen))
        self.error = math.hypot(self.error, error)

    def _choose(self, values: Sequence[float], band: Any, rough: bool) -> None:
        whole = None
        with contextlib.suppress(ConvergenceError):
            whole = self._mesh(values, band, _RESOLUTIONS[0])
        if whole is not None and whole.cells < _SMALL_CHAIN:
            return self._solved(values, band, whole, rough)
        before = len(self._expansions), self._rough, self.error
        pending = self._expanded("general", values, band)
        if len(pending) and whole is not None and whole.cells < _LARGE_CHAIN / 2:
            # The chain costs the same for any number of pairs, so it takes them all.
            del self._expansions[before[0] :]
            self._rough, self.error = before[1:]
            return self._solved(values, band, whole, rough)
        if 0 < len(pending) <= _FEW_PAIRS:
            pending = self._expanded("lamperti", values, pending)
        if len(pending):
            self._solved(values, pending, self._mesh(values, pending, _RESOLUTIONS[0]), rough)
        return None

    def prepare(self, values: Sequence[float], rough: bool = False) -> None:
        """Choose each pair's method for these parameters. `rough` skips the refinement."""
        self._expansions, self._chains, self.error = [], [], 0.0
        self._rough, pending = (
            np.flatnonzero((self._weights < _NEGLIGIBLE) == light) for light in (True, False)
        )
        for band in lag_bands(self._pairs[2, pending], _BAND):
            self._choose(values, pending[band], rough)

    def __call__(self, values: Sequence[float]) -> Array:
        found = np.empty(self._pairs.shape[1])
        if len(self._rough):
            found[self._rough] = euler_log_density(self._sde, values, *self._pairs[:, self._rough])
        for function, chosen in self._expansions:
            found[chosen] = function.where_quick(np.inf, *self._pairs[:, chosen], *values)
            if len(rest := chosen[np.isnan(found[chosen])]):
                try:  # a fallback, far from the prepared values, only guides a search
                    found[rest] = function.with_error(*self._pairs[:, rest], **self._named(values))[
                        0
                    ]
                except InputError as error:
                    raise ConvergenceError(str(error)) from None
        for densities, chosen in self._chains:
            found[chosen] = densities(diffusion_coefficients(self._sde, values))
        return found
