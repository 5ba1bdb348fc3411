"""From a request to a checked solution: the domain, the first mesh and the form of the equation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.edges import find_edge
from itotaylor.runtime.backward.mesh import ElementMesh, first_mesh, fitted_mesh, mesh_for_function
from itotaylor.runtime.backward.problem import BackwardProblem, is_diffusion
from itotaylor.runtime.backward.quantities import BackwardQuantity, MeanQuantity, MomentQuantity
from itotaylor.runtime.backward.reach import Reach, survey_reach
from itotaylor.runtime.backward.refine import (
    ELEMENT_DEGREE,
    Refinement,
    RefinementGoal,
    WorkBudget,
    domain_cuts,
    neglect_level,
    refine_mesh,
)
from itotaylor.runtime.backward.tails import tail_index, weigh_function, weigh_moments
from itotaylor.runtime.backward.wells import (
    Wells,
    ends_at_natural_edge,
    find_wells,
    mesh_for_wells,
)

TOLERANCE_SLACK = 100  # how far above the tolerance a result may stay once refining fails
_LOOSEST_TOLERANCE = 1e-3
_LONG_LAG = 50  # in times of relaxation
_LONGEST_DIRECT_LAG = 1e7  # past it, rounding swamps the equations for the moments themselves
_LONGEST_CENTRAL_LAG = 1e3  # past it, a step can miss the source of the variance unnoticed
_FAR_START = 1e3  # in times of approach to a well
_BARRIER_MARGIN = 10  # in action, for the prefactor of the rate of escape
_WORK_PER_FORM = 3e5  # about a second
_TIME_DEPENDENT_WORK = 1.5e6
QUICK_TOLERANCE = 1e-6  # from this on, a problem with explicit time gets no more work than others
_MOST_PROBES = 512
_SPAN_SAMPLES = 4096
_LARGEST_MOMENT = 1e290


def solve_quantity(
    quantity: BackwardQuantity, x: Array, domain: tuple[float, float], tolerance: float
) -> tuple[BackwardQuantity, Refinement]:
    """A solution within the tolerance at the points, and the form that gave it; or a refusal."""
    problem, level = quantity.problem, neglect_level(tolerance)
    left, right = _survey_both_sides(problem, x, domain)
    wells = find_wells(problem, (left, right), level)
    left, right = (
        _keeping_off_edge(quantity, left, right, wells),
        _keeping_off_edge(quantity, right, left, wells),
    )
    if isinstance(quantity, MeanQuantity):
        left, right = (weigh_function(problem, r, quantity.f, level) for r in (left, right))
        forms: Sequence[BackwardQuantity] = [quantity]
    else:
        k = max(quantity.wanted)
        left, right = (weigh_moments(problem, reach, k, level) for reach in (left, right))
        forms = _moment_forms(quantity, (left, right), wells)
    reaches = left, right
    mesh, probes = _starting_mesh(quantity, reaches, wells, level), _probe_points(problem, x)
    found: list[tuple[BackwardQuantity, Refinement]] = []
    overflows = 0
    shared = WorkBudget(_TIME_DEPENDENT_WORK if tolerance < QUICK_TOLERANCE else _WORK_PER_FORM)
    for form in forms:
        budget = shared if problem.time_dependent else WorkBudget(_WORK_PER_FORM)
        try:
            result = refine_mesh(RefinementGoal(form, reaches, probes, tolerance), mesh, budget)
        except OverflowError:
            overflows += 1
            continue
        if result is not None:
            found.append((form, result))
            # Another form would have the same trouble with a domain that cannot be closed.
            centred = isinstance(form, MomentQuantity) and bool(form.centres)
            if result.error <= tolerance or (centred and not _bounded_domain(reaches, level)):
                break
    error = min((result.error for _, result in found), default=np.inf)
    if error <= TOLERANCE_SLACK * tolerance:
        return min(found, key=lambda pair: pair[1].error)
    if overflows == len(forms):
        raise _overflow_refusal(problem)
    raise _convergence_refusal(problem, reaches, tolerance, error)


def _survey_both_sides(
    problem: BackwardProblem, x: Array, domain: tuple[float, float]
) -> tuple[Reach, Reach]:
    low, high = float(x.min()), float(x.max())
    if low < high:
        # An end at which the formulas are singular is an edge, whatever lies beyond.
        regular = is_diffusion(*problem.at(np.array([low, high]), problem.start))
        domain = (domain[0] if regular[0] else low, domain[1] if regular[1] else high)
    below, above = find_edge(problem, low, -1, domain[0]), find_edge(problem, high, 1, domain[1])
    return survey_reach(problem, low, -1, below, above), survey_reach(
        problem, high, 1, above, below
    )


def _keeping_off_edge(
    quantity: BackwardQuantity, reach: Reach, other: Reach, wells: Wells
) -> Reach:
    """The reach, marked and followed further if the domain must stop short of its closed edge."""
    problem, edge = quantity.problem, reach.edge
    if not edge.closed or len(reach.points) == 1:
        return reach
    avoid = wells.relaxations > _LONG_LAG and ends_at_natural_edge(problem, reach)
    if isinstance(quantity, MeanQuantity):
        avoid |= not np.isfinite(quantity.f(np.array([edge.position]))).all()
    if not avoid:
        return reach
    origin = float(reach.points[0])
    deeper = survey_reach(problem, origin, reach.side, edge, other.edge, deep=True)
    return replace(deeper, avoids_edge=True)


def _moment_forms(
    direct: MomentQuantity, reaches: tuple[Reach, Reach], wells: Wells
) -> list[MomentQuantity]:
    """The forms of the equation for these moments, the more promising first."""
    low, high = (float(reach.points[0]) for reach in reaches)
    centred = replace(direct, centres=tuple(sorted({*wells.places, low, high})))
    if wells.relaxations > _LONG_LAG:
        longest = _LONGEST_CENTRAL_LAG if direct.central else _LONGEST_DIRECT_LAG
        return [centred, direct] if wells.relaxations < longest else [centred]
    # Under a power-law tail, the increments far out are large and their rounding comes back.
    heavy = any(
        r.decay[-1] > 0 and tail_index(direct.problem, r) < 2 * direct.max_k for r in reaches
    )
    return [centred, direct] if heavy else [direct, centred]


def _starting_mesh(
    quantity: BackwardQuantity, reaches: tuple[Reach, Reach], wells: Wells, level: float
) -> ElementMesh:
    problem = quantity.problem
    low, high = domain_cuts(reaches, level, wider=True)
    power = quantity.max_k if isinstance(quantity, MomentQuantity) else 1
    if not high.position - low.position < _LARGEST_MOMENT ** (1 / power):
        raise _overflow_refusal(problem)
    samples = np.concatenate(
        [np.linspace(reaches[0].points[0], reaches[1].points[0], _SPAN_SAMPLES)]
        + [reach.points[(reach.action > 1e-3) & (reach.action < level)] for reach in reaches]
    )
    mesh = first_mesh(reaches, domain_cuts(reaches, level))
    mesh = fitted_mesh(mesh, problem, samples, ELEMENT_DEGREE)
    if isinstance(quantity, MeanQuantity):
        mesh = mesh_for_function(mesh, quantity.f, reaches, ELEMENT_DEGREE)
    # From a far start too, the wells are small features that the solution hardly shows.
    if wells.relaxations > _LONG_LAG or wells.approaches > _FAR_START:
        attempts = float(np.log1p(min(wells.relaxations, np.finfo(float).max)))
        height = level + _BARRIER_MARGIN + attempts
        weighted = reaches if isinstance(quantity, MeanQuantity) else ()
        mesh = mesh_for_wells(mesh, problem, ELEMENT_DEGREE, height, weighted)
    return mesh


def _probe_points(problem: BackwardProblem, x: Array) -> Array:
    """Sorted points that stand for all of x, with those where the moments are smallest."""
    moving = x[~problem.rests(x)]
    if len(moving) > _MOST_PROBES:
        quietest = np.argpartition(problem.at(moving, problem.start)[1], 8)[:8]
        sample = moving[:: len(moving) // _MOST_PROBES]
        moving = np.concatenate([sample, moving[quietest], [moving.min(), moving.max()]])
    return np.unique(moving)


def _bounded_domain(reaches: tuple[Reach, Reach], level: float) -> bool:
    return all(reach.bounded(level) for reach in reaches)


def _overflow_refusal(problem: BackwardProblem) -> ConvergenceError:
    return ConvergenceError(
        f"The values overflow over the range that the process covers within the lag "
        f"{problem.tau:g}.",
        "Try a shorter lag.",
    )


def _convergence_refusal(
    problem: BackwardProblem, reaches: tuple[Reach, Reach], tolerance: float, error: float
) -> ConvergenceError:
    if not _bounded_domain(reaches, neglect_level(tolerance)):
        cause = (
            f"The result does not settle as the domain grows: at the lag {problem.tau:g} the "
            "process gets too far out, or too near an edge of its state space."
        )
    else:
        cause = f"The backward equation did not converge to the tolerance {tolerance:g}."
    if error > _LOOSEST_TOLERANCE:
        return ConvergenceError(cause)
    return ConvergenceError(
        f"{cause} Its relative error stays near {error:.0e}.", "Try a larger tolerance."
    )
