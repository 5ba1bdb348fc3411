"""Series that are too long for straight-line code."""

from functools import cache
from typing import Any

import numpy as np


@cache
def _parsed(coefficients: str, powers: str) -> tuple[Any, Any]:
    values = np.fromstring(coefficients, dtype=np.float64, sep=" ")
    return values, np.fromstring(powers, dtype=np.int64, sep=" ").reshape(len(values), -1)


def _long_series(table: tuple[str, str], lowest: int, *bases: Any) -> Any:
    """Each row of the table gives a power of 2 above `lowest`, then the powers of the bases.

    Scalars are folded into the coefficients with their binary exponents kept apart, so that a
    high power cannot overflow on its own. Arrays go through Horner's rule.
    """
    values, rows = _parsed(*table)
    values, exponents = np.frexp(values)
    exponents = exponents + rows[:, 0] + lowest
    for base, powers in zip(bases, rows.T[1:], strict=True):
        if np.size(base) == 1:
            shift = int(np.frexp(np.ravel(base)[0] * 0.5**0.5)[1])
            ladder = np.ldexp(np.ravel(base)[0], -shift) ** np.arange(powers.max() + 1)
            values, carried = np.frexp(values * ladder[powers])
            exponents += carried + shift * powers
    wide = [j for j, base in enumerate(bases) if np.size(base) != 1]
    shifts = [int(np.frexp(np.abs(bases[j]).max(initial=0))[1]) - 1 for j in wide]
    powers = rows[:, 1:][:, wide]
    values = np.ldexp(values, exponents + powers @ np.array(shifts, dtype=np.int64))
    return _horner(
        values, powers, [np.ldexp(bases[j], -s) for j, s in zip(wide, shifts, strict=True)]
    )


def _horner(values: Any, powers: Any, bases: list[Any]) -> Any:
    if not bases:
        return values.sum()
    total, above = 0.0, powers[:, 0].max()
    for power in np.unique(powers[:, 0])[::-1]:
        chosen = powers[:, 0] == power
        inner = _horner(values[chosen], powers[chosen, 1:], bases[1:])
        total, above = total * bases[0] ** (above - power) + inner, power
    return total * bases[0] ** above
