"""What the far paths add to a moment or a mean, and whether that is finite.

Each function weighs the decay of the probability along a `Reach` with the growth of what is
averaged. A quantity is called infinite only on the evidence of the power laws at the far end.
"""

from dataclasses import replace

import numpy as np

from itotaylor.errors import ConvergenceError, UndefinedMomentError
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.edges import POINTS_PER_OCTAVE, StateEdge, find_poles
from itotaylor.runtime.backward.problem import BackwardProblem, StateFunction
from itotaylor.runtime.backward.reach import LARGEST_ACTION, SQUARE_LIKE, Reach

_POWER_ROUNDING = 1e-10  # of an exponent that is measured at the far end
_POWER_MARGIN = 0.05  # an excess in an exponent that no logarithmic factor explains
_ACTION_MARGIN = 1.1  # the action may be too low by this factor
_NEAR_OVERFLOW = 1e150
_HIGHEST_ORDER = 20.0  # stands for any faster growth, as that of exp(exp(x))


def tail_index(problem: BackwardProblem, reach: Reach) -> float:
    """The least power of X whose mean is infinite at every lag, if there is one.

    Where D2 outgrows x², the process gets arbitrarily far in a finite time, and its density there
    is that of the speed measure, exp(∫ D1/D2) / D2 (Karlin and Taylor, A Second Course in
    Stochastic Processes, chapter 15).
    """
    if np.isfinite(reach.edge.position):
        return np.inf
    ends = [-1 - POINTS_PER_OCTAVE, -1]
    distance = reach.distances[ends]
    outward, diffusion = problem.envelope(reach.points[ends], reach.side)
    power = np.log(diffusion[1] / diffusion[0]) / np.log(distance[1] / distance[0])
    if problem.time_dependent or not power > 2 + _POWER_MARGIN:
        return np.inf
    return float(power - 1 - outward[1] / diffusion[1] * distance[1])


def weigh_moments(problem: BackwardProblem, reach: Reach, k: int, level: float) -> Reach:
    """The reach for the moment of order k, of which exp(−level) may be neglected."""
    if len(reach.points) == 1:
        return reach
    decay = reach.decay - k * np.log1p(reach.distances / reach.spread)
    index = tail_index(problem, reach)
    if k < index - _POWER_ROUNDING:
        return replace(reach, decay=_least_beyond(decay))
    # The moment is infinite, but perhaps only through paths that no one will ever see.
    reach = replace(reach, decay=decay)
    if not reach.fades(level):
        raise UndefinedMomentError(
            f"The moments of order {max(1, int(np.ceil(index - _POWER_ROUNDING)))} and above are "
            "infinite: the diffusion grows faster than x², and the density falls only like "
            f"1/|x|^{index + 1:.4g}."
        )
    return reach


def weigh_function(problem: BackwardProblem, reach: Reach, f: StateFunction, level: float) -> Reach:
    """The reach for the mean of f, of which exp(−level) of E|f| may be neglected."""
    if len(reach.points) == 1:
        return reach
    singular = _first_singularity(reach, f)
    if singular is not None:
        return _before_singularity(reach, f, singular, level)
    logs = np.log(np.abs(f(reach.points)))
    if np.isinf(reach.edge.position):
        return _towards_infinity(problem, reach, logs, level)
    if reach.edge.closed and not np.isfinite(f(np.array([reach.edge.position]))).all():
        return _towards_singular_edge(problem, reach, logs, level)
    return replace(reach, decay=_weighted_decay(reach.decay, logs))


def _least_beyond(decay: Array) -> Array:
    return np.asarray(np.fmin.accumulate(decay[::-1])[::-1])


def _weighted_decay(decay: Array, logs: Array) -> Array:
    """The decay of |f| times the probability, from its peak. `logs` is log |f|."""
    # A function that vanishes in doubles still needs a domain.
    weighted = decay - np.fmax(logs, np.log(np.finfo(float).tiny))
    return np.fmin(decay, _least_beyond(weighted - weighted.min()))


def _first_singularity(reach: Reach, f: StateFunction) -> float | None:
    """The first place on the way where f is undefined or has a pole. Overflow is neither."""
    values = f(reach.points)
    broken = ~np.isfinite(values)
    count = int(np.argmax(broken)) if broken.any() else len(values)
    # Far beyond any reach, an oscillation is sampled too coarsely to tell it from poles.
    seen = min(count, int(np.searchsorted(reach.action, -np.log(np.finfo(float).tiny))) + 2)
    places = find_poles(f, reach.points[:seen])
    if count < len(values):
        overflows = count > 0 and abs(values[count - 1]) > _NEAR_OVERFLOW
        if np.isfinite(values[count:]).any() or not overflows:
            places.append(float(reach.points[count]))
    return min(places, key=lambda place: reach.side * place, default=None)


def _before_singularity(reach: Reach, f: StateFunction, place: float, level: float) -> Reach:
    """The reach up to a singularity of f, if the process is too unlikely to get there."""
    count = int(np.searchsorted(reach.side * reach.points, reach.side * place))
    points, distance = reach.points[:count], abs(place - float(reach.points[0]))
    if count > 2:
        # The growth of f next to the singularity is part of what is neglected.
        logs = np.log(np.abs(f(points)))
        logs[np.abs(points - place) < distance / 100] = -np.inf
        reach = replace(
            reach,
            edge=StateEdge(place),
            points=points,
            action=reach.action[:count],
            decay=_weighted_decay(reach.decay[:count], logs),
            delays=reach.delays[: count - 1],
            margin=min(reach.margin, distance / 2),
        )
        if reach.fades(level):
            return reach
    raise _singular_within_reach(place)


def _singular_within_reach(place: float) -> UndefinedMomentError:
    return UndefinedMomentError(
        f"The function is undefined or infinite near x = {0.0 if abs(place) < 1e-29 else place:.6g}"
        ", where the process can go within the lag."
    )


def _towards_singular_edge(
    problem: BackwardProblem, reach: Reach, logs: Array, level: float
) -> Reach:
    """The reach towards a closed edge at which f is not finite, as log x is at 0."""
    gaps = np.abs(reach.points - reach.edge.position)
    outward, diffusion = problem.envelope(reach.points, reach.side)
    near, far = -1, max(-1 - 4 * POINTS_PER_OCTAVE, -len(gaps))
    span = np.log(gaps[far] / gaps[near])
    power = np.log(diffusion[far] / diffusion[near]) / span
    repulsion = -outward[near] * gaps[near] / diffusion[near]
    decay, infinite = reach.decay, power < SQUARE_LIKE
    if repulsion > _POWER_ROUNDING:
        # The process does not stay at the edge, and has the density of the speed measure there.
        rate = diffusion * problem.tau / gaps**2
        decay = decay + np.log(np.fmax(1, rate / max(1, rate[0]))) / 2
        growth = (logs[near] - logs[far]) / span
        infinite &= growth > max(repulsion + 1 - power - _POWER_ROUNDING, _POWER_MARGIN)
    reach = replace(reach, decay=_weighted_decay(decay, logs), avoids_edge=True)
    if reach.fades(level):
        return reach
    if infinite:
        raise _singular_within_reach(reach.edge.position)
    raise ConvergenceError(
        f"The process comes too near x = {reach.edge.position:.6g}, where the function is not "
        "finite, for its mean to be computed."
    )


def _towards_infinity(problem: BackwardProblem, reach: Reach, logs: Array, level: float) -> Reach:
    """The reach towards an infinite edge. Past its overflow, the growth of f is extrapolated."""
    last = int(np.flatnonzero(logs < np.inf)[-1])
    logs, slope, order = _extrapolated_growth(reach.distances, logs, last)
    end = min(int(np.searchsorted(reach.action, LARGEST_ACTION)), len(logs) - 1)
    infinite = slope > tail_index(problem, reach) - _POWER_ROUNDING
    if order > 0 and end > last:
        ends = [end - POINTS_PER_OCTAVE, end]
        action_order = np.ptp(np.log(reach.action[ends])) / np.ptp(np.log(reach.distances[ends]))
        outgrows = logs[end] > _ACTION_MARGIN * reach.action[end]
        infinite |= order > action_order + (-_POWER_MARGIN if outgrows else _POWER_MARGIN)
    if infinite:
        raise UndefinedMomentError(
            "The mean is infinite: the function grows faster than the density falls towards "
            f"{'+' if reach.side > 0 else '−'}∞."
        )
    logs[end + 1 :] = -np.inf
    decay = _weighted_decay(reach.decay, np.minimum(logs, np.finfo(float).max))
    decay[end:] = decay[end]
    reach = replace(reach, decay=decay)
    if not reach.fades(level) or decay[min(last, end)] < level:
        raise ConvergenceError(
            "The mean depends on paths so far out that the function or the state overflows."
        )
    return reach


def _extrapolated_growth(distances: Array, logs: Array, last: int) -> tuple[Array, float, float]:
    """log |f| continued past the index `last`, the power of x that f has there, and its order.

    The order is p if log |f| grows like x^p, and 0 if f grows like a power.
    """
    marks = np.maximum(last - np.arange(POINTS_PER_OCTAVE // 2, -1, -1), 1)
    x, envelope = distances[marks], np.fmax.accumulate(logs)[marks]
    powers = np.diff(envelope) / np.diff(np.log(x))
    slope, beyond = float(powers[-1]), distances[last + 1 :]
    faster = powers[-1] > powers[0] * (x[-2] / x[0]) ** (2 * _POWER_MARGIN)
    if not (faster and envelope[-1] > np.log(_NEAR_OVERFLOW)):
        return np.append(logs[: last + 1], envelope[-1] + slope * np.log(beyond / x[-1])), slope, 0
    # For g = A (x − c)^p, g/g' is (x − c)/p.
    lengths = envelope / np.gradient(envelope, x, edge_order=2)
    order = float((x[-2] - x[1]) / (lengths[-2] - lengths[1]))
    if not 0 < order < _HIGHEST_ORDER:
        order = _HIGHEST_ORDER
    continued = envelope[-2] * (1 + (beyond - x[-2]) / (order * lengths[-2])) ** order
    return np.append(logs[: last + 1], continued), slope, order
