"""Likelihoods of a record that shows the whole state: sums over its pairs of values."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from itotaylor.inference.fitting.likelihood.problem import (
    Likelihood,
    Observations,
    Settings,
    Unknowns,
)
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import coefficient_function
from itotaylor.numeric.transitions.diffusion_density import DiffusionDensity
from itotaylor.numeric.transitions.jump_density import JumpDensity
from itotaylor.numeric.transitions.state_space import affine_steps
from itotaylor.numeric.transitions.system_moments import SystemMoments
from itotaylor.runtime.arrays import Array

_ROUGH = 1e-2
# The share of a step's measured variance that Euler's is granted, where it would miss a part.
_CUSHION = 0.1
_ANCHORS = 64  # terms for each unknown
_FARTHEST_CHANCE = 1e-7  # below which the distribution of a step with jumps is not resolved


def whitened(errors: Array, covariance: Array) -> tuple[Array, Array]:
    """Independent standard residuals, and the log density of the errors under a normal law.

    The states run along the first axes. Both are NaN unless the covariance is positive definite.
    """
    errors, rest, total = list(errors), [list(row) for row in covariance], 0.0  # type: ignore[assignment]
    found = []
    for i, row in enumerate(rest):
        found.append(errors[i] / np.sqrt(row[i]))
        total = total - (found[i] ** 2 + np.log(2 * np.pi * row[i])) / 2
        for j in range(i + 1, len(rest)):
            share = row[j] / row[i]
            errors[j] = errors[j] - share * errors[i]
            rest[j] = [entry - share * own for entry, own in zip(rest[j], row, strict=True)]
    return np.array(found), np.asarray(total)


def step_moments(sde: SDE, values: Array, starts: Array, lags: Array) -> tuple[Array, Array]:
    """The mean and the variance of one state after each lag."""
    if (steps := affine_steps(sde)) is None:
        moments = SystemMoments(sde, starts[:, None], lags)
        moments.prepare(values.tolist(), tolerance=_ROUGH / 10, strict=False)
        mean, variance = moments(values.tolist())
        return mean[:, 0], variance[:, 0, 0]
    distinct, place = np.unique(lags, return_inverse=True)
    unit = np.abs(starts).max(keepdims=True)
    step = steps(values[None], distinct, np.zeros(1), unit).at(place)
    mean = step.transition[0, 0, 0] * starts + step.offset[0, 0] * unit
    return mean, step.covariance((starts / unit)[None, None])[0, 0, 0] * unit**2


class Euler(Likelihood):
    """Euler's normal step, blind to noise of measurement. It serves only to find a start."""

    name, is_exact, is_quick = "Euler step", False, True

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        super().__init__(unknowns, data)
        sde, order = unknowns.sde, np.argsort(unknowns.record.observed)
        starts, ends, self._lags = data.pairs
        self._starts, self._steps = starts.T[order], (ends - starts).T[order]
        self._smooth = np.array([sde.diffusion[i][i] == 0 for i in range(sde.dimension)])
        self._noisy = any(unknowns.record.noise)
        self._cushion = np.diag(_CUSHION * self._steps.var(axis=1) * (self._smooth | self._noisy))

    def _whitened(self, thetas: Array) -> tuple[Array, Array]:
        values = self.unknowns.settings(thetas).model.T[..., None]
        coefficients = coefficient_function(self.unknowns.sde)
        drift, diffusion = coefficients(*self._starts[:, None], *values)
        if self._smooth.any():  # a state without noise follows the trapezoid rule far better
            later = coefficients(*(self._starts + self._steps)[:, None], *values)[0]
            drift[self._smooth] = (drift + later)[self._smooth] / 2
        if self._noisy:  # a value may then lie outside the model's domain
            usable = np.isfinite(drift).all(axis=0) & (
                np.einsum("ii...->i...", diffusion) >= 0
            ).all(axis=0)
            mostly = usable.mean(axis=-1, keepdims=True) > 0.5
            drift, diffusion = (np.where(usable | ~mostly, part, 0) for part in (drift, diffusion))
        covariance = 2 * diffusion * self._lags + self._cushion[..., None, None]
        return whitened(self._steps[:, None] - drift * self._lags, covariance)

    def terms(self, thetas: Array) -> Array:
        return np.broadcast_to(self._whitened(thetas)[1], (len(thetas), len(self._lags)))

    def residuals(self, theta: Array) -> Array:
        return np.asarray(self._whitened(theta[None])[0][:, 0].T)


class SystemSteps(Likelihood):
    """Normal steps with the exact conditional mean and covariance of a nonlinear system."""

    name, is_exact = "backward equation", False

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        super().__init__(unknowns, data)
        self._order, (starts, ends, lags) = np.argsort(unknowns.record.observed), data.pairs
        self._ends = ends[:, self._order]
        self._moments = SystemMoments(unknowns.sde, starts[:, self._order], lags)

    def prepare(self, theta: Array, rough: bool = False) -> None:
        values = self.unknowns.at(theta).model
        self._moments.prepare(values.tolist(), _ROUGH if rough else None, strict=False)
        # An error of this share of a standard deviation in each pair adds up as a random walk.
        self.error = self._moments.error * np.sqrt(len(self._ends))

    def _whitened(self, values: Array) -> tuple[Array, Array]:
        mean, covariance = self._moments(values.tolist())
        return whitened((self._ends - mean).T, covariance.T)

    def _terms(self, settings: Settings) -> Array:
        return self._whitened(settings.model)[1]

    def residuals(self, theta: Array) -> Array:
        found = self._whitened(self.unknowns.at(theta).model)[0]
        return np.asarray(found.T[:, list(self.unknowns.record.observed)])


class Kernel:
    """The transition density of one state at some pairs, with or without jumps."""

    def __init__(
        self, sde: SDE, starts: Array, ends: Array, lags: Array, weights: Any = 1.0
    ) -> None:
        self.jumps = JumpDensity(sde, starts, ends, lags) if sde.jumps else None
        self._diffusion = DiffusionDensity(sde, starts, ends, lags, weights)
        self._weighted = np.ndim(weights) > 0
        self.log_density = self.jumps or self._diffusion

    @property
    def name(self) -> str:
        return (
            "characteristic function" if self.jumps else " and the ".join(self._diffusion.methods)
        )

    def prepare(self, values: Array, rough: bool) -> float:
        """It gives the error of the sum."""
        if self.jumps is None:
            self._diffusion.prepare(values.tolist(), rough)
            return self._diffusion.error
        self.jumps.prepare(values.tolist(), 1.0 if rough else 1e-3, strict=False)
        # That error has no weights, and is mostly of pairs that a filter finds all but impossible.
        return 0.0 if self._weighted else self.jumps.error


class Transitions(Likelihood):
    """The exact transition densities of one state."""

    name = "transition density"

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        super().__init__(unknowns, data)
        starts, ends, lags = data.pairs
        self._kernel = Kernel(unknowns.sde, starts[:, 0], ends[:, 0], lags)
        self.has_normal_residuals = bool(unknowns.sde.jumps)

    def prepare(self, theta: Array, rough: bool = False) -> None:
        self.error = self._kernel.prepare(self.unknowns.at(theta).model, rough)
        self.name = self._kernel.name

    def _terms(self, settings: Settings) -> Array:
        return self._kernel.log_density(settings.model.tolist())

    def residuals(self, theta: Array) -> Array:
        """With jumps they are normal scores, since a few large steps would decide every check."""
        values, (starts, ends, lags) = self.unknowns.at(theta).model, self.data.pairs
        if self._kernel.jumps:
            chance = self._kernel.jumps.distribution(values.tolist())
            return np.asarray(ndtri(chance.clip(_FARTHEST_CHANCE, 1 - _FARTHEST_CHANCE))[:, None])
        mean, variance = step_moments(self.unknowns.sde, values, starts[:, 0], lags)
        return np.asarray((ends - mean[:, None]) / np.sqrt(variance)[:, None])


class Anchored(Likelihood):
    """Further pairs, joined to an estimate and its covariance from the others.

    That estimate enters as terms whose squared slopes and whose curvatures both add up to the
    inverse of the covariance. There are many, so that this also holds away from the estimate.
    """

    def __init__(self, further: Likelihood, theta: Array, covariance: Array) -> None:
        super().__init__(further.unknowns, further.data)
        self._further, self._theta, sizes = further, theta, np.sqrt(np.diag(covariance))
        self._whitening = (
            np.linalg.inv(np.linalg.cholesky(covariance / sizes / sizes[:, None])) / sizes
        )
        self.name, self.is_exact, self.is_quick = "moments", False, further.is_quick

    def prepare(self, theta: Array, rough: bool = False) -> None:
        self._further.prepare(theta, rough)

    def terms(self, thetas: Array) -> Array:
        distances = (thetas - self._theta) @ self._whitening.T
        anchors = [
            -(distances**2) / (2 * _ANCHORS) + side * distances / np.sqrt(_ANCHORS)
            for side in (1, -1)
        ]
        return np.hstack([self._further.terms(thetas), *anchors * (_ANCHORS // 2)])

    def residuals(self, theta: Array) -> Array:
        return self._further.residuals(theta)
