"""Polynomials on [−1, 1], held by their values at the Gauss–Lobatto–Legendre nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from itotaylor.runtime.arrays import Array


@dataclass(frozen=True)
class LobattoElement:
    """The nodes, and the matrices that act on the values there."""

    nodes: Array
    end_weight: float  # the quadrature weight of the first node, and of the last
    derivative: Array
    to_chebyshev: Array


@cache
def lobatto_element(degree: int) -> LobattoElement:
    """The reference element of this degree."""
    nodes = np.concatenate([[-1.0], jacobi_roots(degree - 1, 1, 1), [1.0]])
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, degree)).astype(np.float64)
    end_weight = 2 / (degree * (degree + 1))
    return LobattoElement(nodes, end_weight, differentiation_matrix(nodes), to_chebyshev)


def differentiation_matrix(nodes: Array) -> Array:
    """The matrix that takes the values of a polynomial at the nodes to its slopes there."""
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    products = gaps.prod(axis=1)
    derivative: Array = products[:, None] / products / gaps
    np.fill_diagonal(derivative, 0)
    np.fill_diagonal(derivative, -derivative.sum(axis=1))
    return derivative


def jacobi_roots(degree: int, alpha: int, beta: int) -> Array:
    """The roots of the Jacobi polynomial for the weight (1 − x)^α (1 + x)^β, with α + β > 0.

    They are the eigenvalues of the matrix of its recurrence (Golub and Welsch, Math. Comp. 23,
    1969).
    """
    n = np.arange(degree, dtype=np.float64)
    s = 2 * n + alpha + beta
    diagonal = (beta**2 - alpha**2) / (s * (s + 2))
    n, s = n[1:], s[1:]
    below = 2 / s * np.sqrt(n * (n + alpha) * (n + beta) * (n + alpha + beta) / (s * s - 1))
    roots = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(below, -1)).astype(np.float64)
    # Newton's method on Stieltjes' equations for the roots gains the last bits.
    gaps = roots[:, None] - roots + np.diag(np.full(degree, np.inf))
    upper, lower = (alpha + 1) / 2 / (roots - 1), (beta + 1) / 2 / (roots + 1)
    residual = (1 / gaps).sum(axis=1) + upper + lower
    slope = (1 / gaps**2).sum(axis=1) + upper / (roots - 1) + lower / (roots + 1)
    return np.asarray(roots + np.linalg.solve(np.diag(slope) - 1 / gaps**2, residual))
