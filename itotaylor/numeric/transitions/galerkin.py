"""The backward equations of the conditional mean and covariance, in one polynomial basis.

With L the generator, the mean x + u and the covariance C obey

    ∂u/∂τ = L u + D1,    ∂C/∂τ = L C + 2 J D2 Jᵀ,    J = ∂(x + u)/∂x,

from u = C = 0. The second equation takes the place of E[X Xᵀ] − E[X] E[X]ᵀ, which cancels where
the noise is small. Both are projected on polynomials that are orthonormal on a cloud of points.
For the relative states of a chart the unknowns are u_i/x_i and C_ij/(x_i x_j), which keeps them
accurate near x = 0.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from itotaylor.numeric.transitions.charts import Chart
from itotaylor.numeric.transitions.cloud import Dynamics, thinned, whitening
from itotaylor.numeric.transitions.lags import lagrange_weights
from itotaylor.numeric.transitions.orthogonal import OrthogonalPolynomials, basis_size
from itotaylor.numeric.transitions.radau import NODES, STAGES, Radau
from itotaylor.runtime.arrays import Array

_POINTS_EACH, _FEWEST_POINTS = 10, 1500  # for each polynomial, and in all


class Galerkin:
    """The moments from `starts` (state, pair) over `lags`, on points drawn from `region`."""

    def __init__(
        self,
        dynamics: Dynamics,
        starts: Array,
        lags: Array,
        region: Array,
        chart: Chart,
        degree: int,
        random: np.random.Generator,
    ) -> None:
        self._dynamics, self._lags, self.steps = dynamics, lags, 1
        d = dynamics.dimension
        variables = chart(region).variables
        centre, matrix = whitening(variables)
        variables = matrix @ (variables - centre)
        count = max(_POINTS_EACH * basis_size(d, degree), _FEWEST_POINTS)
        kept, weights = thinned(variables, count, random)
        self._points = region[:, kept]
        _, self._slope, self._bend = chart(self._points)
        self._relative, self._units = chart.relative, chart.units(starts)
        self._point_units = chart.units(self._points)
        self._basis = basis = OrthogonalPolynomials(variables[:, kept], weights, degree)
        self._at_starts = basis.at(matrix @ (chart(starts).variables - centre))
        self._gradient = np.tensordot(matrix.T, basis.derivatives, 1)
        self._upper = np.triu_indices(d)
        # A coefficient of low degree is a sum of a few basis polynomials, whose matrices are kept.
        degrees = np.array(dynamics.degrees)
        degrees = np.concatenate([degrees[:d], degrees[d:].reshape(d, d)[self._upper]])
        self._tabled = (degrees <= min(degree, 3)) & chart.is_plain
        self._terms = [basis_size(d, int(k)) for k in np.where(self._tabled, degrees, 0)]
        lowest = basis.weighted[: max(self._terms)] / basis.roots
        self._table = np.array([basis.multiplication(polynomial) for polynomial in lowest])

    def __call__(self, values: Sequence[float]) -> tuple[Array, Array]:
        """The mean increments (state, pair) and the covariances (state, state, pair)."""
        drift, diffusion = self._dynamics.checked(self._points, values)
        d = len(drift)
        with np.errstate(all="ignore"):
            solvers = self._solvers(drift, diffusion)
            source = self._basis.project(drift / self._point_units)
            means = _solve(
                solvers[:d], np.broadcast_to(source, (self.steps, STAGES, *source.shape))
            )
            spreading = np.array([self._spreading(u, diffusion) for u in means])
            found = self._at_lags(np.concatenate([means, _solve(solvers[d:], spreading)], axis=-1))
            covariance = np.empty((d, d, len(self._lags)))
            covariance[self._upper] = covariance[self._upper[::-1]] = found[d:]
            return found[:d] * self._units, covariance * self._units * self._units[:, None]

    def _solvers(self, drift: Array, diffusion: Array) -> list[Radau]:
        """For each entry of u, then of C, the steps of f → L(w f)/w, where w is its unit."""
        d, times = len(drift), self._basis.multiplication
        pairs = list(itertools.combinations_with_replacement(range(d), 2))
        slope, units = self._slope, self._point_units
        first = slope * drift + self._bend * np.einsum("iip->ip", diffusion)  # Itô's formula
        factors = np.array([self._multiplication(i, first[i]) for i in range(d)])
        for k, (i, j) in enumerate(pairs):
            if diffusion[i, j].any():
                both = diffusion[i, j] * slope[i] * slope[j] * (1 if i == j else 2)
                factors[j] += self._multiplication(d + k, both) @ self._gradient[i]
        generator = np.sum(factors @ self._gradient, axis=0)
        # What one factor x_i in the unit adds to the generator.
        added = {i: times(drift[i] / units[i]) for i in self._relative}
        for i, k in itertools.product(self._relative, range(d)):
            if diffusion[i, k].any():
                added[i] += times(2 * diffusion[i, k] * slope[k] / units[i]) @ self._gradient[k]
        entries = [*((i,) for i in range(d)), *pairs]
        keys = [tuple(i for i in entry if i in added) for entry in entries]
        solvers = {}
        for key in set(keys):
            matrix = generator + sum(added[i] for i in key)
            if len(key) == 2 and diffusion[key].any():
                matrix += times(2 * diffusion[key] / units[key[0]] / units[key[1]])
            solvers[key] = Radau(matrix, self._lags.max() / self.steps)
        return [solvers[key] for key in keys]

    def _multiplication(self, index: int, coefficient: Array) -> Array:
        if not self._tabled[index]:
            return self._basis.multiplication(coefficient)
        terms = self._terms[index]
        shares = self._basis.weighted[:terms] @ (coefficient * self._basis.roots)
        return np.tensordot(shares, self._table[:terms], 1)

    def _spreading(self, means: Array, diffusion: Array) -> Array:
        """The coefficients of 2 J D2 Jᵀ from those of u, both (stage, polynomial, component)."""
        basis, d = self._basis, len(diffusion)
        slopes = means.swapaxes(1, 2).reshape(-1, basis.size) @ self._gradient.swapaxes(1, 2)
        jacobian = (slopes.reshape(-1, basis.size) @ basis.weighted).reshape(d, STAGES, d, -1)
        jacobian *= self._slope[:, None, None]
        for i in range(d):
            own = means[..., i] @ basis.weighted if i in self._relative else 0
            jacobian[i, :, i] += (own + basis.roots) / self._point_units[i]
        pushed = np.einsum("klp,lsip->ksip", 2 * diffusion / basis.roots**2, jacobian)
        entries = [
            np.einsum("ksp,ksp->sp", pushed[:, :, i], jacobian[:, :, j])
            for i, j in zip(*self._upper, strict=True)
        ]
        projected = basis.project(np.concatenate(entries))
        return projected.reshape(basis.size, -1, STAGES).transpose(2, 0, 1)

    def _at_lags(self, stages: Array) -> Array:
        """Each column of the solution at each pair's start and lag: (column, pair)."""
        place = self._lags / self._lags.max() * self.steps
        if np.ptp(place) == 0:
            return np.asarray(stages[-1, -1].T @ self._at_starts)
        step = np.ceil(place).astype(np.intp) - 1
        weights = lagrange_weights(np.append(0, NODES), place - step)
        found = np.empty((stages.shape[-1], len(place)))
        for k in np.unique(step):
            pairs = np.flatnonzero(step == k)
            first = stages[k - 1, -1:] if k else np.zeros_like(stages[0, :1])
            nodal = np.tensordot(
                np.concatenate([first, stages[k]]), self._at_starts[:, pairs], (1, 0)
            )
            found[:, pairs] = np.einsum("scp,ps->cp", nodal, weights[pairs])
        return found


def _solve(solvers: list[Radau], sources: Array) -> Array:
    """Each column of the sources by its own solver; those that share one go together."""
    stages = np.empty(sources.shape)
    for solver in set(solvers):
        columns = [k for k, other in enumerate(solvers) if other is solver]
        stages[..., columns] = solver.solve(sources[..., columns])
    return stages
