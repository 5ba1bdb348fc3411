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
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorError, silenced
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
_FEW_PAIRS = 2000  # the Lamperti form is slow for more
_TRIAL = 200  # pairs, which show whether an expansion is worth trying on all
_SMALL_CHAIN = 50  # cells, up to which the forward equation costs no more than an expansion
_RESOLUTIONS = 2, 3, 4.5, 6.75, 10
_BAND = 6.0  # lags within this factor share a mesh
_AIM = 0.05  # for the error of the whole log-likelihood


@lru_cache(maxsize=64)
def _expansion(sde: SDE, method: str) -> DensityFunction | None:
    with contextlib.suppress(ItoTaylorError), override_limits(terms=_MOST_WORK):
        return DensityFunction(density_series(sde, _ORDERS[method], method))
    return None


class DiffusionDensity:
    """log p(ends | starts, lags), smooth in the parameters between two calls of `prepare`.

    `weights` say how much each pair counts in the `error` of the sum. `methods` names those in use.
    """

    def __init__(
        self, sde: SDE, starts: Array, ends: Array, lags: Array, weights: Any = 1.0
    ) -> None:
        self._sde, self._pairs = sde, np.array([starts, ends, lags])
        self._weights = np.broadcast_to(weights, len(starts))
        self._expansions: list[tuple[DensityFunction, Any]] = []
        self._chains: list[tuple[Callable[[Coefficients], Array], Any]] = []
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

        def errors(chosen: Any) -> Array:
            error = function.with_error(*self._pairs[:, chosen], **self._named(values))[1]
            return np.asarray(np.minimum(error, 1e3) * self._weights[chosen])

        with contextlib.suppress(InputError):  # as where the Lamperti form's condition fails
            if (errors(pending[:: len(pending) // _TRIAL + 1]) < _PER_PAIR).mean() > 0.2:
                good = (error := errors(pending)) < _PER_PAIR
                self._expansions.append((function, pending[good]))
                # An estimate is at least twice the error, and the signs mostly cancel.
                self.error += float(np.linalg.norm(error[good]))
                return pending[~good]
        return pending

    def _solved(self, values: Sequence[float], chosen: Any, chain: Chain, rough: bool) -> None:
        """Refine the mesh until the sum settles, or as far as it can go."""
        model, error = diffusion_coefficients(self._sde, values), np.inf
        densities = chain.densities(*self._pairs[:, chosen])
        last = np.zeros(0) if rough else densities(model)
        for resolution in () if rough else _RESOLUTIONS[1:]:
            try:
                finer = chain.refined(resolution).densities(*self._pairs[:, chosen])
            except ConvergenceError:
                break
            change = ((found := finer(model)) - last) * self._weights[chosen]
            error = max(abs(change.sum()), float(np.linalg.norm(change)))
            if error < _AIM:
                break
            # The error falls as the fourth power of the width, so a quarter of the change is left.
            densities, last, error = finer, found, error / 4
            if error < _AIM:
                break
        self._chains.append((densities, chosen))
        self.error = math.hypot(self.error, error)

    def prepare(self, values: Sequence[float], rough: bool = False) -> None:
        """Choose each pair's method for these parameters. `rough` skips the refinement."""
        self._expansions, self._chains, self.error = [], [], 0.0
        pending = np.arange(self._pairs.shape[1])
        with contextlib.suppress(ConvergenceError):
            chain = self._mesh(values, pending, _RESOLUTIONS[0])
            if chain.cells < _SMALL_CHAIN:
                return self._solved(values, pending, chain, rough)
        pending = self._expanded("general", values, pending)
        if 0 < len(pending) <= _FEW_PAIRS:
            pending = self._expanded("lamperti", values, pending)
        for band in lag_bands(self._pairs[2, pending], _BAND) if len(pending) else ():
            self._solved(
                values, pending[band], self._mesh(values, pending[band], _RESOLUTIONS[0]), rough
            )
        return None

    def __call__(self, values: Sequence[float]) -> Array:
        found = np.empty(self._pairs.shape[1])
        for function, chosen in self._expansions:
            try:
                with silenced():  # a fallback far from the prepared values only guides a search
                    found[chosen] = function(*self._pairs[:, chosen], **self._named(values))
            except InputError as error:
                raise ConvergenceError(str(error)) from None
        for densities, chosen in self._chains:
            found[chosen] = densities(diffusion_coefficients(self._sde, values))
        return found
