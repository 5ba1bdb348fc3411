"""Points that cover the region which paths from the starts visit within a lag.

They only say where an approximation must be good. No moment is estimated from them, so a crude
scheme will do, and its noise does not enter any result as a sampling error.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import sympy
from scipy.linalg import solve_triangular

from itotaylor.errors import ConvergenceError
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import numeric_formula
from itotaylor.numeric.transitions.covariances import triangular_root
from itotaylor.numeric.transitions.lags import Indices
from itotaylor.runtime.arrays import Array

_PATHS, _SNAPSHOTS = 8000, 8
_STEPS = (16, 64, 256, 1024)
_EVENNESS = 0.75  # paths favour lone starts: 0 would follow the data, and 1 fill their range
_STEP_ERROR = 0.3  # of Euler's step, in standard deviations of the states
_ROUGH_SHARE = 0.01  # of the paths, which may pass that error
_NEAR_ZERO = 1e-8
_SLOW_GROWTH = 10.0  # lets a rate per unit of the state grow like a logarithm, as Gompertz's does
_CELLS = {1: 200, 2: 40, 3: 16}  # along each axis, to measure how crowded a point is


class Dynamics:
    """The drift (state, point) and the diffusion (state, state, point) at points (state, point)."""

    def __init__(self, sde: SDE) -> None:
        self.sde, self.dimension = sde, sde.dimension
        formulas = [*sde.drift, *itertools.chain(*sde.diffusion)]
        self._functions = [numeric_formula(f, (*sde.states, *sde.parameters)) for f in formulas]
        self.degrees = [_degree(formula, sde.states) for formula in formulas]

    def drift(self, x: Array, values: Sequence[float]) -> Array:
        return np.array([f(*x, *values) for f in self._functions[: self.dimension]])

    def diffusion(self, x: Array, values: Sequence[float]) -> Array:
        entries = [f(*x, *values) for f in self._functions[self.dimension :]]
        return np.reshape(entries, (self.dimension, self.dimension, -1))

    def proportional(self, x: Array, values: Sequence[float]) -> list[bool]:
        """Whether each state's drift and noise vanish like that state, from the points x."""
        found = []
        for i in range(self.dimension):
            sizes = []
            for share in (_NEAR_ZERO, _NEAR_ZERO**2):
                near = x.copy()
                near[i] *= share
                rates = self.drift(near, values)[i] ** 2, self.diffusion(near, values)[i, i]
                sizes.append(np.abs(rates).max(axis=1) / share**2)
            found.append(bool((sizes[1] <= _SLOW_GROWTH * sizes[0]).all()))
        return found

    def checked(self, x: Array, values: Sequence[float]) -> tuple[Array, Array]:
        """The drift and the diffusion, if a process has them at every point."""
        drift, diffusion = self.drift(x, values), self.diffusion(x, values)
        if not np.isfinite(drift).all() or not np.isfinite(diffusion).all():
            raise ConvergenceError("At these values the model is not finite at or near the data.")
        if not np.isfinite(triangular_root(diffusion)).all():
            raise ConvergenceError("At these values the diffusion is negative at or near the data.")
        return drift, diffusion


def _degree(formula: sympy.Expr, states: Sequence[sympy.Symbol]) -> float:
    """A bound on the total degree in the states, which is infinite for no polynomial."""
    if not formula.has(*states):
        return 0
    if formula.is_Add or formula.is_Mul:
        parts = [_degree(part, states) for part in formula.args]
        return max(parts) if formula.is_Add else sum(parts)
    if formula.is_Pow and formula.exp.is_Integer and formula.exp > 0:
        return int(formula.exp) * _degree(formula.base, states)
    return 1 if formula.is_Symbol else np.inf


def whitening(points: Array) -> tuple[Array, Array]:
    """The centre c and the matrix W for which W (points − c) has the unit covariance."""
    centre = points.mean(axis=1, keepdims=True)
    covariance = np.atleast_2d(np.cov(points - centre))
    root = triangular_root(covariance[..., None])[..., 0]
    if not (root.diagonal() > 0).all():
        raise ConvergenceError("The paths from the data do not spread in every direction.")
    return centre, np.asarray(solve_triangular(root, np.eye(len(root)), lower=True))


def _crowding(points: Array) -> Array:
    """How many points share each point's cell of a grid."""
    cell = np.zeros(points.shape[1], dtype=np.intp)
    count = _CELLS[len(points)]
    for y in points:
        cell = cell * (count + 1) + ((y - y.min()) / (np.ptp(y) or 1) * count).astype(np.intp)
    return np.asarray(np.bincount(cell)[cell], dtype=np.float64)


def thinned(points: Array, count: int, random: np.random.Generator) -> tuple[Indices, Array]:
    """About `count` points that keep the outskirts, with weights that restore the density."""
    crowding = _crowding(points)
    share = count / (1 / crowding).sum()
    for _ in range(20):
        chance = np.minimum(share / crowding, 1)
        share *= count / chance.sum()
    kept = random.random(len(chance)) < chance
    weights = 1 / chance[kept]
    return np.flatnonzero(kept), weights / weights.sum()


def visited(
    dynamics: Dynamics,
    values: Sequence[float],
    starts: Array,
    lag: float,
    loudest: float,
    random: np.random.Generator,
) -> Array:
    """The starts (state, point), and snapshots of paths from them, inside the model's domain.

    The noise is raised by factors up to `loudest`, so that rare excursions are covered.
    """
    chance = _crowding(starts) ** -_EVENNESS
    first = starts[:, random.choice(len(chance), _PATHS, p=chance / chance.sum())]
    loudness = 1 + (loudest - 1) * random.random(_PATHS) ** 2
    for steps in _STEPS:
        x, h, snapshots = first, lag / steps, []
        drift, root = dynamics.drift(x, values), triangular_root(dynamics.diffusion(x, values))
        worst = np.zeros_like(x)
        for step in range(1, steps + 1):
            noise = (root * random.standard_normal(x.shape)).sum(axis=1) * loudness * np.sqrt(2 * h)
            with np.errstate(all="ignore"):  # Heun's step for the drift
                correction = (dynamics.drift(x + h * drift + noise, values) - drift) * h / 2
                moved = x + h * drift + noise + correction
                new_drift = dynamics.drift(moved, values)
                new_root = triangular_root(dynamics.diffusion(moved, values))
                inside = np.isfinite(new_drift.sum(axis=0) + new_root.sum(axis=(0, 1)))
            x, drift = np.where(inside, moved, x), np.where(inside, new_drift, drift)
            root, worst = np.where(inside, new_root, root), np.fmax(worst, np.abs(correction))
            if step % (steps // _SNAPSHOTS) == 0:
                snapshots.append(x)
        both = np.hstack([first, x])
        spread = np.subtract(*np.percentile(both, [84, 16], axis=1))[:, None] / 2
        rough = (worst > _STEP_ERROR * spread).any(axis=0)
        if rough.mean() < _ROUGH_SHARE:
            return np.hstack([starts, *(x[:, ~rough] for x in snapshots)])
    raise ConvergenceError(
        "At these values the paths from the data explode, or move too fast to follow over the lag."
    )
