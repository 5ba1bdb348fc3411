"""Variables and units in which conditional moments are closer to polynomials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array

_WIDE_RANGE = 4.0  # largest over smallest value, from which a logarithm differs from a line
_HEAVY_TAIL = 8.0  # the furthest point, in spreads, from which the tails are worth drawing in
_NARROW = 1e-6  # of the smallest value: a width at which asinh is the logarithm
_CORE = 1.5  # in spreads: the part of a heavy-tailed state that is left nearly as it is


class Mapped(NamedTuple):
    """The variables y and their first two derivatives in x, each (state, point)."""

    variables: Array
    slope: Array
    bend: Array


@dataclass(frozen=True)
class Chart:
    """For each state, y = asinh((x − origin)/width), or x − origin if the width is infinite.

    A narrow width at the origin 0 gives the logarithm, and a wide one draws in heavy tails. The
    moments of the `relative` states count in units of the start, as suits multiplicative noise.
    """

    origins: tuple[float, ...]
    widths: tuple[float, ...]
    relative: tuple[int, ...] = ()

    @property
    def is_plain(self) -> bool:
        return not self.relative and bool(np.isinf(self.widths).all())

    def __call__(self, states: Array) -> Mapped:
        x = states - np.array(self.origins)[:, None]
        mapped = Mapped(x.copy(), np.ones_like(x), np.zeros_like(x))
        for i in np.flatnonzero(np.isfinite(self.widths)):
            mapped.variables[i] = np.arcsinh(x[i] / self.widths[i])
            mapped.slope[i] = 1 / np.hypot(x[i], self.widths[i])
            mapped.bend[i] = -x[i] * mapped.slope[i] ** 3
        return mapped

    def units(self, states: Array) -> Array:
        """The unit of each state's moments at each point."""
        return np.where(np.isin(range(len(states)), self.relative)[:, None], states, 1.0)


def candidate_charts(region: Array, proportional: list[bool]) -> list[Chart]:
    """The charts worth a trial for points (state, point), the likeliest first.

    `proportional` says of each state whether its drift and its noise vanish like the state.
    """
    low, middle, high = np.percentile(region, [16, 50, 84], axis=1)
    spread, nearest = (high - low) / 2, np.abs(region).min(axis=1)
    heavy = (np.abs(region - middle[:, None]).max(axis=1) > _HEAVY_TAIL * spread) & (spread > 0)
    signed = (region.min(axis=1) > 0) | (region.max(axis=1) < 0)
    signed &= np.abs(region).max(axis=1) > _WIDE_RANGE * nearest
    relative = tuple(np.flatnonzero(signed & proportional).tolist())
    tails, origins = np.where(heavy, _CORE * spread, np.inf), np.where(signed, 0, middle)
    choices = [
        (middle, np.full(len(region), np.inf)),
        (origins, np.where(signed, np.abs(middle), tails)),
        (origins, np.where(signed, _NARROW * nearest, tails)),
        (middle, np.where(spread > 0, _CORE * spread, np.inf)),
    ]
    return list(dict.fromkeys(Chart(tuple(o), tuple(widths), relative) for o, widths in choices))
