"""Estimates of one quantity at many points, which several methods can improve in turn."""

from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array


class Outcome(NamedTuple):
    """By point: a value, its error, what that error is relative to, and why it is no smaller.

    A reason is a sentence, or the error that a solver raised.
    """

    value: Array
    error: Array
    size: Array
    reason: Any

    @staticmethod
    def unknown(count: int, reason: Any = None) -> "Outcome":
        reasons = np.full(count, reason, dtype=object)
        return Outcome(np.full(count, np.nan), np.full(count, np.inf), np.zeros(count), reasons)

    def within(self, tolerance: float) -> Any:
        """Where the relative error is at most this."""
        return self.error <= tolerance * self.size + 1e-320

    def improve(self, chosen: Any, other: "Outcome") -> None:
        """At these points, take the other outcome if it is better, or alone has a digit."""
        better = ~(self.error[chosen] < other.error) | (self.within(1)[chosen] < other.within(1))
        for own, new in zip(self, other, strict=True):
            own[chosen[better]] = new[better]
