"""The backward-equation solver of `itotaylor.runtime.backward`, with its arguments checked."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from itotaylor.errors import InputError, quoted
from itotaylor.limits import whole_number
from itotaylor.model.values import real_number
from itotaylor.numeric.arguments import checked_tolerance, interval, real_array, real_lag
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.problem import BackwardProblem, Coefficient
from itotaylor.runtime.backward.solution import CheckedSolution
from itotaylor.runtime.backward.solver import backward_moments, backward_solution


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
    return backward_moments(
        drift,
        diffusion,
        [whole_number(k, "k", 1) for k in ks],
        _points(x),
        real_lag(tau, zero=True),
        domain=_domain(domain),
        tolerance=checked_tolerance(tolerance),
        start=real_number(start, "start"),
        time_dependent=time_dependent,
    )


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
    start = real_number(start, "start")
    problem = BackwardProblem(drift, diffusion, real_lag(tau, zero=True), start, time_dependent)
    max_k = whole_number(max_k, "k", 1)
    return backward_solution(
        problem, max_k, _points(x), _domain(domain), checked_tolerance(tolerance)
    )


def _points(x: ArrayLike) -> Array:
    points = real_array(x, "x")
    if points.ndim != 1:
        raise InputError(f"x must be a 1-D array of real numbers; got {quoted(x)}.")
    return points


def _domain(domain: tuple[float, float] | None) -> tuple[float, float]:
    return (-np.inf, np.inf) if domain is None else interval(domain, "The domain")
