"""The loop that chooses a discretisation, and the error estimate.

Elements are split until the last Chebyshev coefficients of every moment are small, allowing for
the chance that the process gets there, and the steps are doubled until that changes nothing. The
result is then computed again with a higher degree, twice the steps and a wider domain. That second
result is handed out. Its error is estimated, element by element, as four times its distance from
the first, plus the response to a deliberate rounding error.
"""

from dataclasses import dataclass

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.numeric.backward.element import element
from itotaylor.numeric.backward.mesh import MOST_ELEMENTS, Mesh, first_mesh, fitted, widened
from itotaylor.numeric.backward.problem import EPSILON, Array, Problem
from itotaylor.numeric.backward.reach import Cut, Reach
from itotaylor.numeric.backward.solution import CheckedSolution, Discretisation
from itotaylor.numeric.backward.stepping import integrate

SLACK = 100  # how far above the tolerance a result may stay once refining no longer helps
_DEGREE, _CHECK_DEGREE = 12, 16
_UNDERFLOW, _OVERFLOW = 1e-305, 1e290
_NEGLIGIBLE = 1e-8
_MOST_CHECKS = 10
_MOST_UNEVEN = 100
_MOST_WORK = 3e6  # elements × steps × moments, over all rounds
_OVERHEAD = 8  # the fixed cost of a solve, in elements and in steps
_COUPLED_COST = 12  # a step with time-dependent coefficients, in moments


@dataclass(frozen=True)
class _Goal:
    """What is asked for. `probes` are the points at which the tolerance must hold."""

    problem: Problem
    reaches: tuple[Reach, Reach]
    probes: Array
    ks: list[int]
    tolerance: float

    @property
    def max_k(self) -> int:
        return max(2, *self.ks)  # the second moment sets the scale of the first

    def contained(self, rarity: float) -> bool:
        """Whether on both sides a wall, or the rarity of long paths, bounds the domain."""
        return all(reach.fades(rarity + 2) or reach.edge.closed for reach in self.reaches)

    def cuts(self, rarity: float, which: int) -> tuple[Cut, Cut]:
        return self.reaches[0].cuts(rarity)[which], self.reaches[1].cuts(rarity)[which]


class _Budget:
    """A count of the work done, so that a hopeless case ends in seconds."""

    def __init__(self) -> None:
        self.spent = 0

    def allows(self, goal: _Goal, mesh: Mesh, steps: int) -> bool:
        """Book one more round, and tell whether there is room for it."""
        cost = goal.max_k + _COUPLED_COST * goal.problem.time_dependent
        self.spent += 3 * (len(mesh) + _OVERHEAD) * (steps + _OVERHEAD) * cost
        return len(mesh) <= MOST_ELEMENTS and self.spent <= _MOST_WORK


def refine(
    problem: Problem, reaches: tuple[Reach, Reach], probes: Array, ks: list[int], tolerance: float
) -> CheckedSolution:
    """A solution within the tolerance at the probes, or a refusal."""
    goal = _Goal(problem, reaches, probes, ks, tolerance)
    rarity = 4 - float(np.log(tolerance))
    low, high = goal.cuts(rarity, 1)
    if high.position - low.position > _OVERFLOW ** (1 / goal.max_k):
        raise _overflow(goal)
    samples = np.concatenate(
        [np.linspace(reaches[0].points[0], reaches[1].points[0], 4096)]
        + [reach.points[(reach.action > 1e-3) & (reach.action < rarity)] for reach in reaches]
    )
    mesh = fitted(first_mesh(reaches, goal.cuts(rarity, 0)), problem, samples, _DEGREE)
    steps = 8 if problem.time_dependent else 4
    budget = _Budget()
    best: CheckedSolution | None = None
    least, stalls = np.inf, 0
    for attempt in range(_MOST_CHECKS):
        resolved = _resolve(goal, mesh, steps, min(attempt, 3), budget)
        if resolved is None:
            break
        mesh, steps, moments = resolved
        error, solution = _check(goal, mesh, steps, moments, rarity)
        stalls = 0 if error < least / 2 else stalls + 1
        if error < least:
            least, best = error, solution
        if least <= tolerance or stalls == 2 or (least > 1e-2 and not goal.contained(rarity)):
            break
        # The indicators have missed something, so strengthen all that they cannot see.
        if stalls:
            mesh = mesh.split(_actions(goal, mesh) < rarity / 2)
        mesh = mesh.split_at_walls().split_at_walls()
        if goal.contained(rarity + 8):
            rarity += 8
            mesh = widened(mesh, reaches, goal.cuts(rarity, 0))
    if best is None or least > SLACK * tolerance:
        raise ConvergenceError(_failure(goal, least, rarity))
    return best


def _resolve(
    goal: _Goal, mesh: Mesh, steps: int, strictness: int, budget: _Budget
) -> tuple[Mesh, int, Array] | None:
    """A mesh and steps that satisfy the indicators, with the moments; None if out of budget."""
    problem = goal.problem
    threshold = max(goal.tolerance / 10 ** (1 + strictness), 100 * EPSILON)
    moments: Array | None = None
    before = np.inf
    while budget.allows(goal, mesh, steps):
        if moments is None:
            moments = _integrate(goal, mesh, _DEGREE, steps)
        halved = _integrate(goal, mesh, _DEGREE, 2 * steps)
        sizes = _sizes(problem, mesh, halved)
        scales = _element_scales(goal, mesh, halved, sizes, trust=0.8 * 0.7**strictness)
        tails = np.abs(halved @ element(_DEGREE).to_chebyshev[-2:].T).max(axis=-1)
        in_space = _relative(tails, scales, goal.ks).max(axis=0)
        in_time = _relative(np.abs(moments - halved).max(axis=-1), scales, goal.ks).max()
        # Small values drown in the rounding of large ones in the same element.
        uneven = _relative(sizes.max(axis=-1), scales, goal.ks).max(axis=0) > _MOST_UNEVEN
        # The worst elements first: their errors spill over into sound ones.
        finer = mesh.split(uneven | (in_space > max(threshold, 1e-4 * in_space.max())))
        # What more steps do not shrink is rounding, unless the steps are still far too long.
        noise = 1e-6 if steps < 32 else 1e-2
        if len(finer) > len(mesh):
            hasty = in_time > max(goal.tolerance, 100 * in_space.max())
            steps *= 2 if hasty and (in_time > 1 or not uneven.any()) else 1
            mesh, moments, before = finer, None, np.inf
        elif in_time > goal.tolerance / 10 and (in_time < before / 2 or in_time > noise):
            steps, moments, before = 2 * steps, halved, in_time
        else:  # converged, or only rounding is left
            return mesh, steps, moments
    return None


def _integrate(goal: _Goal, mesh: Mesh, degree: int, steps: int, jitter: bool = False) -> Array:
    moments = integrate(goal.problem, mesh, degree, steps, goal.max_k, jitter)
    if not np.isfinite(moments).all():
        raise _overflow(goal)
    return moments


def _overflow(goal: _Goal) -> ConvergenceError:
    return ConvergenceError(
        f"The moments up to k = {goal.max_k} overflow over the range that the process covers "
        f"within the lag {goal.problem.tau:g}. Try a shorter lag or a lower k."
    )


def _check(
    goal: _Goal, mesh: Mesh, steps: int, moments: Array, rarity: float
) -> tuple[float, CheckedSolution]:
    """A better solution than `moments`, and its largest relative error at the probes."""
    problem = goal.problem
    wide = widened(mesh, goal.reaches, goal.cuts(rarity, 1))
    # A higher degree gains little where the solution is singular.
    wide = wide.split_at_walls()
    fine = _integrate(goal, wide, _CHECK_DEGREE, 2 * steps)
    shaken = _integrate(goal, wide, _CHECK_DEGREE, 2 * steps, jitter=True)
    nodes = wide.nodes(_CHECK_DEGREE).clip(mesh.breaks[0], mesh.breaks[-1]).ravel()
    change = (wide.interpolate(fine, nodes) - mesh.interpolate(moments, nodes)).reshape(fine.shape)
    sizes = _sizes(problem, wide, fine)
    bounds = (
        4 * np.abs(change).max(axis=-1)
        + 4 * np.abs(fine - shaken).max(axis=-1)
        + 1024 * EPSILON * sizes.max(axis=-1)
        + _UNDERFLOW
    )
    wanted = _probe_sizes(goal, wide, fine)
    # An error far below the rounding of the other points' values is no reason to refuse them all.
    wanted += _NEGLIGIBLE * np.median(wanted, axis=1, keepdims=True)
    at_probes = _relative(bounds[:, wide.locate(goal.probes)], wanted, goal.ks)
    discretisation = Discretisation(
        mesh, _DEGREE, steps, max(goal.ks), problem.tau, problem.start, problem.time_dependent
    )
    kept = max(goal.ks) + 1
    return float(at_probes.max()), CheckedSolution(discretisation, wide, fine[:kept], bounds[:kept])


def _sizes(problem: Problem, mesh: Mesh, moments: Array) -> Array:
    """What errors are measured against, at the nodes."""
    nodes = mesh.nodes(moments.shape[-1] - 1)
    return _with_floor(problem, moments, nodes, mesh.widths[:, None])


def _probe_sizes(goal: _Goal, mesh: Mesh, moments: Array) -> Array:
    at_probes = mesh.interpolate(moments, goal.probes)
    return _with_floor(goal.problem, at_probes, goal.probes, mesh.widths[mesh.locate(goal.probes)])


def _with_floor(problem: Problem, moments: Array, x: Array, widths: Array) -> Array:
    """|M_k|, with a floor for odd k, whose moments change sign.

    The floor is M_{k−1} times the spread of the increment. At short lags odd moments are far below
    that, and so is the floor: by the ratio of the spread to the element.
    """
    sizes = np.abs(moments)
    square = sizes[2]
    if len(moments) == 3:
        # The second moment may be infinite while the first is not.
        local = 2 * problem.tau * problem.envelope(x, 1)[1] + moments[1] ** 2
        square = np.fmin(square, local)
    sizes[1::2] += sizes[:-1:2] * np.minimum(np.sqrt(square), square / widths)
    return sizes


def _actions(goal: _Goal, mesh: Mesh) -> Array:
    """The action to get to each element."""
    left, right = goal.reaches
    return left.action_at(mesh.breaks[1:]) + right.action_at(mesh.breaks[:-1])


def _element_scales(goal: _Goal, mesh: Mesh, moments: Array, sizes: Array, trust: float) -> Array:
    """The error in M_k that would count as 1, by (k, element).

    The action is an estimate, so only the part `trust` of it discounts remote elements.
    """
    at_probes = _probe_sizes(goal, mesh, moments)
    nearest = np.where(mesh.breaks[1:] < goal.probes[0], at_probes[:, :1], at_probes[:, -1:])
    beyond = (mesh.breaks[1:] < goal.probes[0]) | (mesh.breaks[:-1] > goal.probes[-1])
    discounted = np.where(beyond, nearest * np.exp(trust * _actions(goal, mesh)), 0)
    scales = np.fmax(sizes.mean(axis=-1), discounted)
    for scale, size in zip(scales, at_probes, strict=True):
        np.minimum.at(scale, mesh.locate(goal.probes), size)
    return np.asarray(scales)


def _relative(errors: Array, scales: Array, ks: list[int]) -> Array:
    ratios = np.where(errors[ks] == 0, 0, errors[ks] / scales[ks])
    return np.nan_to_num(ratios, nan=np.inf)


def _failure(goal: _Goal, error: float, rarity: float) -> str:
    if not goal.contained(rarity):
        return (
            f"The moments up to k = {max(goal.ks)} do not settle as the domain grows. The tails "
            f"at the lag {goal.problem.tau:g} are so heavy that these moments are infinite, or "
            "too large to compute. Try a shorter lag or a lower k."
        )
    reached = f"Its relative error stays near {error:.0e}. " if error < 1 else ""
    return (
        f"The backward equation did not converge to the tolerance {goal.tolerance:g}. {reached}"
        "The coefficients may not be smooth, or a long lag, heavy tails or an unstable drift may "
        "ask for more than doubles resolve. Try a larger tolerance, a shorter lag or a lower k."
    )
