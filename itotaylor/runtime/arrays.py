"""Arguments and results of exported functions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def as_floats(names: str, lag: int, *values: ArrayLike) -> list[Any]:
    """The arguments as arrays of doubles, so that integers cannot overflow."""
    arrays = []
    for name, value in zip(names.split(), values, strict=True):
        array = np.asarray(value)
        if array.dtype.kind not in "biufO" or value is None:
            raise ValueError(f"{name} must be a real number, or an array of them.")
        arrays.append(array.astype(np.float64, copy=False))
    if np.any(arrays[lag] < 0):
        raise ValueError(f"The lag {names.split()[lag]} must not be negative.")
    return arrays


def shaped(value: ArrayLike, *arguments: ArrayLike) -> Array:
    """The value in the broadcast shape of the arguments, even where it ignores some."""
    shape = np.broadcast_shapes(*map(np.shape, arguments))
    if np.shape(value) != shape or any(value is argument for argument in arguments):
        value = np.broadcast_to(value, shape).copy()
    return np.asarray(value, dtype=np.float64)[()]
