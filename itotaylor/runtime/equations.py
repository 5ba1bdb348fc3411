"""A model with one state and its quantities, as data for the solvers of the backward equation.

A formula is a tape on the arguments of the generated function: the state, the lag and the rest.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.solver import backward_central, backward_mean, backward_moments
from itotaylor.runtime.outcome import Outcome
from itotaylor.runtime.tape import Tape, run_in_doubles

# The solver may stop this many times short of its tolerance.
_SHORTFALL = 100


class Request(NamedTuple):
    """D̃k ("km"), a central moment ("central"), or the mean of the observable ("moment")."""

    kind: str
    k: int
    observable: Tape | None


def bound_tape(tape: Tape, setting: list[float], time: int) -> Callable[..., Array]:
    """The formula as a function of the state and the time. That has the place `time` in `setting`.

    Place 0 is the lag's, so it means that the time does not occur.
    """

    def formula(x: Array, t: float = 0.0) -> Array:
        others = [t if time and i == time else value for i, value in enumerate(setting)]
        return np.asarray(run_in_doubles(tape, [x, *others]) + np.zeros(np.shape(x)))

    return formula


class DiffusionEquation(NamedTuple):
    """dX = drift dt + sqrt(2 diffusion) dW on the `domain`, which None leaves to the solver."""

    drift: Tape
    diffusion: Tape
    time: int
    time_dependent: bool
    requests: tuple[Request, ...]
    domain: tuple[float, float] | None

    def start(self, setting: list[float]) -> float:
        return setting[self.time] if self.time else 0.0

    def coefficients(self, setting: list[float]) -> list[Callable[..., Array]]:
        return [bound_tape(tape, setting, self.time) for tape in (self.drift, self.diffusion)]

    def observable(self, tape: Tape, setting: list[float]) -> Callable[[Array], Array]:
        """The formula at the end of the lag."""
        formula, end = bound_tape(tape, setting, self.time), self.start(setting) + setting[0]
        return lambda x: formula(x, end)

    def inside(self, x: Array, setting: list[float]) -> Any:
        drift, diffusion = (f(x, self.start(setting)) for f in self.coefficients(setting))
        return np.isfinite(drift) & (diffusion >= 0)

    def solve(
        self, numbers: Sequence[int], x: Array, setting: list[float], tolerance: float
    ) -> list[Outcome]:
        requests, lag = [self.requests[i] for i in numbers], setting[0]
        drift, diffusion = self.coefficients(setting)
        options: dict[str, Any] = {
            "domain": self.domain or (-np.inf, np.inf),
            "tolerance": tolerance,
            "start": self.start(setting),
            "time_dependent": self.time_dependent,
        }
        ks = [request.k for request in requests if request.kind == "km"]
        rows = backward_moments(drift, diffusion, ks, x, lag, **options) if ks else ((), ())
        increments, outcomes = zip(*rows, strict=True), []
        for kind, k, tape in requests:
            if tape is not None:
                f = self.observable(tape, setting)
                value, error = backward_mean(drift, diffusion, f, x, lag, **options)
            elif kind == "central":
                value, error = backward_central(drift, diffusion, k, x, lag, **options)
            else:
                value, error = next(increments)
            # The solver has judged the error itself, against the typical size of the quantity.
            size = np.maximum(abs(value), 2 * error / (_SHORTFALL * tolerance))
            outcomes.append(Outcome(value, error, size, np.full(len(x), None)))
        return outcomes
