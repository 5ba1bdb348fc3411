"""Polynomials of several variables that are orthonormal on a weighted cloud of points.

Each degree comes from the one before by multiplying with the variables and orthogonalising, so no
ill-conditioned matrix of powers is formed. For the idea in one variable, see Brubeck, Nakatsukasa
and Trefethen, "Vandermonde with Arnoldi", SIAM Review 63 (2021).
"""

from math import comb

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.runtime.arrays import Array

_INDEPENDENT = 1e-14  # below this share of the largest eigenvalue, a new polynomial is rounding


def basis_size(dimension: int, degree: int) -> int:
    """The number of monomials through this total degree."""
    return comb(degree + dimension, dimension)


class OrthogonalPolynomials:
    """A basis through a total degree, for `points` (variable, point) and weights that sum to 1.

    `weighted` (polynomial, point) holds its values times `roots`, the roots of the weights, and
    has orthonormal rows. `derivatives[i]` takes the coefficients of f to those of ∂f/∂y_i.
    """

    def __init__(self, points: Array, weights: Array, degree: int) -> None:
        d = len(points)
        self.ends = [0, *(basis_size(d, k) for k in range(degree + 1))]
        self.size, self.roots = self.ends[-1], np.sqrt(weights)
        self.weighted = q = np.empty((self.size, len(weights)))
        q[0] = self.roots
        self._recurrence: list[tuple[Array, Array]] = []
        # Multiplication by each variable, which couples only neighbouring degrees.
        products = np.zeros((d, self.size, self.size))
        self.derivatives = np.zeros_like(products)
        for k in range(1, degree + 1):
            before, low, high, end = self.ends[max(k - 2, 0)], *self.ends[k - 1 : k + 2]
            raised = np.concatenate([y * q[low:high] for y in points])
            overlap = raised @ q[before:high].T
            rest = raised - overlap @ q[before:high]
            squares, vectors = np.linalg.eigh(rest @ rest.T)
            if not squares[high - end] > _INDEPENDENT * squares[-1]:
                raise ConvergenceError("The paths from the data do not spread in every direction.")
            mix = (vectors[:, high - end :] / np.sqrt(squares[high - end :])).T
            new = mix @ rest
            lower = new @ q[:high].T  # a second pass removes what rounding has left
            q[high:end] = new - lower @ q[:high]
            lower[:, before:] += mix @ overlap
            self._recurrence.append((mix, lower))
            images = np.hstack([overlap, rest @ q[high:end].T]).reshape(d, high - low, -1)
            products[:, before:end, low:high] = images.swapaxes(1, 2)
            for i, derivative in enumerate(self.derivatives):
                by_parts = products[:, :high, :low] @ derivative[:low, low:high]
                by_parts[i, low:high] += np.eye(high - low)
                known = derivative[:high, :high] @ lower.T
                derivative[:high, high:end] = np.hstack(list(by_parts)) @ mix.T - known

    def at(self, points: Array) -> Array:
        """The values at other points: (polynomial, point)."""
        values = np.ones((self.size, points.shape[1]))
        for k, (mix, lower) in enumerate(self._recurrence):
            low, high, end = self.ends[k : k + 3]
            raised = np.concatenate([y * values[low:high] for y in points])
            values[high:end] = mix @ raised - lower @ values[:high]
        return values

    def project(self, functions: Array) -> Array:
        """The least-squares coefficients (polynomial, function) of values (function, point)."""
        return np.asarray(self.weighted @ (functions * self.roots).T)

    def multiplication(self, function: Array) -> Array:
        """The matrix that multiplies by a function, given at the points, and projects."""
        return np.asarray((self.weighted * function) @ self.weighted.T)
