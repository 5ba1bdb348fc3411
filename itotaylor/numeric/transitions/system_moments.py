"""The conditional mean and covariance of a diffusion of up to three states, for many pairs.

The backward equations of both (`galerkin`) are projected on polynomials that are orthonormal on the
region which paths from the data visit (`cloud`, `orthogonal`). That needs no box and no boundary
condition, and spends nothing on states that the process avoids. Time goes by Radau collocation.

Where weak noise makes the moments vary too sharply with the start for that, each pair gets the
equations of its own central moments instead (`small_noise`), which takes longer. Either method is
refined until it stands still (`refinement`). All points come from fixed seeds, so the same input
always gives the same result.

Limits. The error is an estimate, not a bound, and it is a root mean square over the pairs: a lone
start far out may have a larger one.
A lag is refused if the moments vary sharply and the noise also spreads over the bends of the flow,
as for a chaotic flow near its Lyapunov time. Paths that are too rare to be among some thousands do
not count, so moments that such paths make infinite come out finite. A boundary is taken to be
natural, or to reflect as that of a square-root process does.
"""

import math
from collections.abc import Sequence

import numpy as np

from itotaylor.errors import ConvergenceError, InputError, ModelError
from itotaylor.model.sde import SDE
from itotaylor.numeric.transitions.cloud import Dynamics
from itotaylor.numeric.transitions.covariances import is_definite
from itotaylor.numeric.transitions.lags import Indices, checked_lags, lag_bands, require_autonomous
from itotaylor.numeric.transitions.refinement import Search, Solver
from itotaylor.runtime.arrays import Array

_MOST_STATES = 3
_BAND = 16.0  # lags within this factor share one solution in time
_USUAL, _LONG_BAND = 0.9, 2.0  # past this quantile, where lags are hard and few, bands are narrow
_LOOSEST = 30.0  # times the tolerance, for a band of very few pairs
_SAMPLING_SHARE, _FLOOR = 0.03, 1e-4


class SystemMoments:
    """The mean and the covariance of the state one lag after each start.

    Parameters
    ----------
    sde
        A model of one to three states, without jumps or explicit time.
    starts, lags
        Of the shapes (n, states) and (n,).

    Attributes
    ----------
    error
        After `prepare`: the root mean square, over the pairs, of the error of the mean or of the
        covariance, whichever is larger, in the variables in which the covariance is the identity.

    Examples
    --------
    >>> moments = SystemMoments(SDE("-a*x", "1"), np.array([[1.0], [2.0]]), np.ones(2))
    >>> moments.prepare([math.log(2)])
    >>> moments([math.log(2)])[0].round(6).tolist()
    [[0.5], [1.0]]
    """

    def __init__(self, sde: SDE, starts: Array, lags: Array) -> None:
        require_autonomous(sde)
        if sde.jumps is not None:
            raise ModelError("The moments of a system's step need a model without jumps.")
        if sde.dimension > _MOST_STATES:
            raise ModelError(
                f"The moments of a step need at most three states; the model has {sde.dimension}."
            )
        starts = np.asarray(starts, dtype=np.float64)
        if starts.shape[1:] != (sde.dimension,):
            raise InputError(f"Expected starts of the shape (n, {sde.dimension}): {starts.shape}.")
        self._dynamics, self._starts = Dynamics(sde), np.ascontiguousarray(starts.T)
        self._lags = checked_lags(lags, starts)
        self._bands = _bands(self._lags)
        self._solvers: list[Solver] = []
        self.error = math.inf

    def prepare(
        self, values: Sequence[float], tolerance: float | None = None, *, strict: bool = True
    ) -> None:
        """Fix a discretisation whose `error` at these values is within the tolerance.

        That is 0.03/√n by default, and at least 1e-4. If it is out of reach, `ConvergenceError` is
        raised and nothing changes; unless `strict` is false, which keeps the best that was found.
        """
        if tolerance is None:
            tolerance = max(_SAMPLING_SHARE / math.sqrt(len(self._lags)), _FLOOR)
        self._dynamics.checked(self._starts, values)
        levels = []
        for band in self._bands:
            # Half of the squared error is shared out by pairs, and half by bands.
            slack = math.sqrt((1 + len(self._lags) / len(band) / len(self._bands)) / 2)
            search = Search(self._dynamics, self._starts[:, band], self._lags[band], values)
            level = search.best(tolerance * min(slack, _LOOSEST))
            if math.isinf(level.error):
                raise ConvergenceError(
                    "At these values no positive definite covariance was found for the lag "
                    f"{self._lags[band].max():.3g}: the noise does not reach every state, or the "
                    "moments vary too sharply with the start."
                )
            levels.append(level)
        squares = [level.error**2 for level in levels]
        error = math.sqrt(np.average(squares, weights=[len(band) for band in self._bands]))
        if strict and error > tolerance:
            raise ConvergenceError(
                f"The moments of a step reach an accuracy of {error:.1g}, where {tolerance:.1g} is "
                "needed: at these values and lags they vary too sharply with the start."
            )
        self._solvers, self.error = [level.solver for level in levels], error

    def __call__(self, values: Sequence[float]) -> tuple[Array, Array]:
        """The means (n, states) and the covariances (n, states, states), smooth in the values."""
        if not self._solvers:
            self.prepare(values)
        d, n = self._starts.shape
        mean, covariance = self._starts.copy(), np.empty((d, d, n))
        for band, solver in zip(self._bands, self._solvers, strict=True):
            increment, covariance[..., band] = solver(values)
            mean[:, band] += increment
        if not np.isfinite(mean).all() or not is_definite(covariance).all():
            raise ConvergenceError(
                "The covariance of a step is not positive definite: these values leave a state "
                "without noise, or are too far from those that the solver was prepared for."
            )
        return mean.T, covariance.transpose(2, 0, 1)


def _bands(lags: Array) -> list[Indices]:
    """The pairs that share a solver, with the longest lags first."""
    usual = lags <= np.quantile(lags, _USUAL, method="higher") * (1 + 1e-6)
    groups = (np.flatnonzero(~usual), _LONG_BAND), (np.flatnonzero(usual), _BAND)
    return [
        pairs[band]
        for pairs, ratio in groups
        if pairs.size
        for band in lag_bands(lags[pairs], ratio)
    ]
