"""The coefficients of the equation, over the interval of time that matters."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from itotaylor.runtime.arrays import Array

Coefficient = Callable[[Array, float], Array]
StateFunction = Callable[[Array], Array]

MACHINE_EPSILON = float(np.finfo(float).eps)
_SAMPLED_TIMES = 33


@dataclass(frozen=True)
class BackwardProblem:
    """dX = drift dt + sqrt(2 diffusion) dW, from `start` to `start + tau`."""

    drift: Coefficient
    diffusion: Coefficient
    tau: float
    start: float = 0.0
    time_dependent: bool = False

    def at(self, x: Array, time: float) -> tuple[Array, Array]:
        """D1 and D2, in the shape of x."""
        flat = x.ravel()
        drift, diffusion = np.empty(flat.shape), np.empty(flat.shape)
        with np.errstate(all="ignore"):
            drift[:], diffusion[:] = self.drift(flat, time), self.diffusion(flat, time)
        return drift.reshape(x.shape), diffusion.reshape(x.shape)

    def times(self) -> list[float]:
        """The times at which to survey the coefficients."""
        if not self.time_dependent:
            return [self.start]
        # Uneven, so that a periodic force is not met at one phase only.
        fractions = (1 - np.cos(np.linspace(0, np.pi, _SAMPLED_TIMES))) / 2
        return [self.start + self.tau * float(fraction) for fraction in fractions]

    def envelope(self, x: Array, side: int) -> tuple[Array, Array]:
        """The strongest drift towards `side` (−1 or 1) and the strongest diffusion over time.

        Both are NaN where the model is undefined at some time.
        """
        drift, diffusion = np.array([self.at(x, time) for time in self.times()]).swapaxes(0, 1)
        valid = is_diffusion(drift, diffusion).all(axis=0)
        return (
            np.where(valid, (side * drift).max(axis=0), np.nan),
            np.where(valid, diffusion.max(axis=0), np.nan),
        )

    def rests(self, x: Array) -> NDArray[np.bool_]:
        """Where neither drift nor noise ever acts, so that the process stays put."""
        resting = np.ones(x.shape, dtype=bool)
        for time in self.times():
            drift, diffusion = self.at(x[resting], time)
            resting[resting] = (drift == 0) & (diffusion == 0)
            if not resting.any():
                break
        return resting


def is_diffusion(drift: Array, diffusion: Array) -> NDArray[np.bool_]:
    """Where these values make a diffusion."""
    return np.asarray(np.isfinite(drift) & np.isfinite(diffusion) & (diffusion >= 0))
