"""Whether the process runs on through the gaps of a record.

A missing value may also have been put between two stretches that have nothing to do with each
other, and a night is no stretch of trading. Then the pairs across the gaps must be left out.
"""

import math

import numpy as np

from itotaylor.runtime.arrays import Array

_CLEAR = 3  # standard errors
_SQUARE_VARIANCE = 4  # of z², which is 2 for a normal step


def contradict(residuals: Array, starts: Array) -> bool:
    """Whether the residuals across gaps are too large or too small, or follow their start."""
    known = np.isfinite(residuals).all(axis=1)
    z, x = residuals[known, : starts.shape[1]], starts[known]
    if not len(z):
        return False
    size = (z * z - 1).sum(axis=0) / math.sqrt(_SQUARE_VARIANCE * len(z))
    x = x - x.mean(axis=0)
    trend = np.nan_to_num((z * x).sum(axis=0) / np.linalg.norm(x, axis=0))
    return bool(max(np.abs(size).max(), np.abs(trend).max()) > _CLEAR)


def left_out(count: int) -> str:
    return (
        f"The {count} pair(s) across gaps are left out: they do not fit their lags, as when a "
        "missing value parts two separate stretches."
    )
