"""Small covariance matrices, one for each of many pairs, and errors measured against them."""

import math

import numpy as np

from itotaylor.runtime.arrays import Array

# The means (state, pair) and the covariances (state, state, pair).
Moments = tuple[Array, Array]

_SINGULAR = 1e-13  # a pivot below this share of its diagonal entry is rounding


def triangular_root(matrices: Array) -> Array:
    """Cholesky's factor of each matrix (row, column, point); NaN where it is not semidefinite."""
    root = np.zeros_like(matrices)
    with np.errstate(all="ignore"):
        for j in range(len(matrices)):
            column = matrices[j:, j] - (root[j:, :j] * root[j, :j]).sum(axis=1)
            singular = np.abs(column[0]) <= _SINGULAR * matrices[j, j]
            root[j:, j] = np.where(singular, 0, column / np.sqrt(column[0]))
    return root


@np.errstate(all="ignore")
def pair_errors(rough: Moments, fine: Moments) -> Array:
    """The error of each pair's mean or covariance, whichever is larger, per state.

    It counts in the variables in which the `fine` covariance is the identity, and is infinite
    where either covariance is not positive definite.
    """
    root = triangular_root(fine[1])

    def whitened(rows: Array) -> Array:
        for i in range(len(rows)):
            rows[i] = (rows[i] - (root[i, :i, None] * rows[:i]).sum(axis=0)) / root[i, i]
        return rows

    mean = whitened((rough[0] - fine[0])[:, None])
    covariance = whitened(whitened(rough[1] - fine[1]).swapaxes(0, 1))
    square = np.maximum((mean**2).sum(axis=(0, 1)), (covariance**2).sum(axis=(0, 1))) / len(root)
    return np.where(np.isfinite(square) & is_definite(rough[1]), np.sqrt(square), np.inf)


def is_definite(matrices: Array) -> Array:
    """Whether each matrix (row, column, point) is positive definite."""
    return np.asarray((triangular_root(matrices).diagonal() > 0).all(axis=1))


@np.errstate(over="ignore")
def root_mean_square(errors: Array) -> float:
    return math.sqrt(np.mean(errors**2))
