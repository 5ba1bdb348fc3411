"""The covariance of the estimate, by the sandwich formula."""

from dataclasses import dataclass

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.sandwich import larger, widened


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Matrices are in the directions of the estimate's frame."""

    information: Array
    covariance: Array
    response: Array  # of the estimate to the score, with the parameters at a bound held there
    scatter: Array  # the covariance of the score
    widening: float  # the most that dependence between steps has added to an error, as a factor
    basis: Array

    @property
    def of_parameters(self) -> Array:
        covariance = self.basis @ self.covariance @ self.basis.T
        return np.asarray((covariance + covariance.T) / 2)

    @property
    def stderr(self) -> Array:
        return np.sqrt(np.diag(self.of_parameters))


def uncertainty(found: Estimate) -> Uncertainty:
    basis = found.frame.basis
    count, first, second, third, fourth = found.tally.totals
    design = found.criterion.linearised(found.values, found.slopes)[0]
    information = np.einsum("g,kgi,kgj->ij", count, design, design)
    sizes = np.linalg.eigvalsh(information)
    if not sizes[0] > 1e-14 * sizes[-1]:
        weakest = basis @ np.linalg.eigh(information)[1][:, 0]
        shares = np.abs(weakest) / np.linalg.norm(basis, axis=1)
        names = found.family.listed(shares > 0.1 * shares.max())
        raise ConvergenceError(
            f"At this step, the data do not determine {names}: very different values give the "
            "same mean and variance."
        )
    inverse = np.linalg.inv(information)
    seen = _scatter(found, second, third - first, fourth - 2 * second + count)
    # Under heavy tails, most samples lack the rare steps that the model knows to expect.
    expected = _scatter(found, count, count * found.skewness, count * (found.kurtosis - 1))
    scatter = larger(expected, seen)
    scatter, widening = widened(scatter, found.tally.by_block(*found.factors), basis @ inverse)

    response = inverse
    if len(held := basis[found.at_bound]):
        held = held / np.linalg.norm(held, axis=1, keepdims=True)
        response = inverse - inverse @ held.T @ np.linalg.solve(
            held @ inverse @ held.T, held @ inverse
        )
    covariance = inverse @ scatter @ inverse
    return Uncertainty(information, covariance, response, scatter, widening, basis)


def _scatter(found: Estimate, of_mean: Array, mixed: Array, of_variance: Array) -> Array:
    """The covariance of the score, from the sums of z², z (z² − 1) and (z² − 1)² in each group."""
    a, b = found.factors
    cross = (a.T * mixed) @ b
    return np.asarray((a.T * of_mean) @ a + cross + cross.T + (b.T * of_variance) @ b)
