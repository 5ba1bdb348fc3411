"""Radau IIA collocation for c' = G c + s(t) from c(0) = 0, in equal steps.

The method is L-stable, so the steps follow the solution and not the fastest mode of G. Its stages
are decoupled by the eigenvectors of the tableau (Hairer and Wanner, Solving Ordinary Differential
Equations II, sections IV.5 and IV.8).
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lu_factor, lu_solve

from itotaylor.runtime.arrays import Array

STAGES = 6  # order 11 at the ends of steps; even, so that the eigenvalues come in conjugate pairs


def _tableau() -> tuple[Array, Array]:
    roots = np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]))
    roots[-1] = 1
    cardinal = np.linalg.inv(legendre.legvander(roots, STAGES - 1))
    return (roots + 1) / 2, legendre.legval(roots, legendre.legint(cardinal, lbnd=-1)).T / 2


NODES, _MATRIX = _tableau()
_RATES, _VECTORS = np.linalg.eig(np.linalg.inv(_MATRIX))
_UPPER = _RATES.imag > 0
_TO_MODES, _FROM_MODES = np.linalg.inv(_VECTORS)[_UPPER], 2 * _VECTORS[:, _UPPER]


class Radau:
    """Steps of one length for one matrix G."""

    def __init__(self, generator: Array, step: float) -> None:
        self._generator, self._step = generator, step
        identity = np.eye(len(generator))
        self._factors = [
            lu_factor(rate * identity - step * generator, check_finite=False)
            for rate in _RATES[_UPPER]
        ]

    def solve(self, sources: Array) -> Array:
        """The solution at the `NODES`, from s there. Both are (step, node, row of G, column)."""
        stages, current = np.empty(sources.shape), np.zeros(sources.shape[2:])
        for stage, source in zip(stages, sources, strict=True):
            slopes = np.tensordot(_TO_MODES, self._step * (source + self._generator @ current), 1)
            modes = [
                lu_solve(factor, slope, check_finite=False)
                for factor, slope in zip(self._factors, slopes, strict=True)
            ]
            stage[:] = current + np.tensordot(_FROM_MODES, modes, 1).real
            current = stage[-1]
        return stages
