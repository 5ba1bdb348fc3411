"""Running a filter on many stretches of a record at once.

A filter forgets where it began. So a long path is cut into lanes, each of which starts a little
early to warm up, and NumPy steps through all of them together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array

_SHORTEST = 48  # values that count in a lane
_WIDEST = 1024  # lanes in a block, so that its arrays stay in the cache
FIRST_WARM_UP = 8


class Block(NamedTuple):
    """`places` in the record by (step, lane). A lane that has ended repeats its last value.

    `counted` are the flat positions whose terms count, and `targets` their places.
    """

    places: Any
    counted: Any
    targets: Any


def blocks(lags: Array, warm_up: int) -> list[Block]:
    """For a record whose paths begin where the lag is infinite."""
    starts = np.flatnonzero(np.isinf(lags))
    ends, length = np.append(starts[1:], len(lags)), max(_SHORTEST, 2 * warm_up)
    counts = -((starts - ends) // length)
    path = np.repeat(np.arange(len(starts)), counts)
    own = starts[path] + length * (np.arange(len(path)) - (np.cumsum(counts) - counts)[path])
    begin, end = np.maximum(own - warm_up, starts[path]), np.minimum(own + length, ends[path])
    order, found = np.argsort(begin - end, kind="stable"), []
    for lanes in (order[i : i + _WIDEST] for i in range(0, len(order), _WIDEST)):
        places = begin[lanes] + np.arange(end[lanes[0]] - begin[lanes[0]])[:, None]
        counted = np.flatnonzero((places >= own[lanes]) & (places < end[lanes]))
        found.append(Block(np.minimum(places, end[lanes] - 1), counted, places.ravel()[counted]))
    return found


def enough_warm_up(
    terms: Callable[[int], Array], warm_up: int, longest: int, tolerance: float
) -> int:
    """The least warm-up from this one on at which a longer one hardly changes the terms."""
    last = terms(warm_up)
    while warm_up < longest:
        longer = terms(2 * warm_up)
        if not np.abs(longer - last).sum() > tolerance:
            break
        warm_up, last = 2 * warm_up, longer
    return warm_up
