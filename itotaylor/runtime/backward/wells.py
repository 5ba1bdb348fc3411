"""Where the process settles, and the mesh that a long lag needs.

Long after the process has relaxed, the solution is flat within each well of the potential
−∫ D1/D2 dx, and no longer shows whether the mesh is fine enough. Its values then depend on the
density within the wells and on the rates of escape over the barriers (Kramers, Physica 7, 1940),
so the mesh must resolve the exponential of the potential.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.edges import POINTS_PER_OCTAVE
from itotaylor.runtime.backward.mesh import MOST_ELEMENTS, ElementMesh
from itotaylor.runtime.backward.problem import BackwardProblem
from itotaylor.runtime.backward.reach import SQUARE_LIKE, Reach

_MOST_WELLS = 6
_RESOLVED_RISE = 6.0  # of the potential, over an element that is accurate to rounding
_UNRESOLVED_RISE = 3.0  # what an element with a greater rise is still worth as a barrier
_SINGULAR_RISE = 0.01  # the same, at an edge where D1/D2 is unbounded
_SINGULAR_RATIO = 1.5  # of D1/D2 at the two ends of an element, which shows that it is
_LARGEST_RISE = 1e6  # between two nodes; sums of greater ones would drown the small
_MOST_WELL_SPLITS = 40
_STRONG_ATTRACTION = 2.0  # D1 × distance / D2, from which paths near an edge are as good as lost


class Wells(NamedTuple):
    """The stable points and closed edges within reach."""

    places: list[float]
    relaxations: float  # the lag, in units of the shortest time of relaxation at any of them
    approaches: (
        float  # the lag, in units of the time in which the drift at the start would get there
    )


def find_wells(problem: BackwardProblem, reaches: tuple[Reach, Reach], level: float) -> Wells:
    """The wells that the process gets to with an action below `level`."""
    left, right = (r.points[: np.searchsorted(r.action, level) + 1] for r in reaches)
    points = np.unique(np.concatenate([left, np.linspace(left[0], right[0], 512), right]))
    drift = problem.at(points, problem.start)[0]
    points, drift = points[drift != 0], drift[drift != 0]
    turns = np.flatnonzero((drift[:-1] > 0) & (drift[1:] < 0))
    turns = turns[np.argsort(np.abs(points[turns] - (left[0] + right[0]) / 2))[:_MOST_WELLS]]
    places = [_stable_point(problem, points[turn], points[turn + 1]) for turn in turns]
    extent = max(right[-1] - left[-1], np.finfo(float).tiny)
    rates = [_relaxation_rate(problem, place, extent) for place in places]
    starts = np.array([left[0], right[0]])
    gaps = np.abs(starts - np.array(places)[:, None]).max(axis=0, initial=0)
    speeds = np.abs(problem.at(starts, problem.start)[0])
    approach = float(np.nan_to_num(speeds / gaps, posinf=0).max())
    typical = right[0] - left[0] + reaches[0].spread + reaches[1].spread
    for reach, visited in zip(reaches, (left, right), strict=True):
        edge = reach.edge.position
        if reach.edge.closed and abs(visited[-1] - edge) <= abs(visited[0] - edge) / 10:
            gap = max(typical, abs(visited[0] - edge)) / 2
            drift, diffusion = problem.at(edge - reach.side * np.array([gap]), problem.start)
            places.append(edge)
            rates.append(float(np.nan_to_num(abs(drift[0]) / gap + diffusion[0] / gap / gap)))
    return Wells(places, problem.tau * max(rates, default=0.0), problem.tau * approach)


def _stable_point(problem: BackwardProblem, low: float, high: float) -> float:
    for _ in range(8):
        grid = np.linspace(low, high, 65)
        first = 1 + int(np.argmax(problem.at(grid[1:], problem.start)[0] <= 0))
        low, high = float(grid[first - 1]), float(grid[first])
    return high


def _relaxation_rate(problem: BackwardProblem, place: float, extent: float) -> float:
    """|D1| / distance, at the least distance from a stable point at which D1 outweighs D2."""
    distances = extent * np.exp2(np.arange(-300.0, 0))
    distances = distances[distances > 1e4 * abs(np.spacing(place))]
    rate = 0.0
    for side in (-1, 1):
        drift, diffusion = problem.at(place + side * distances, problem.start)
        rates = -side * drift / distances
        held = (rates * distances**2 >= diffusion / 4) & (diffusion >= 0) & np.isfinite(rates)
        if held.any():
            rate = max(rate, float(rates[np.argmax(held)]))
    return rate


def ends_at_natural_edge(problem: BackwardProblem, reach: Reach) -> bool:
    """Whether the process could rest at the edge but never gets there, and may come back from near.

    Zero is such an edge for logistic growth with noise proportional to x. On a mesh a trickle of
    paths would get there, and over a long lag that would drain all the rest.
    """
    edge = reach.edge.position
    if not reach.edge.closed or not problem.rests(np.array([edge])).all():
        return False
    gap = max(1e-30 * abs(float(reach.points[0]) - edge), 1e-60, 1e6 * abs(np.spacing(edge)))
    gaps = gap * np.array([1.0, 2.0**POINTS_PER_OCTAVE])
    outward, diffusion = problem.envelope(edge - reach.side * gaps, reach.side)
    power = np.log2(diffusion[1] / diffusion[0]) / POINTS_PER_OCTAVE
    may_return = outward[0] * gap < _STRONG_ATTRACTION * diffusion[0]
    return bool(may_return and not power < SQUARE_LIKE)


def mesh_for_wells(
    mesh: ElementMesh,
    problem: BackwardProblem,
    degree: int,
    height: float,
    weighted: Sequence[Reach],
) -> ElementMesh:
    """Refine until the mesh resolves each well, and each barrier lower than `height`.

    A higher barrier is not crossed within the lag, and only needs to be as high on the mesh.
    Along the `weighted` reaches, the tails of a well count for as long as what is averaged grows.
    """
    absorbing = np.array(mesh.closed) & problem.rests(mesh.breaks[[0, -1]])
    for _ in range(_MOST_WELL_SPLITS):
        nodes = mesh.nodes(degree)
        middles = (nodes[:, 1:] + nodes[:, :-1]) / 2
        drift, diffusion = problem.at(middles, problem.start)
        rises = np.nan_to_num(np.where(diffusion > 0, -drift / diffusion * np.diff(nodes), 0))
        rises = rises.clip(-_LARGEST_RISE, _LARGEST_RISE)
        gains = sum((reach.gain_at(middles) for reach in weighted), np.zeros(middles.shape))
        allowed = _allowed_rises(rises.ravel(), gains.ravel(), height, absorbing.tolist())
        allowed = allowed.reshape(rises.shape)
        # The density also has the factor 1/D2.
        variation = np.nan_to_num(np.ptp(np.log(diffusion), axis=1), posinf=0)
        excess = (np.abs(rises).sum(axis=1) + 3 * variation) / allowed.min(axis=1)
        marked = excess > 1
        for end, inward in ((0, 1), (-1, -1)):
            if mesh.closed[end]:
                marked[end] = absorbing[end] and _hides_barrier(-inward * rises[end, ::inward])
        finer = mesh.split(marked)
        if len(finer) == len(mesh) or len(mesh) > MOST_ELEMENTS:
            break
        mesh = finer
    return mesh


def _hides_barrier(falls: Array) -> bool:
    """Whether the element at an absorbing edge misses part of the barrier before that edge.

    `falls` are those of the potential between its nodes, from the edge inwards.
    """
    singular = falls[0] > _SINGULAR_RATIO * falls[-1]
    return bool(falls.sum() > (_SINGULAR_RISE if singular else _RESOLVED_RISE))


def _allowed_rises(rises: Array, gains: Array, height: float, absorbing: list[bool]) -> Array:
    """How much the potential may change over an element that holds each of these intervals."""
    slope = np.append(0, np.cumsum((rises[1:] > 0) != (rises[:-1] > 0)))  # monotone stretches
    sizes = np.abs(rises)
    totals = np.bincount(slope, sizes)
    climbed = np.cumsum(sizes) - (np.cumsum(totals) - totals)[slope]
    above_well = np.where(rises > 0, climbed - sizes, totals[slope] - climbed) - gains
    barriers = _UNRESOLVED_RISE * totals / height
    for end, absorbs in zip((0, -1), absorbing, strict=True):
        if not absorbs:
            barriers[end] = np.inf
    return np.asarray(np.maximum(_RESOLVED_RISE, np.minimum(above_well, barriers[slope])))
