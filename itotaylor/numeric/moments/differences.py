"""Derivatives by differences, also at an edge of the parameters."""

import contextlib
from collections.abc import Callable

from itotaylor.errors import ConvergenceError
from itotaylor.runtime.arrays import Array


def difference_quotient(function: Callable[[float], Array | None], step: float) -> Array | None:
    """The slope at 0, from both sides or else from one. None if neither side has a value.

    Where it has no value, the function gives None or raises ConvergenceError.
    """
    found: list[tuple[float, Array]] = []
    for place in (step, -step, 0.0):
        with contextlib.suppress(ConvergenceError):
            if len(found) < 2 and (value := function(place)) is not None:
                found.append((place, value))
    if len(found) < 2:
        return None
    (one, first), (other, second) = found
    return (first - second) / (one - other)
