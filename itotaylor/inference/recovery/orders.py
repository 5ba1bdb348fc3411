"""How far a cut series can be trusted: the order for a lag, and the lag for an order."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from itotaylor.derive.routes import read_order
from itotaylor.errors import ConvergenceError, InputError
from itotaylor.inference.recovery.inversion import Request, read_only, read_request, solve
from itotaylor.inference.recovery.problem import Problem
from itotaylor.inference.recovery.result import NoSolutionError
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.model.values import real_number
from itotaylor.runtime.arrays import Array

_HIGHEST_ORDER = 60
_FINEST_TOLERANCE = 1e-10


class _Truth:
    """The exact solution, against which those of cut series are judged."""

    def __init__(self, request: Request, tolerance: Any, only: Any) -> None:
        self.tolerance = real_number(tolerance, "the tolerance")
        if self.tolerance < _FINEST_TOLERANCE:
            raise InputError(
                f"The tolerance is a share such as 0.05, and at least {_FINEST_TOLERANCE:g}; "
                f"got {self.tolerance:g}."
            )
        self.problem = problem = request.problem(None)
        absent, every = problem.absent_parameters(), request.sde.parameters
        present = [p for p in every if p not in absent]
        self._wanted = (present or every) if only is None else read_only(request.sde, only)
        self._theta = solve(request, problem, self._wanted)
        self._values = problem.named(self._theta)

    def measured_at(self, lag: float) -> dict[Any, float]:
        forward = self.problem.forward
        values = forward(self.problem.combinations(self._theta), lag)[0] * forward.units
        return dict(zip(forward.places, values.tolist(), strict=True))

    def _effect(self, place: int, value: float) -> float:
        """By what share the true Dk change if one parameter takes another value."""

        def true(theta: Array) -> Array:
            return self.problem.forward(self.problem.combinations(theta), 0.0)[0]

        before = true(self._theta)
        after = true(np.where(np.arange(len(self._theta)) == place, value, self._theta))
        return float(np.linalg.norm(after - before) / (np.linalg.norm(before) or 1))

    def is_met(self, cut: Problem, values: Mapping[Any, float], lag: float) -> bool:
        try:
            found = cut.named(cut.solve(cut.target(values), lag))
        except NoSolutionError:
            return False
        for p in self._wanted:
            if not abs(found[p] - self._values[p]) <= self.tolerance * abs(self._values[p]):
                # A parameter that is zero has no relative error, so its effect counts instead.
                place = cut.free.index(p) if p in cut.free else None
                if place is None or not self._effect(place, 0) < 1e-9:
                    return False
                if not self._effect(place, found[p]) <= self.tolerance:
                    return False
        return True


@exclusive
def required_order(
    sde: SDE,
    measured: Mapping[Any, Any],
    tau: float = 1,
    tolerance: float = 0.05,
    *,
    unit_variance: bool = False,
    fixed: Mapping[Any, Any] | None = None,
    only: Any = None,
) -> int:
    """The lowest order at which `recover` is within `tolerance` of the exact parameters.

    The tolerance is relative. It applies to every parameter that the measured coefficients
    depend on, or to those in `only`.

    >>> required_order(SDE(drift="-a1*x", diffusion="b0"), {1: "-0.8*x"}, tau=1)
    4
    """
    request = read_request(sde, measured, tau, fixed, unit_variance)
    truth = _Truth(request, tolerance, only)
    for order in range(_HIGHEST_ORDER + 1):
        if truth.is_met(request.problem(order), request.values, request.tau):
            return order
    raise ConvergenceError(
        f"No order up to {_HIGHEST_ORDER} is within {truth.tolerance:g} of the exact parameters. "
        "Invert the closed forms instead: recover with no order."
    )


@exclusive
def largest_tau(
    sde: SDE,
    measured: Mapping[Any, Any],
    tau: float = 1,
    tolerance: float = 0.05,
    *,
    order: int,
    unit_variance: bool = False,
    fixed: Mapping[Any, Any] | None = None,
    only: Any = None,
) -> float:
    """The lag up to which this process can be sampled, for `order` to stay within `tolerance`.

    The process is the one that gives `measured` at the lag `tau`; with `tau=0` these are its true
    coefficients. The answer has six digits, and is infinite if no lag is too long.

    >>> sde = SDE(drift="-a1*x", diffusion="b0")
    >>> round(largest_tau(sde, {1: "-2*x"}, tau=0, order=1), 4)
    0.2156
    """
    request = read_request(sde, measured, tau, fixed, unit_variance)
    cut, truth = request.problem(read_order(order)), _Truth(request, tolerance, only)

    def holds(lag: float) -> bool:
        values = truth.measured_at(lag)
        return all(map(math.isfinite, values.values())) and truth.is_met(cut, values, lag)

    low, high = 0.0, 0.1 * min(truth.tolerance, 1) / cut.rate
    while holds(high):
        # Within a few relaxation times an error may come and go, so the steps are short there.
        low, high = high, high * (1.3 if 0.1 < high * cut.rate < 10 else 3)
        if high * cut.rate > 1e9:
            return math.inf
    for _ in range(60):
        if high - low < 1e-7 * high:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
