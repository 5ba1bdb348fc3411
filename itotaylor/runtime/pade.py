"""The value of a series that may diverge, by diagonal Padé approximants, and its error.

The approximants come from Wynn's epsilon algorithm. They converge slowly and unevenly, and the
diagonal ones can stall for dozens of orders at a wrong value, so the last few say little about the
error. The estimate is taken from the last quarter or more, from their neighbours off the diagonal,
which stall elsewhere, and from a second run on terms that are moved by their rounding errors.
"""

from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array

PADE_SAFETY = 5
PADE_SHAKE = 16  # how many times its error bound each term is moved in the second run
FEWEST_PADE_TERMS = 8


class SeriesValue(NamedTuple):
    """By point. `truncation` is the part of the `error` that is not known to be rounding.

    `accelerated` is true where the value is an approximant, and not the plain sum.
    """

    value: Array
    error: Array
    truncation: Array
    accelerated: Any


def _pade_table(terms: Any, arithmetic: Arithmetic) -> Any:
    """The approximants [j+i / j] by (j, i, point) for i ≤ 2, or else the last that there is."""
    before, column = 0 * terms, np.cumsum(terms, axis=0)
    table = [column[:3]]
    for n in range(1, len(terms)):
        gaps = terms[1:] if n == 1 else column[1:] - column[:-1]
        # Two equal entries have converged. Any gap as small as their rounding will do.
        gaps = np.where(gaps == 0, arithmetic.unit * abs(column[1:]) + arithmetic.tiny, gaps)
        before, column = column, before[1 : len(column)] + 1 / gaps
        if n % 2 == 0:
            table.append(column[np.arange(3).clip(max=len(column) - 1)])
    return np.array(table)


def _doubles(values: Any) -> Array:
    return np.asarray(values, dtype=np.float64)


def _accelerated(terms: Ball, arithmetic: Arithmetic) -> tuple[Array, Array]:
    """The last approximant and its error, from the terms that are not zero."""
    kept = abs(terms[0]) > terms[1]
    order, points = np.argsort(~kept, axis=0, kind="stable"), np.arange(kept.shape[1])
    values, radii = terms[0][order, points], terms[1][order, points]
    count = kept.sum(axis=0)
    last = np.maximum(count - 1, 0) // 2
    table = _pade_table(values, arithmetic)
    best = table[last, 0, points]
    n = np.arange(len(values))[:, None]
    # The Thue–Morse signs follow no pattern that an approximant could absorb.
    signs = 1 - 2 * (np.bitwise_count(n).astype(int) % 2)
    moves = (radii + arithmetic.unit * abs(np.cumsum(values, axis=0))) * (PADE_SHAKE * signs)
    shaken = _pade_table(values + moves, arithmetic)[last, 0, points]
    j, window = n[: len(table), None], np.maximum((2 * last // 5).clip(3, 8), last // 4)
    spread = np.where((j >= last - window) & (j < last), _doubles(abs(table - best)), 0)
    dropped = np.where(kept, 0, _doubles(2 * terms[1])).sum(axis=0)
    error = PADE_SAFETY * (spread.max(axis=(0, 1)) + _doubles(abs(shaken - best))) + dropped
    return _doubles(best), np.where(count >= FEWEST_PADE_TERMS, error, np.inf)


def keeps_rising(terms: Ball) -> Any:
    """Whether the late terms have one sign and grow.

    By Pringsheim's theorem the function then has a singularity before this lag, such as a blow-up,
    and an approximant would only continue it to the other side.
    """
    late = terms[0][3 * len(terms[0]) // 5 :]
    one_sign = (late >= 0).all(axis=0) | (late <= 0).all(axis=0)
    sizes = abs(late)
    return one_sign & (sizes[-2:].sum(axis=0) > sizes[-4:-2].sum(axis=0))


def series_value(terms: Ball, arithmetic: Arithmetic, tolerance: float | None) -> SeriesValue:
    """The plain sum, or where that misses a relative `tolerance`, Padé's if it is better."""
    total, radius = arithmetic.total(terms)
    late = slice(3 * len(terms[0]) // 5, None)
    sizes = abs(terms[0][late])
    truncation = PADE_SAFETY * _doubles((sizes * (sizes > terms[1][late])).sum(axis=0))
    value = _doubles(total)
    error = np.nan_to_num(truncation + _doubles(radius), nan=np.inf, posinf=np.inf)
    accelerated = np.zeros(len(value), dtype=bool)
    tried = np.flatnonzero((truncation > (tolerance or 0) * abs(value)) & ~keeps_rising(terms))
    if tolerance is not None and len(tried):
        other, spread = _accelerated((terms[0][:, tried], terms[1][:, tried]), arithmetic)
        better = spread < error[tried]
        value[tried[better]], accelerated[tried[better]] = other[better], True
        error[tried[better]] = truncation[tried[better]] = spread[better]
    return SeriesValue(value, error + np.spacing(abs(value)), truncation, accelerated)
