"""Broadcast arguments as a flat list of points, of which some can be picked out."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from itotaylor.runtime.arrays import Array


class Points:
    """The arguments of one call. One that is the same at every point stays a single value."""

    def __init__(self, arguments: Sequence[Array]) -> None:
        self.shape = np.broadcast_shapes(*{argument.shape for argument in arguments})
        self.count = math.prod(self.shape)
        self._columns = [
            a.reshape(1) if a.size == 1 else np.broadcast_to(a, self.shape).ravel()
            for a in arguments
        ]

    def at(self, chosen: Any) -> list[Array]:
        """Each argument at the points with these numbers."""
        return [column if len(column) == 1 else column[chosen] for column in self._columns]

    def finite(self) -> Any:
        """The numbers of the points at which every argument is finite."""
        usable = np.ones(self.count, dtype=bool)
        for column in self._columns:
            usable &= np.isfinite(column)
        return np.flatnonzero(usable)

    def describe(self, chosen: Any, lag: int) -> str:
        """Some points in words. The arguments before number `lag` are the states."""
        *states, tau = (f"{column[0]:g}" for column in self.at(chosen[:1])[: lag + 1])
        place = f"the state {', '.join(states)} and the lag {tau}"
        return (
            place if self.count == 1 else f"{len(chosen)} of {self.count} points, such as {place}"
        )


def batches(chosen: Any, cost: int) -> Iterator[Any]:
    """Pieces whose arrays stay small, if each point takes `cost` numbers."""
    size = 1 + (1 << 17) // (cost + 8)
    return (chosen[start : start + size] for start in range(0, len(chosen), size))
