"""Users' arrays and intervals as doubles."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, quoted
from itotaylor.model.formulas import as_list
from itotaylor.model.values import real_number


def real_array(value: Any, name: str) -> NDArray[np.float64]:
    """A user's number or array as doubles, all of them finite."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"The value of {name} is a ragged list: {quoted(value)}.") from None
    if array.dtype.kind not in "iuf":
        numbers = [real_number(entry, name) for entry in array.ravel().tolist()]
        return np.array(numbers, dtype=np.float64).reshape(array.shape)
    array = array.astype(np.float64, copy=False)
    if np.ma.is_masked(value) or not np.isfinite(array).all():
        raise InputError(f"The value of {name} must be a finite real number; got {quoted(value)}.")
    return array


def require_lags(lags: NDArray[np.float64], name: str) -> None:
    if np.any(lags < 0):
        raise InputError(f"The lag {name} is negative: {lags.min():g}.")


def interval(pair: Any, what: str) -> tuple[float, float]:
    """A user's (low, high), where None or an infinity leaves a side open."""
    ends = as_list(pair) or []
    if len(ends) == 2:
        low, high = (
            side if end is None or str(end).lstrip("+") == str(side) else real_number(end, what)
            for end, side in zip(ends, (-math.inf, math.inf), strict=True)
        )
        if low < high:
            return low, high
    raise InputError(f"{what} must be a pair (low, high) with low < high; got {quoted(pair)}.")
