"""The loop that chooses a discretisation, and the error estimate.

Elements are split until the last Chebyshev coefficients of the solution are small, allowing for
the chance that the process gets there, and the steps are doubled until that changes nothing. The
result is then computed again with a higher degree, twice the steps and a wider domain. That second
result is handed out. Its error is estimated, element by element, as four times its distance from
the first, plus the response to a deliberate rounding error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.element import lobatto_element
from itotaylor.runtime.backward.mesh import MOST_ELEMENTS, ElementMesh, widened_mesh
from itotaylor.runtime.backward.problem import MACHINE_EPSILON
from itotaylor.runtime.backward.quantities import BackwardQuantity, MeanQuantity
from itotaylor.runtime.backward.reach import DomainCut, Reach

ELEMENT_DEGREE, _CHECK_DEGREE = 13, 17
_ESTIMATE_SAFETY = 4
_LEAST_ERROR = 1024 * MACHINE_EPSILON  # relative; the interpolation alone may lose this
_UNDERFLOW_ERROR = 1e-305
_NEGLIGIBLE_SHARE = 1e-8  # of the median value: smaller ones get only its absolute accuracy
_MOST_CHECKS = 10
_MOST_UNEVEN = 100  # the ratio of the values within an element to the least that matters
_ACTION_TRUST = 0.8  # the action is an estimate, so only this part of it discounts an element
_TRUST_DECAY = 0.7  # and less after each failed check
_SLOW_AT_EDGE = 1000  # one split at a singular edge gains little, so such an excess gets three
_RESOLVED_GROWTH = 5  # of log |f|, over an element
_WIDENING = 8  # the action by which the domain grows after a failed check
_SOLVE_OVERHEAD = 30  # the fixed cost of a linear solve, in elements
_FACTORISATION_COST = 12  # in linear solves
_COUPLED_COST = 60  # the same, where the coefficients depend on time


@dataclass(frozen=True)
class RefinementGoal:
    """What is asked for. `probes` are the points at which the tolerance must hold."""

    quantity: BackwardQuantity
    reaches: tuple[Reach, Reach]
    probes: Array
    tolerance: float


class Refinement(NamedTuple):
    """A discretisation, and the finer solution that it was checked against."""

    mesh: ElementMesh
    steps: int
    fine_mesh: ElementMesh
    values: Array  # by (row, element, node)
    bounds: Array  # on their errors, by (row, element)
    error: float  # the largest relative one at the probes


class WorkBudget:
    """A count of the work left, in elements × linear solves, so that a hopeless case ends."""

    def __init__(self, work: float) -> None:
        self.left = work

    def allows(self, quantity: BackwardQuantity, mesh: ElementMesh, *runs: int) -> bool:
        """Book runs with these numbers of steps, if there is room for them."""
        solves = quantity.solves * sum(runs) + _FACTORISATION_COST * len(runs)
        work = solves * (len(mesh) + _SOLVE_OVERHEAD)
        if quantity.problem.time_dependent:
            work += _COUPLED_COST * len(mesh) * sum(runs)
        if len(mesh) > MOST_ELEMENTS or work > self.left:
            return False
        self.left -= work
        return True


def neglect_level(tolerance: float) -> float:
    """−log of the share of the result that a cut may neglect."""
    return 4 - float(np.log(tolerance))


def domain_cuts(
    reaches: tuple[Reach, Reach], level: float, wider: bool = False
) -> tuple[DomainCut, DomainCut]:
    """The two ends of the domain, or those of the wider one that checks it."""
    return reaches[0].cuts(level)[wider], reaches[1].cuts(level)[wider]


def refine_mesh(goal: RefinementGoal, mesh: ElementMesh, budget: WorkBudget) -> Refinement | None:
    """The best solution found on the way to the tolerance. OverflowError if doubles overflow."""
    level = neglect_level(goal.tolerance)
    steps = 8 if goal.quantity.problem.time_dependent else 4
    best: Refinement | None = None
    stalls = 0
    for attempt in range(_MOST_CHECKS):
        resolved = _resolve_indicators(goal, mesh, steps, min(attempt, 3), budget)
        if resolved is None:
            break
        mesh, steps, values = resolved
        checked = _check_by_finer(goal, mesh, steps, values, level)
        stalls = 0 if best is None or checked.error < best.error / 2 else stalls + 1
        if best is None or checked.error < best.error:
            best = checked
        hopeless = best.error > 1e-2 and not all(r.bounded(level) for r in goal.reaches)
        if best.error <= goal.tolerance or stalls == 2 or hopeless:
            break
        # The check is booked late, so that work which has led to one is never thrown away.
        if not budget.allows(goal.quantity, checked.fine_mesh, 4 * steps, 4 * steps):
            break
        # The indicators have missed something, so strengthen all that they cannot see.
        if stalls:
            mesh = mesh.split(_element_actions(goal, mesh) < level / 2)
        mesh = mesh.split_at_edges().split_at_edges()
        if all(reach.bounded(level + _WIDENING) for reach in goal.reaches):
            level += _WIDENING
            mesh = _extended_to(goal, mesh, domain_cuts(goal.reaches, level))
    return best


def _resolve_indicators(
    goal: RefinementGoal, mesh: ElementMesh, steps: int, strictness: int, budget: WorkBudget
) -> tuple[ElementMesh, int, Array] | None:
    """A mesh and steps that satisfy the indicators, with the solution; None if out of budget."""
    quantity, rows = goal.quantity, goal.quantity.watched
    threshold = max(goal.tolerance / 10 ** (1 + strictness), 100 * MACHINE_EPSILON)
    trust = _ACTION_TRUST * _TRUST_DECAY**strictness
    values: Array | None = None
    before = np.inf
    while budget.allows(quantity, mesh, 2 * steps, *([steps] if values is None else [])):
        if values is None:
            values = _finite_solution(goal, mesh, ELEMENT_DEGREE, steps)
        halved = _finite_solution(goal, mesh, ELEMENT_DEGREE, 2 * steps)
        sizes = _nodal_sizes(goal, mesh, halved)
        scales = _element_scales(goal, mesh, halved, sizes, trust)
        tails = np.abs(halved @ lobatto_element(ELEMENT_DEGREE).to_chebyshev[-2:].T).max(axis=-1)
        in_space = _error_ratios(tails, scales, rows).max(axis=0)
        in_time = _error_ratios(np.abs(values - halved).max(axis=-1), scales, rows).max()
        # Small values drown in the rounding of large ones in the same element.
        uneven = _error_ratios(sizes.max(axis=-1), scales, rows).max(axis=0) > _MOST_UNEVEN
        # The worst elements first: their errors spill over into sound ones.
        finer = mesh.split(uneven | (in_space > max(threshold, 1e-4 * in_space.max())))
        if (in_space[mesh.at_edges()] > max(_SLOW_AT_EDGE * threshold, in_space.max() / 10)).any():
            finer = finer.split_at_edges().split_at_edges()
        # What more steps do not shrink is rounding, unless the steps are still far too long.
        noise = 1e-6 if steps < 32 else 1e-2
        if len(finer) > len(mesh):
            too_long = in_time > max(goal.tolerance, 100 * in_space.max())
            steps *= 2 if too_long and (in_time > 1 or not uneven.any()) else 1
            mesh, values, before = finer, None, np.inf
        elif in_time > goal.tolerance / 10 and (in_time < before / 2 or in_time > noise):
            steps, values, before = 2 * steps, halved, in_time
        else:  # converged, or only rounding is left
            return mesh, steps, values
    return None


def _finite_solution(
    goal: RefinementGoal, mesh: ElementMesh, degree: int, steps: int, jitter: bool = False
) -> Array:
    values = goal.quantity.propagate(mesh, degree, steps, jitter)
    if not np.isfinite(values).all():
        raise OverflowError
    return values


def _check_by_finer(
    goal: RefinementGoal, mesh: ElementMesh, steps: int, values: Array, level: float
) -> Refinement:
    """A better solution than `values`, with its error."""
    wide = _extended_to(goal, mesh, domain_cuts(goal.reaches, level, wider=True))
    # A higher degree gains little where the solution is singular.
    wide = wide.split_at_edges()
    fine = _finite_solution(goal, wide, _CHECK_DEGREE, 2 * steps)
    shaken = _finite_solution(goal, wide, _CHECK_DEGREE, 2 * steps, jitter=True)
    nodes = wide.nodes(_CHECK_DEGREE).clip(mesh.breaks[0], mesh.breaks[-1]).ravel()
    change = (wide.interpolate(fine, nodes) - mesh.interpolate(values, nodes)).reshape(fine.shape)
    bounds = (
        _ESTIMATE_SAFETY * (np.abs(change).max(axis=-1) + np.abs(fine - shaken).max(axis=-1))
        + _LEAST_ERROR * _nodal_sizes(goal, wide, fine).max(axis=-1)
        + _UNDERFLOW_ERROR
    )
    wanted = _probe_sizes(goal, wide, fine)
    # An error far below the rounding of the other points' values is no reason to refuse them all.
    wanted += _NEGLIGIBLE_SHARE * np.median(wanted, axis=1, keepdims=True)
    at_probes = bounds[:, wide.locate(goal.probes)]
    error = float(_error_ratios(at_probes, wanted, goal.quantity.wanted).max())
    return Refinement(mesh, steps, wide, fine, bounds, error)


def _extended_to(
    goal: RefinementGoal, mesh: ElementMesh, cuts: tuple[DomainCut, DomainCut]
) -> ElementMesh:
    """The mesh out to these cuts, with new elements that can follow the growth of a function."""
    wide = widened_mesh(mesh, goal.reaches, cuts)
    while isinstance(goal.quantity, MeanQuantity) and len(wide) < MOST_ELEMENTS:
        gains = goal.reaches[0].gain_at(wide.breaks) + goal.reaches[1].gain_at(wide.breaks)
        new = (wide.breaks[:-1] < mesh.breaks[0]) | (wide.breaks[1:] > mesh.breaks[-1])
        finer = wide.split(new & (np.abs(np.diff(gains)) > _RESOLVED_GROWTH))
        if len(finer) == len(wide):
            break
        wide = finer
    return wide


def _nodal_sizes(goal: RefinementGoal, mesh: ElementMesh, values: Array) -> Array:
    return goal.quantity.sizes(values, mesh.nodes(values.shape[-1] - 1), mesh.widths[:, None])


def _probe_sizes(goal: RefinementGoal, mesh: ElementMesh, values: Array) -> Array:
    widths = mesh.widths[mesh.locate(goal.probes)]
    return goal.quantity.sizes(mesh.interpolate(values, goal.probes), goal.probes, widths)


def _element_actions(goal: RefinementGoal, mesh: ElementMesh) -> Array:
    """The action to get to each element."""
    left, right = goal.reaches
    return left.action_at(mesh.breaks[1:]) + right.action_at(mesh.breaks[:-1])


def _element_scales(
    goal: RefinementGoal, mesh: ElementMesh, values: Array, sizes: Array, trust: float
) -> Array:
    """The error that would count as 1, by (row, element)."""
    at_probes = _probe_sizes(goal, mesh, values)
    nearest = np.where(mesh.breaks[1:] < goal.probes[0], at_probes[:, :1], at_probes[:, -1:])
    beyond = (mesh.breaks[1:] < goal.probes[0]) | (mesh.breaks[:-1] > goal.probes[-1])
    discounted = np.where(beyond, nearest * np.exp(trust * _element_actions(goal, mesh)), 0)
    scales = np.fmax(sizes.mean(axis=-1), discounted)
    for scale, size in zip(scales, at_probes, strict=True):
        np.minimum.at(scale, mesh.locate(goal.probes), size)
    return np.asarray(scales)


def _error_ratios(errors: Array, scales: Array, rows: list[int]) -> Array:
    ratios = np.where(errors[rows] == 0, 0, errors[rows] / scales[rows])
    return np.nan_to_num(ratios, nan=np.inf)
