"""Conditional moments and means of any smooth 1-D diffusion, with an error estimate.

Method. E[f(X(t+τ)) | x] obeys the backward Kolmogorov equation. Space is cut into elements with
polynomials of degree 13, and the lag into steps of an implicit method of order 11. The solver finds
where the state space ends, cuts it where the process is too unlikely to go, and refines elements
and steps as needed. It then solves again with degree 17, twice the steps and a wider domain, and
hands out that result. The error estimate comes from the difference of the two, and from a third
solve with deliberate rounding errors. The work is counted, and bounded.

Accuracy. `tolerance` is relative to the moment, and for a mean to E|f|. Odd moments change sign, so
for them it is relative to |M_k| plus at most M_{k−1} sqrt(M_2). A value below 1e-8 of the median
over the points may get only the absolute accuracy of one that size. Where the refinement stops
short of the tolerance, a result within 100 times the tolerance is still returned, with its error.
The estimate is not a proof.

Boundaries. Where D2 vanishes and the drift does not point outwards, the answer is that of the
solution which stays inside and obeys the SDE as written: CIR leaves 0 at once, even if the Feller
condition fails, and a process without drift there stays. A drift like c/x with c > 0 reflects.
Any other end of the model or of `domain` must be out of reach within the lag.

Limits.

- A model that explodes is refused, at any lag above 0.
- If D2 grows faster than x², higher moments may be infinite at every lag: for CKLS with g > 1,
  those with k ≥ 2g − 1. They are refused. But if the chance of such an excursion within the lag is
  far below the tolerance, the result is the moment without these paths. The same holds for paths
  to a place where f is undefined.
- A lag of any length is answered where the process settles. It is refused where the paths that
  matter spread over more than about a hundred decades, as they do for logistic growth on the verge
  of extinction, or over more wells than a mesh can hold, as in a periodic potential.
- The coefficients and f are only sampled. A spike narrower than about 1/4000 of the range of x, or
  a few percent of its distance from that range, or a pulse shorter than about τ/50, can go unseen.
"""

from collections.abc import Iterator, Sequence
from math import factorial

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, UndefinedMomentError
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.edges import find_edge, find_poles, is_closed_edge, outward_points
from itotaylor.runtime.backward.problem import (
    MACHINE_EPSILON,
    BackwardProblem,
    Coefficient,
    StateFunction,
    is_diffusion,
)
from itotaylor.runtime.backward.quantities import BackwardQuantity, MeanQuantity, MomentQuantity
from itotaylor.runtime.backward.refine import ELEMENT_DEGREE
from itotaylor.runtime.backward.solution import CheckedSolution, Discretisation, checked_orders
from itotaylor.runtime.backward.strategy import solve_quantity


def backward_moments(
    drift: Coefficient,
    diffusion: Coefficient,
    ks: Sequence[int],
    x: Array,
    tau: float,
    *,
    domain: tuple[float, float] = (-np.inf, np.inf),
    tolerance: float = 1e-9,
    start: float = 0.0,
    time_dependent: bool = False,
) -> tuple[Array, Array]:
    """D̃k(x, τ) = E[(X(start + τ) − x)^k | x] / (k! τ) and its absolute error, by (k, point).

    `drift(x, t)` is D1 and `diffusion(x, t)` is D2. Unless `time_dependent` is set, they are only
    called with t = `start`. x is a 1-D array of finite points. τ = 0 gives the limit.

    UndefinedMomentError means that a moment does not exist, and any other ConvergenceError that
    it could not be computed.
    """
    problem = BackwardProblem(drift, diffusion, tau, start, time_dependent)
    orders, x = checked_orders(ks), np.asarray(x, dtype=np.float64)
    values, errors = _values_at_points(MomentQuantity(problem, orders), x, domain, tolerance)
    if tau == 0:
        limits = dict(enumerate(problem.at(x, start), start=1))
        values = np.array([limits.get(k, np.zeros(len(x))) for k in orders])
        return values, 4 * MACHINE_EPSILON * np.abs(values)
    divisors = np.array([[float(factorial(k))] for k in orders])
    return values / divisors / tau, errors / divisors / tau


def backward_central(
    drift: Coefficient,
    diffusion: Coefficient,
    k: int,
    x: Array,
    tau: float,
    *,
    domain: tuple[float, float] = (-np.inf, np.inf),
    tolerance: float = 1e-9,
    start: float = 0.0,
    time_dependent: bool = False,
) -> tuple[Array, Array]:
    """E[(X − E X)^k | x] at the time start + τ, and its absolute error, by point.

    The arguments and the refusals are those of `backward_moments`.
    """
    problem = BackwardProblem(drift, diffusion, tau, start, time_dependent)
    quantity = MomentQuantity(problem, checked_orders([k]), central=k != 1)
    values, errors = _values_at_points(quantity, np.asarray(x, dtype=np.float64), domain, tolerance)
    if k == 1:  # zero, now that the mean is known to exist
        values[:] = errors[:] = 0
    return values[0], errors[0]


def backward_mean(
    drift: Coefficient,
    diffusion: Coefficient,
    f: StateFunction,
    x: Array,
    tau: float,
    *,
    domain: tuple[float, float] = (-np.inf, np.inf),
    tolerance: float = 1e-9,
    start: float = 0.0,
    time_dependent: bool = False,
) -> tuple[Array, Array]:
    """E[f(X(start + τ)) | x] and its absolute error, by point. f acts on a 1-D array.

    The other arguments and the refusals are those of `backward_moments`.
    """

    problem = BackwardProblem(drift, diffusion, tau, start, time_dependent)
    x = np.asarray(x, dtype=np.float64)
    at_start = _function_values(f, x)
    if not np.isfinite(at_start).all():
        place = float(x[~np.isfinite(at_start)][0])
        raise UndefinedMomentError(f"The function is not finite at the start, x = {place!r}.")
    quantity = MeanQuantity(problem, lambda y: _continued_values(f, y))
    (values,), (errors,) = _values_at_points(quantity, x, domain, tolerance)
    still = problem.rests(x) | (tau == 0)
    values[still], errors[still] = at_start[still], 4 * MACHINE_EPSILON * np.abs(at_start[still])
    return values, errors


def backward_solution(
    problem: BackwardProblem, max_k: int, x: Array, domain: tuple[float, float], tolerance: float
) -> CheckedSolution:
    """The moments up to `max_k` at every point from the least x to the greatest."""
    (max_k,) = checked_orders([max_k])
    if problem.tau == 0:
        raise InputError("tau must be positive to choose a discretisation, but is 0.")
    _check_within_domain(x, domain)
    if problem.rests(x).all():
        raise InputError("x must hold a point at which the drift or the diffusion is not zero.")
    with np.errstate(all="ignore"):
        _check_one_interval(problem, x, domain)
        quantity = MomentQuantity(problem, list(range(1, max_k + 1)))
        form, found = solve_quantity(quantity, x, domain, tolerance)
    assert isinstance(form, MomentQuantity)
    discretisation = Discretisation(
        found.mesh,
        ELEMENT_DEGREE,
        found.steps,
        max_k,
        problem.tau,
        problem.start,
        problem.time_dependent,
        form.centres,
    )
    kept = slice(max_k + 1)
    return CheckedSolution(discretisation, found.fine_mesh, found.values[kept], found.bounds[kept])


def _function_values(f: StateFunction, x: Array) -> Array:
    values = np.empty(x.size)
    with np.errstate(all="ignore"):
        values[:] = f(x.ravel())
    return values.reshape(x.shape)


def _continued_values(f: StateFunction, x: Array) -> Array:
    """f, with its limit where the formula gives 0/0, as sin(x)/x does."""
    values = _function_values(f, x)
    holes = np.isnan(values)
    if holes.any():
        gaps = np.maximum(4 * np.abs(np.spacing(x[holes])), 1e-70)
        below, above = (_function_values(f, x[holes] + side * gaps) for side in (-1, 1))
        values[holes] = np.where(np.abs(above - below) <= 1e-12 * np.abs(above), above, np.nan)
    return values


def _values_at_points(
    quantity: BackwardQuantity, x: Array, domain: tuple[float, float], tolerance: float
) -> tuple[Array, Array]:
    """The wanted rows and their errors, by (row, point); zero where the process does not move."""
    problem, rows = quantity.problem, quantity.wanted
    values, errors = np.zeros((2, len(rows), len(x)))
    _check_within_domain(x, domain)
    if problem.tau == 0:
        _refuse_undefined_start(x[~is_diffusion(*problem.at(x, problem.start))])
        return values, errors
    moving = ~problem.rests(x)
    if not moving.any():
        return values, errors
    with np.errstate(all="ignore"):
        _check_one_interval(problem, x, domain)
        for group in _groups_between_edges(problem, x, moving):
            points = x[group]
            found = solve_quantity(quantity, points, domain, tolerance)[1]
            values[:, group] = found.fine_mesh.interpolate(found.values[rows], points)
            errors[:, group] = found.bounds[rows][:, found.fine_mesh.locate(points)]
    return values, errors


def _groups_between_edges(
    problem: BackwardProblem, x: Array, chosen: NDArray[np.bool_]
) -> Iterator[NDArray[np.bool_]]:
    """The chosen points, in groups that no edge divides, as 0 does if D1 and D2 vanish there."""
    while chosen.any():
        low, high = float(x[chosen].min()), float(x[chosen].max())
        if low < high:
            edge = find_edge(problem, low, 1, high)
            high = edge.position if edge.closed and edge.position > low else high
        yield chosen & (x <= high)
        chosen = chosen & (x > high)


def _check_within_domain(x: Array, domain: tuple[float, float]) -> None:
    if not np.isfinite(x).all():
        raise InputError(f"x must be finite, but holds {x[~np.isfinite(x)][0]}.")
    low, high = domain
    outside = x[(x < low) | (x > high)]
    if len(outside):
        raise InputError(
            f"x = {float(outside[0])!r} is outside the domain from {low!r} to {high!r}."
        )


def _check_one_interval(problem: BackwardProblem, x: Array, domain: tuple[float, float]) -> None:
    """Refuse points that do not lie in one interval on which the model is defined."""
    low, high = float(x.min()), float(x.max())
    outside = x[~is_diffusion(*problem.at(x, problem.start))]
    # The process may start on a closed edge at which the formulas are singular.
    for end, side, limit in ((low, -1, domain[0]), (high, 1, domain[1])):
        beyond = np.array([end + side * max(1e-60, 64 * abs(np.spacing(end)))])
        one_sided = low < high or end == limit or np.isnan(problem.envelope(beyond, side)[0][0])
        if end in outside and one_sided and is_closed_edge(problem, end, side, high - low):
            outside = outside[outside != end]
    _refuse_undefined_start(outside)
    between = np.union1d(np.linspace(low, high, 2048), outward_points(low, 1, high))
    between = between[(between > low) & (between < high)]
    gaps = [*between[~is_diffusion(*problem.at(between, problem.start))]]
    if gaps := gaps or find_poles(lambda y: problem.envelope(y, 1)[0], between):
        raise InputError(
            f"The points x lie on both sides of x = {gaps[0]:.6g}, where the model is not "
            "defined. Ask for each side separately."
        )


def _refuse_undefined_start(outside: Array) -> None:
    if len(outside):
        raise InputError(
            f"x = {float(outside[0])!r} is outside the domain of the model: the drift or the "
            "diffusion is not finite there, or the diffusion is negative."
        )
