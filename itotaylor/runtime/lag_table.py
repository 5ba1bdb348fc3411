"""Functions of the lag as piecewise polynomials, for calls with many different lags.

Each cell has the polynomial of degree 6 through seven points, and one bound on its error.
"""

from typing import Any, NamedTuple

import numpy as np

# Chebyshev points of [-1/2, 1/2], rounded so that the lags at them are exact.
CELL_POINTS = np.array([-31, -25, -14, 0, 14, 25, 31]) / 64
# Their Lebesgue constant, and the most that Π |r - point| / 7! reaches in the cell.
CELL_LEBESGUE, CELL_REMAINDER = 2.6, 3.1e-8
# Horner's rule of degree 6, and a product of the weights with six differences.
_CELL_ROUNDINGS = 24


def _lagrange_weights() -> Any:
    """Row n turns the values at the points into the coefficient of r^n."""
    others = [np.delete(CELL_POINTS, i) for i in range(len(CELL_POINTS))]
    pairs = zip(CELL_POINTS, others, strict=True)
    return np.array([np.poly(rest)[::-1] / np.prod(point - rest) for point, rest in pairs]).T


_CELL_WEIGHTS = _lagrange_weights()
_CELL_GROWTH = np.ldexp(1.0, -np.arange(len(CELL_POINTS))) @ abs(_CELL_WEIGHTS)


class LagTable(NamedTuple):
    """`coefficients[f, n, cell]` and `errors[f, cell]` of each function f, in roundings.

    The cells have the `width`, a power of two. A last cell of NaN takes all longer lags.
    """

    width: float
    coefficients: Any
    errors: Any


def cell_lags(width: float, cells: int) -> Any:
    """The lags at which a table needs its functions, cell by cell."""
    return ((np.arange(cells)[:, None] + 0.5 + CELL_POINTS) * width).ravel()


def lag_table(width: float, values: Any, errors: Any, remainders: Any) -> LagTable:
    """The table of functions with these values and errors at `cell_lags`, one in each row.

    `remainders` bounds the error of interpolating exact values.
    """
    shape = len(values), -1, len(CELL_POINTS)
    values, errors, remainders = (
        a.reshape(shape).swapaxes(1, 2) for a in (values, errors, remainders)
    )
    # The weights are large, so they are applied only to the small changes within a cell.
    middle = values[:, len(CELL_POINTS) // 2]
    changes = values - middle[:, None]
    coefficients = _CELL_WEIGHTS @ changes
    coefficients[:, 0] = middle
    bounds = np.ascontiguousarray(CELL_LEBESGUE * errors + remainders).max(axis=1)
    bounds += _CELL_ROUNDINGS * (abs(middle) + _CELL_GROWTH @ abs(changes))
    ended = (np.concatenate([a, a[..., :1] * np.nan], axis=-1) for a in (coefficients, bounds))
    return LagTable(width, *ended)


def interpolated(table: LagTable, lags: Any) -> tuple[list[Any], list[Any]]:
    """Each function at the lags, and its error."""
    place = lags * (1 / table.width)
    last = table.errors.shape[1] - 1
    if not place.max() < last:
        place = np.where(place < last, place, last)
    start = np.floor(place)
    cell = start.astype(np.intp)
    place -= start
    place -= 0.5
    values = []
    for rows in table.coefficients:
        total = rows[-1].take(cell, mode="clip")
        for row in rows[-2::-1]:
            total *= place
            total += row.take(cell, out=start, mode="clip")
        values.append(total)
    return values, [row.take(cell, mode="clip") for row in table.errors]
