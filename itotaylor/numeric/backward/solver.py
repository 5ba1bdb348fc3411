"""D̃k(x, τ) of any smooth 1-D diffusion, with an error estimate.

Method. The moments of the increment, M_k = E[(X(t+τ) − x)^k | x], obey a triangular system of
backward Kolmogorov equations. Solving for them, rather than for raw moments, keeps the relative
accuracy at tiny lags. Space is cut into elements with polynomials of degree 12, and the lag into
steps of an implicit method of order 11. The solver finds where the state space ends, cuts it where
the process is too unlikely to go, and refines elements and steps as needed. It then solves again
with degree 16, twice the steps and a wider domain, and hands out that result. The error estimate
comes from the difference of the two, and from a third solve with deliberate rounding errors.

Accuracy. `tolerance` is relative to |D̃k|. Odd moments change sign, so for them it is relative to
|M_k| plus at most M_{k−1} sqrt(M_2). A value below 1e-8 of the median over the points may get only
the absolute accuracy of one that size. Where rounding stops the refinement short of the tolerance,
a result within 100 times the tolerance is still returned, with its error. The estimate is not a
proof.

Boundaries. Where D2 vanishes and the drift does not point outwards, the answer is that of the
solution which stays inside and obeys the SDE as written: CIR leaves 0 at once, even if the Feller
condition fails, and a process without drift there stays. A drift like c/x with c > 0 reflects.
Any other end of the model or of `domain` must be out of reach within the lag.

Limits.

- A model that explodes is refused, at any lag above 0.
- If D2 grows faster than x², higher moments may be infinite at every lag: for CKLS with g > 1,
  those with k ≥ 2g − 1. They are refused if that shows. If the chance of such an excursion within
  the lag is far below the tolerance, the result is the moment without these paths.
- Rounding grows with the lag. Beyond some 1e5 relaxation times, or where an unstable drift
  stretches distances by more than about e^4, expect a refusal.
- The coefficients are only sampled. A spike narrower than about 1/4000 of the range of x, or a few
  percent of its distance from that range, or a pulse shorter than about τ/50, can go unseen.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from itotaylor.errors import InputError
from itotaylor.numeric.backward.arguments import (
    checked_domain,
    checked_number,
    checked_orders,
    checked_points,
)
from itotaylor.numeric.backward.edges import find_edge, find_poles, is_closed, walk
from itotaylor.numeric.backward.problem import EPSILON, Array, Coefficient, Problem, defined
from itotaylor.numeric.backward.reach import survey
from itotaylor.numeric.backward.refine import refine
from itotaylor.numeric.backward.solution import CheckedSolution

_PROBES = 512


def solve_backward(
    drift: Coefficient,
    diffusion: Coefficient,
    ks: Sequence[int],
    x: ArrayLike,
    tau: float,
    *,
    domain: tuple[float, float] | None = None,
    tolerance: float = 1e-9,
    start: float = 0.0,
    time_dependent: bool = False,
) -> tuple[Array, Array]:
    """D̃k(x, τ) = E[(X(start + τ) − x)^k | x] / (k! τ) and its absolute error, by (k, point).

    `drift(x, t)` is D1 and `diffusion(x, t)` is D2. Unless `time_dependent` is set, they are
    only called with t = `start`. τ = 0 gives the limit.

    >>> values, errors = solve_backward(
    ...     lambda x, t: x - x**3, lambda x, t: 0.5 + 0 * x, [1, 2], [0.5], tau=0.5
    ... )
    >>> values.round(8).tolist(), bool(errors.max() < 1e-9)
    ([[0.06319725], [0.41698732]], True)
    """
    orders, points = checked_orders(ks), checked_points(x)
    problem = _problem(drift, diffusion, tau, start, time_dependent)
    tolerance = checked_number("tolerance", tolerance, 1e-13, 1e-3)
    limits = checked_domain(domain, points)
    if problem.tau == 0:
        return _limit(problem, orders, points)
    resting = problem.rests(points)
    if resting.all():
        return np.zeros((len(orders), len(points))), np.zeros((len(orders), len(points)))
    solution = _adapt(problem, orders, points, limits, tolerance)
    values, errors = solution.values(orders, points), solution.errors(orders, points)
    values[:, resting] = errors[:, resting] = 0
    return values, errors


def adapt(
    drift: Coefficient,
    diffusion: Coefficient,
    max_k: int,
    x: ArrayLike,
    tau: float,
    *,
    domain: tuple[float, float] | None = None,
    tolerance: float = 1e-9,
    start: float = 0.0,
    time_dependent: bool = False,
) -> CheckedSolution:
    """The solution for every k ≤ `max_k` from the least x to the greatest, at a lag τ > 0.

    x may be the data, or only their two extremes. The solution's `discretisation` solves again
    with other coefficients:

    >>> first = adapt(lambda x, t: -x, lambda x, t: 1 + 0 * x, 2, [-3, 3], tau=1)
    >>> other = first.discretisation.solve(lambda x, t: -1.1 * x, lambda x, t: 1 + 0 * x)
    >>> other.moments([1], [1.0]).round(8).tolist()  # exp(−1.1) − 1
    [[-0.66712892]]
    """
    (max_k,), points = checked_orders([max_k]), checked_points(x)
    problem = _problem(drift, diffusion, tau, start, time_dependent)
    tolerance = checked_number("tolerance", tolerance, 1e-13, 1e-3)
    limits = checked_domain(domain, points)
    if problem.tau == 0:
        raise InputError("tau must be positive to choose a discretisation, but is 0.")
    if problem.rests(points).all():
        raise InputError("x must hold a point at which the drift or the diffusion is not zero.")
    return _adapt(problem, list(range(1, max_k + 1)), points, limits, tolerance)


def _problem(
    drift: Coefficient, diffusion: Coefficient, tau: float, start: float, time_dependent: bool
) -> Problem:
    tau, start = checked_number("tau", tau, 0), checked_number("start", start)
    return Problem(drift, diffusion, tau, start, time_dependent)


def _limit(problem: Problem, ks: list[int], x: Array) -> tuple[Array, Array]:
    drift, diffusion = problem.at(x, problem.start)
    _refuse_outside(x[~defined(drift, diffusion)])
    values = np.array([{1: drift, 2: diffusion}.get(k, np.zeros(len(x))) for k in ks])
    return values, 4 * EPSILON * np.abs(values)


def _adapt(
    problem: Problem, ks: list[int], x: Array, limits: tuple[float, float], tolerance: float
) -> CheckedSolution:
    with np.errstate(all="ignore"):
        low, high = float(x.min()), float(x.max())
        _check_inside(problem, x, low, high, limits)
        if low < high:
            # An end at which the formulas are singular is an edge, whatever lies beyond.
            regular = defined(*problem.at(np.array([low, high]), problem.start))
            limits = (limits[0] if regular[0] else low, limits[1] if regular[1] else high)
        below, above = (
            find_edge(problem, low, -1, limits[0]),
            find_edge(problem, high, 1, limits[1]),
        )
        left = survey(problem, low, -1, below, above, max(ks))
        right = survey(problem, high, 1, above, below, max(ks))
        return refine(problem, (left, right), _probes(problem, x), ks, tolerance)


def _probes(problem: Problem, x: Array) -> Array:
    """Sorted points that stand for all of x, with those where the moments are smallest."""
    moving = x[~problem.rests(x)]
    if len(moving) > _PROBES:
        quietest = np.argpartition(problem.at(moving, problem.start)[1], 8)[:8]
        sample = moving[:: len(moving) // _PROBES]
        moving = np.concatenate([sample, moving[quietest], [moving.min(), moving.max()]])
    return np.unique(moving)


def _check_inside(
    problem: Problem, x: Array, low: float, high: float, limits: tuple[float, float]
) -> None:
    """Refuse points that do not lie in one interval on which the model is defined."""
    outside = x[~defined(*problem.at(x, problem.start))]
    # The process may start on a closed edge at which the formulas are singular.
    for end, side, limit in ((low, -1, limits[0]), (high, 1, limits[1])):
        beyond = np.array([end + side * max(1e-60, 64 * abs(np.spacing(end)))])
        one_sided = low < high or end == limit or np.isnan(problem.envelope(beyond, side)[0][0])
        if end in outside and one_sided and is_closed(problem, end, side, high - low):
            outside = outside[outside != end]
    _refuse_outside(outside)
    between = np.union1d(np.linspace(low, high, 2048), walk(low, 1, high))
    between = between[(between > low) & (between < high)]
    gaps = [*between[~defined(*problem.at(between, problem.start))]]
    if gaps := gaps or find_poles(problem, between, 1):
        raise InputError(
            f"The points x lie on both sides of x = {gaps[0]:.6g}, where the model is not "
            "defined. Ask for each side separately."
        )


def _refuse_outside(outside: Array) -> None:
    if len(outside):
        raise InputError(
            f"x = {float(outside[0])!r} is outside the domain of the model: the drift or the "
            "diffusion is not finite there, or the diffusion is negative."
        )
