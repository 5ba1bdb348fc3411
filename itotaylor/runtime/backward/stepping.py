"""Equal steps in the lag, by the Radau IIA method with six stages (order 11, L-stable).

If the coefficients do not depend on time, the stages decouple into three complex systems and one
factorisation serves every step. See Hairer and Wanner, Solving Ordinary Differential Equations II,
sections IV.5 and IV.8.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.collocation import CollocatedOperator, NodalValues, collocate
from itotaylor.runtime.backward.condensation import CondensedSystem
from itotaylor.runtime.backward.element import differentiation_matrix, jacobi_roots
from itotaylor.runtime.backward.mesh import ElementMesh
from itotaylor.runtime.backward.problem import BackwardProblem

_RADAU_STAGES = 6


class _RadauMethod(NamedTuple):
    fractions: Array  # the times of the stages within a step
    inverse: Array  # of the Butcher matrix
    poles: NodalValues  # its eigenvalues p above the real axis
    weights: NodalValues  # w, such that a step of y' = z y adds Re Σ w z y / (p − z)
    to_modes: NodalValues  # from the stages to the eigenvectors
    from_modes: NodalValues  # and back, as the real part


@cache
def _radau_method() -> _RadauMethod:
    nodes = np.concatenate([[0], (1 + jacobi_roots(_RADAU_STAGES - 1, 1, 0)) / 2, [1]])
    inverse = differentiation_matrix(nodes)[1:, 1:]
    values, vectors = np.linalg.eig(inverse)
    upper = values.imag > 0
    poles, to_modes, from_modes = (
        values[upper],
        np.linalg.inv(vectors)[upper],
        2 * vectors[:, upper],
    )
    weights = from_modes[-1] * to_modes.sum(axis=1)
    # The eigenvectors are ill-conditioned, and a constant rate must come out exactly.
    weights /= (weights / poles).real.sum()
    return _RadauMethod(nodes[1:], inverse, poles, weights, to_modes, from_modes)


class RadauStep:
    """One step of ∂τ u = L u + source.

    Its modes are the six stages if L depends on time, and otherwise three complex combinations of
    them. The change over the step is the real part of `weights` times the modes.
    """

    def __init__(self, operator: CollocatedOperator, length: float) -> None:
        method, blocks = _radau_method(), operator.blocks()
        self.operator, self._coupled = operator, len(blocks) > 1
        shifts = (method.inverse[None] if self._coupled else method.poles[:, None, None]) / length
        self.weights = np.eye(_RADAU_STAGES)[-1] if self._coupled else method.weights
        self._row_sums = shifts.sum(axis=-1)[:, None, :, None]
        self._system = CondensedSystem(blocks, shifts)

    def modes(self, rates: NodalValues) -> NodalValues:
        """The modes of the change in u, from those of its rate at the start, by (mode, node)."""
        if self._coupled:
            return self._system.solve(rates.T[None, :, :, None])[0, :, :, 0].T
        return self._system.solve(rates[:, :, None, None])[:, :, 0, 0]

    def stages(self, rates: Array) -> Array:
        """The change in u at each stage, from a rate that differs between them: (stage, node)."""
        if self._coupled:
            return self.modes(rates)
        method = _radau_method()
        rates = np.broadcast_to(rates, (_RADAU_STAGES, rates.shape[1]))
        return np.asarray((method.from_modes @ self.modes(method.to_modes @ rates)).real)

    def advance(self, values: Array) -> Array:
        """u after the step, without a source, by (node, column).

        L is never applied to u, so rounding does not grow with the length of the step.
        """
        solved = self._system.solve(self._row_sums * values[:, None])
        if self._coupled:
            return solved[0, :, -1]
        weights = self.weights / self.weights.real.sum()  # so that constants stay as they are
        return np.asarray(np.tensordot(weights, solved[:, :, 0], 1).real)


def radau_steps(
    problem: BackwardProblem, mesh: ElementMesh, degree: int, steps: int, jitter: bool
) -> Iterator[RadauStep]:
    """The steps that cover the lag, from the end of the interval of time back to its start."""
    length = problem.tau / steps
    if problem.time_dependent:
        for index in range(steps):
            times = problem.start + length * (steps - index - _radau_method().fractions)
            yield RadauStep(collocate(problem, mesh, degree, times.tolist(), jitter), length)
    else:
        operator = collocate(problem, mesh, degree, [problem.start], jitter)
        yield from [RadauStep(operator, length)] * steps
