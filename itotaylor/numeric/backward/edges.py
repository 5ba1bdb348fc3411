"""Where the state space ends.

From a point we walk outwards in geometric steps. The state space ends at the first place where
the coefficients are undefined, D2 is negative, the drift has a pole, or D2 is zero and the drift
does not carry the process across.

An edge is closed if the SDE itself keeps the process inside: D2 vanishes and the drift does not
point outwards, or the drift repels at least like D2/distance. The backward equation then needs no
boundary condition. At any other edge the SDE does not say what happens next.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import ConvergenceError
from itotaylor.numeric.backward.problem import Array, Problem

_NEAREST, _FARTHEST = 1e-60, 1e100
_STEPS_PER_OCTAVE = 12
_MOST_EXTREMA = 64


@dataclass(frozen=True)
class Edge:
    """One end of the state space. Its position may be infinite."""

    position: float
    closed: bool = False


def walk(origin: float, side: int, end: float) -> Array:
    """Points from `origin` towards `end`, exclusive, crowded near both and near zero."""
    octaves = np.arange(np.log2(_NEAREST), np.log2(_FARTHEST), 1 / _STEPS_PER_OCTAVE)
    steps = np.exp2(octaves)
    parts = [np.array([origin, 0.0]), origin + side * steps[steps > 16 * _ulp(origin)]]
    for target in {0.0, end}:
        if np.isfinite(target) and side * (target - origin) > 0:
            gap = abs(target - origin)
            near = steps[(steps < gap / 2) & (steps > max(16 * _ulp(target), 1e-30 * gap))]
            parts += [target - side * near, target + side * near]
    ordered = np.unique(side * np.concatenate(parts))
    return np.asarray(side * ordered[(ordered >= side * origin) & (ordered < side * end)])


def find_edge(problem: Problem, origin: float, side: int, limit: float) -> Edge:
    """The first edge from `origin` towards `side`, at `limit` at the latest."""
    points = walk(origin, side, limit)
    if np.isfinite(limit):
        points = np.append(points, limit)
    outward, diffusion = problem.envelope(points, side)
    blocked = _blocks(outward, diffusion)
    # A point where the coefficients are singular may still be left in this direction.
    if len(points) > 1 and np.isnan(outward[0]) and outward[1] > 0:
        blocked[0] = False
    free = int(np.argmax(blocked)) if blocked.any() else len(points)
    position = hidden_edge(problem, points[:free], side)
    if position is None:
        _refuse_explosion(points[:free], outward[:free], diffusion[:free], side, limit)
        if free == len(points):
            position = limit
        elif free == 0 or points[free] == 0:
            position = float(points[free])
        else:
            position = _bisect(problem, float(points[free - 1]), float(points[free]), side)
    if not np.isfinite(position):
        return Edge(position)
    return Edge(position, is_closed(problem, position, side, abs(position - origin)))


def is_closed(problem: Problem, position: float, side: int, length: float) -> bool:
    """Whether the SDE keeps the process from passing `position` towards `side`."""
    gaps = max(64 * _ulp(position), 1e-30 * length, _NEAREST) * np.array([1.0, 1000.0])
    outward, diffusion = problem.envelope(position - side * gaps, side)
    if abs(outward[0]) > 2 * abs(outward[1]) and outward[0] < 0:
        repulsion = -outward * gaps / diffusion
        if repulsion[0] >= 0.9 * repulsion[1]:
            return True
    return bool(diffusion[0] <= diffusion[1] / 2 and outward[0] <= max(outward[1], 0) / 2)


def hidden_edge(problem: Problem, points: Array, side: int) -> float | None:
    """The first double zero of D2 that holds the process, or pole of D1, between the points."""
    if len(points) < 3:
        return None
    outward, diffusion = problem.envelope(points, side)
    found = find_poles(problem, points, side)
    around, lowest = _minima(lambda x: problem.envelope(x, side)[1], points, diffusion)
    for index, place in zip(around, lowest, strict=True):
        push, noise = problem.envelope(place + 8 * _ulp(place) * np.array([-1.0, 0, 1]), side)
        vanishes = not noise[1] > noise.max() / 2
        crosses = push[1] > 1e-6 * np.abs(outward[index - 1 : index + 2]).max()
        if vanishes and not crosses:
            found.append(float(place))
    return min(found, key=lambda place: side * place, default=None)


def find_poles(problem: Problem, points: Array, side: int) -> list[float]:
    """The places between the points where the drift is unbounded."""

    def depth(x: Array) -> Array:
        return -np.abs(problem.envelope(x, side)[0])

    depths = depth(points)
    poles = []
    for index, place in zip(*_minima(depth, points, depths), strict=True):
        left, peak, right = -depth(place + 64 * _ulp(place) * np.array([-1.0, 0, 1]))
        if not peak <= max(2 * min(left, right), -100 * depths[index]):
            poles.append(float(place))
    return poles


def _minima(
    function: Callable[[Array], Array], points: Array, values: Array
) -> tuple[NDArray[np.intp], Array]:
    """The first local minima among the values: their indices, and their places to the last bit."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    dips = (here <= before) & (here <= after)
    dips &= np.maximum(before, after) - here > 1e-6 * np.abs(here)
    dips &= np.abs(points[2:] - points[:-2]) > 1e4 * np.abs(np.spacing(points[1:-1]))
    indices = np.flatnonzero(dips)[:_MOST_EXTREMA] + 1
    if not len(indices):
        return indices, np.empty(0)
    rows = np.arange(len(indices))
    low, high = points[indices - 1], points[indices + 1]
    for _ in range(12):
        grid = np.linspace(low, high, 65, axis=1)
        best = np.argmin(function(grid), axis=1)  # a NaN wins, as it should
        low, high = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, 64)]
    return indices, grid[rows, best]


def _blocks(outward: Array, diffusion: Array) -> NDArray[np.bool_]:
    return np.asarray(np.isnan(outward) | ((diffusion == 0) & (outward <= 0)))


def _bisect(problem: Problem, inside: float, outside: float, side: int) -> float:
    """The last point at which the model is defined, on the way to a blocked one."""
    for _ in range(11):
        grid = np.linspace(inside, outside, 65)
        first = 1 + int(np.argmax(_blocks(*problem.envelope(grid[1:], side))))
        inside, outside = float(grid[first - 1]), float(grid[first])
    return inside if np.isnan(problem.envelope(np.array([outside]), side)[0][0]) else outside


def _refuse_explosion(
    points: Array, outward: Array, diffusion: Array, side: int, limit: float
) -> None:
    """Feller's test, on the power laws at the far end of a walk."""
    if np.isfinite(limit) or len(points) <= _STEPS_PER_OCTAVE:
        return
    near, far = -1 - _STEPS_PER_OCTAVE, -1
    distance = np.abs(points - points[0])
    overflows = max(outward[far], diffusion[far]) > 1e250
    if not (distance[far] > _FARTHEST / 2 or overflows) or not (outward[near:] > 0).all():
        return
    power = np.log(outward[far] / outward[near]) / np.log(distance[far] / distance[near])
    if power > 1.02 and outward[far] / diffusion[far] * distance[far] > 1 + 1e-9:
        raise ConvergenceError(
            f"The model explodes: its drift grows faster than linearly and carries the process "
            f"to {'+' if side > 0 else '−'}∞ in a finite time, so its moments do not exist."
        )


def _ulp(x: float) -> float:
    return abs(float(np.spacing(x)))
