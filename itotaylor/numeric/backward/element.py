"""Polynomials on [−1, 1], held by their values at the Gauss–Lobatto–Legendre nodes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import roots_jacobi

from itotaylor.numeric.backward.problem import Array


@dataclass(frozen=True)
class Element:
    """The nodes, and the matrices that act on the values there."""

    nodes: Array
    end_weight: float  # the quadrature weight of the first node, and of the last
    derivative: Array
    to_chebyshev: Array


@cache
def element(degree: int) -> Element:
    """The reference element of this degree."""
    nodes = np.concatenate([[-1.0], roots_jacobi(degree - 1, 1, 1)[0], [1.0]])
    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    products = gaps.prod(axis=1)
    derivative = products[:, None] / products / gaps
    np.fill_diagonal(derivative, 0)
    np.fill_diagonal(derivative, -derivative.sum(axis=1))
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, degree)).astype(np.float64)
    return Element(nodes, 2 / (degree * (degree + 1)), derivative, to_chebyshev)
