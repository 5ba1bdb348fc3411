"""D̃k at a finite lag for any smooth model with one state, from the backward equation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from itotaylor.derive.operators import require_model
from itotaylor.derive.result import read_k
from itotaylor.errors import InputError, ModelError
from itotaylor.model.sde import SDE
from itotaylor.model.values import real_number
from itotaylor.numeric.arguments import interval, real_array, require_lags
from itotaylor.numeric.backward.solver import solve_backward
from itotaylor.numeric.coefficients import bound_formula, parameter_values


class NumericResult(NamedTuple):
    """Values, and an estimate of the absolute error of each."""

    value: Any
    error: Any


def km_numeric(
    sde: SDE,
    k: Any,
    x: Any,
    tau: Any,
    params: Mapping[Any, Any] | None = None,
    *,
    domain: Any = None,
    tolerance: float = 1e-9,
) -> NumericResult:
    """D̃k(x, τ) by solving the backward Kolmogorov equation. x and τ broadcast.

    The solver finds the state space itself, unless `domain` gives its ends, and refines until
    the relative error is about `tolerance`. Where it cannot, it raises ConvergenceError. If the
    model depends on the time, `params` also holds the time of the start.

    >>> well = SDE(drift="a*x - c*x^3", diffusion="b0")
    >>> round(float(km_numeric(well, 1, 0.5, 0.5, {"a": 1, "c": 1, "b0": 0.5}).value), 9)
    0.063197247
    """
    require_model(sde)
    if sde.dimension > 1 or sde.jumps:
        raise ModelError(
            "km_numeric needs one state and no jumps. Use km_exact, km_series or simulate."
        )
    start = 0.0
    if sde.time_dependent:
        params = {str(key): value for key, value in (params or {}).items()}
        if sde.time.name not in params:
            raise InputError(f"No value is given for {sde.time}, the time of the start.")
        start = real_number(params.pop(sde.time.name), sde.time.name)
    values, ks = parameter_values(sde, params), read_k(sde, k)
    drift, diffusion = (bound_formula(sde, f, values) for f in (sde.drift[0], sde.diffusion[0][0]))
    points, lags = real_array(x, sde.states[0].name), real_array(tau, sde.lag.name)
    require_lags(lags, sde.lag.name)
    try:
        points, lags = np.broadcast_arrays(points, lags)
    except ValueError:
        raise InputError(f"The shapes {points.shape} and {lags.shape} do not broadcast.") from None
    value, error = np.empty(points.shape), np.empty(points.shape)
    for lag in np.unique(lags):
        chosen = lags == lag
        (value[chosen],), (error[chosen],) = solve_backward(
            drift,
            diffusion,
            ks,
            points[chosen],
            float(lag),
            domain=None if domain is None else interval(domain, "The domain"),
            tolerance=tolerance,
            start=start,
            time_dependent=sde.time_dependent,
        )
    return NumericResult(value[()], error[()])
