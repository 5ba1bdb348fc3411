"""Checks of the solver's arguments."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from itotaylor.errors import InputError, quoted
from itotaylor.numeric.backward.problem import Array

HIGHEST_K = 12


def checked_orders(ks: Sequence[int], highest: int = HIGHEST_K) -> list[int]:
    """The orders k, as plain integers."""
    if not len(ks):
        raise InputError("At least one order k is needed, but none was given.")
    for k in ks:
        if not isinstance(k, Integral) or isinstance(k, bool) or not 1 <= int(k) <= highest:
            raise InputError(f"k must be a whole number from 1 to {highest}, but is {quoted(k)}.")
    return [int(k) for k in ks]


def checked_points(x: ArrayLike) -> Array:
    """The points, as a 1-D array of finite doubles."""
    try:
        points = np.asarray(x)
    except ValueError:
        raise InputError(f"x must be a 1-D array of real numbers, but is {quoted(x)}.") from None
    if points.ndim != 1 or points.dtype.kind not in "iuf":
        raise InputError(f"x must be a 1-D array of real numbers, but is {quoted(x)}.")
    if not np.isfinite(points).all():
        raise InputError(f"x must be finite, but holds {points[~np.isfinite(points)][0]}.")
    return points.astype(np.float64, copy=False)


def checked_number(name: str, value: object, low: float = -np.inf, high: float = np.inf) -> float:
    """A finite number from `low` to `high`."""
    if not isinstance(value, Real) or not np.isfinite(number := float(value)):
        raise InputError(f"{name} must be a finite number, but is {quoted(value)}.")
    if number < low:
        raise InputError(f"{name} must be at least {low:g}, but is {number:g}.")
    if number > high:
        raise InputError(f"{name} must be at most {high:g}, but is {number:g}.")
    return number


def checked_domain(domain: tuple[float, float] | None, points: Array) -> tuple[float, float]:
    """The ends of a domain that holds the points. None means the whole line."""
    try:
        low, high = (-np.inf, np.inf) if domain is None else (float(end) for end in domain)
    except (TypeError, ValueError):
        raise InputError(f"domain must be two numbers, but is {quoted(domain)}.") from None
    if not low < high:
        raise InputError(f"domain must run from low to high, but is {quoted(domain)}.")
    outside = (points < low) | (points > high)
    if outside.any():
        raise InputError(
            f"x = {float(points[outside][0])!r} is outside the domain from {low!r} to {high!r}."
        )
    return low, high
