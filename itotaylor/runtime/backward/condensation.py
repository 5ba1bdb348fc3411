"""The linear systems of an implicit step, (S − L) u = r, by static condensation.

L is the collocated operator and S a shift: a number, or a small matrix that couples the stages of
a step. The inner nodes of each element are eliminated, which leaves a tridiagonal system for the
joints. That is solved by parallel cyclic reduction (Hockney and Jesshope, Parallel Computers,
1981).

L takes constants to zero, so the sum of each row is known. Each diagonal entry is found from that
sum, never by subtraction (Grassmann, Taksar and Heyman, Oper. Res. 33, 1985). This keeps the
relative accuracy of rates far below the rounding of L, such as that of escape from a deep well.

The degree must be odd. With an even one, the inner nodes of an element are not determined by its
ends where the drift far outweighs the noise.
"""

import numpy as np

from itotaylor.runtime.backward.collocation import NodalValues

_MOST_DENSE_JOINTS = 24  # with fewer, a product with the inverse is faster than the reduction


class CondensedSystem:
    """A batch of factorised systems.

    `blocks` is L by (stage, element, row, column), and `shifts` is S by (system, stage, stage).
    """

    def __init__(self, blocks: NodalValues, shifts: NodalValues) -> None:
        stages, count, size, _ = blocks.shape
        systems = len(shifts)
        self._times = np.multiply if stages == 1 else np.matmul
        # Unknowns are ordered by node, then by stage.
        spread = np.zeros((count, size, stages, size, stages))
        for stage in range(stages):
            spread[:, :, stage, :, stage] = blocks[stage]
        matrix = spread.reshape(count, size * stages, size * stages)
        first, inner, last = slice(stages), slice(stages, -stages), slice(-stages, None)
        ends = [*range(stages), *range(-stages, 0)]

        diagonal = np.arange(size - 2)
        shift = np.zeros((systems, size - 2, stages, size - 2, stages), dtype=shifts.dtype)
        shift[:, diagonal, :, diagonal] = shifts
        shift = shift.reshape(systems, 1, (size - 2) * stages, -1)
        # Rows differ by many orders of magnitude, which would mislead the pivoting.
        scales = 1 / (np.abs(matrix[:, inner]).sum(axis=-1) + np.abs(shifts).max())
        scaled = (shift - matrix[:, inner, inner]) * scales[..., None]
        self._inverse = _inverse_or_nan(scaled) * scales[:, None]
        coupling = matrix[:, inner][..., ends]
        self._from_ends = self._inverse @ coupling
        self._to_ends = matrix[:, ends, inner] @ self._inverse

        across = self._to_ends @ coupling
        lower, upper, excess = np.zeros((3, systems, count + 1, stages, stages), dtype=shifts.dtype)
        lower[:, 1:] = matrix[:, last, first] + across[:, :, last, first]
        upper[:, :-1] = matrix[:, first, last] + across[:, :, first, last]
        sums = self._to_ends @ np.tile(shifts, (1, size - 2, 1))[:, None]
        excess += shifts[:, None]
        excess[:, :-1] += sums[:, :, first]
        excess[:, 1:] += sums[:, :, last]
        self._reduce(lower, upper, excess)
        self._dense: tuple[NodalValues, NodalValues] | None = None
        if stages == 1 and count < _MOST_DENSE_JOINTS:
            self._dense = self._dense_form()

    def _dense_form(self) -> tuple[NodalValues, NodalValues]:
        """The matrix from r to u at the joints, and each element's own part of the inverse."""
        systems, count, inner, _ = self._inverse.shape
        green = self._solve_joints(np.eye(count + 1)[None, :, None])[:, :, 0]
        to_ends = self._to_ends[:, None]
        passed = (
            green[:, :, :-1, None] * to_ends[..., 0, :] + green[:, :, 1:, None] * to_ends[..., 1, :]
        )
        body = np.concatenate([green[:, :, :-1, None], passed], axis=3)
        to_joints = np.concatenate([body.reshape(systems, count + 1, -1), green[:, :, -1:]], axis=2)
        local = np.zeros((systems, count, inner + 1, inner + 2), dtype=green.dtype)
        local[:, :, 0, 0] = 1
        local[:, :, 1:, 1:-1] = self._inverse
        local[:, :, 1:, :: inner + 1] = self._from_ends
        return to_joints, local

    def _reduce(self, lower: NodalValues, upper: NodalValues, excess: NodalValues) -> None:
        """Factorise (excess + lower + upper) v[i] − lower v[i − 1] − upper v[i + 1] = r[i]."""
        times, gap = self._times, 1
        self._levels: list[tuple[int, NodalValues, NodalValues, NodalValues]] = []
        while True:
            diagonal = excess + lower + upper
            pivots = 1 / diagonal if diagonal.shape[-1] == 1 else _inverse_or_nan(diagonal)
            if gap >= diagonal.shape[1]:
                self._last_pivots = pivots
                return
            lower, upper, own = times(pivots, lower), times(pivots, upper), times(pivots, excess)
            below, above = lower[:, gap:], upper[:, :-gap]
            self._levels.append((gap, pivots, below, above))
            excess = own.copy()
            excess[:, gap:] += times(below, own[:, :-gap])
            excess[:, :-gap] += times(above, own[:, gap:])
            next_lower, next_upper = np.zeros_like(lower), np.zeros_like(upper)
            next_lower[:, gap:] = times(below, lower[:, :-gap])
            next_upper[:, :-gap] = times(above, upper[:, gap:])
            lower, upper, gap = next_lower, next_upper, 2 * gap

    def _solve_joints(self, joints: NodalValues) -> NodalValues:
        times = self._times
        for gap, pivots, below, above in self._levels:
            joints = times(pivots, joints)
            from_below, from_above = times(below, joints[:, :-gap]), times(above, joints[:, gap:])
            joints[:, gap:] += from_below
            joints[:, :-gap] += from_above
        return np.asarray(times(self._last_pivots, joints))

    def solve(self, right: NodalValues) -> NodalValues:
        """u by (system, node, stage, column), from r in that shape or one for all systems."""
        systems, count = self._inverse.shape[:2]
        given, nodes, stages, columns = right.shape
        degree = nodes // count
        inner = right[:, :-1].reshape(given, count, degree * stages, columns)[:, :, stages:]
        if self._dense is not None:
            to_joints, local = self._dense
            at_joints = to_joints @ right[:, :, 0]
            known = np.empty((systems, count, degree + 1, columns), dtype=at_joints.dtype)
            known[:, :, 0], known[:, :, -1] = at_joints[:, :-1], at_joints[:, 1:]
            known[:, :, 1:-1] = inner
            solved = (local @ known).reshape(systems, -1, columns)
            return np.concatenate([solved, at_joints[:, -1:]], axis=1)[:, :, None]
        passed = self._to_ends @ inner
        joints = np.empty((systems, count + 1, stages, columns), dtype=passed.dtype)
        joints[:] = right[:, ::degree]
        joints[:, :-1] += passed[:, :, :stages]
        joints[:, 1:] += passed[:, :, stages:]
        joints = self._solve_joints(joints)
        ends = np.concatenate([joints[:, :-1], joints[:, 1:]], axis=2)
        inner = self._inverse @ inner + self._from_ends @ ends
        body = np.concatenate([joints[:, :-1], inner], axis=2).reshape(systems, -1, stages, columns)
        return np.concatenate([body, joints[:, -1:]], axis=1)


def _inverse_or_nan(matrices: NodalValues) -> NodalValues:
    """The inverses. A singular matrix comes from overflow, which the callers detect as NaN."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)
