"""The data, summed in narrow groups of the starting state.

The search sees only the groups, so its cost does not grow with the length of the series.
`Tally.groups` then takes out the error that grouping makes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from itotaylor.data import Sample
from itotaylor.errors import ConvergenceError, DataError
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.sandwich import block_count
from itotaylor.numeric.moments.smooth import Curves

Indices = NDArray[np.intp]

FEWEST_PAIRS = 20
_CHUNK = 1 << 16
_LARGEST = 1e70  # fourth powers must fit in a double


@dataclass(frozen=True, eq=False)
class Groups:
    """The mean and the variance (`spread`) of the increment, from `count` pairs near each x."""

    x: Array
    count: Array
    mean: Array
    spread: Array

    def __getitem__(self, chosen: NDArray[np.bool_]) -> "Groups":
        return Groups(self.x[chosen], self.count[chosen], self.mean[chosen], self.spread[chosen])

    def average(self, values: Array) -> float:
        """The mean over all pairs of a value that is known for each group."""
        return float(self.count @ values / self.count.sum())

    @property
    def rank(self) -> Array:
        """The share of the pairs that start lower."""
        return np.asarray((np.cumsum(self.count) - self.count / 2) / self.count.sum())


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums of z^k by (k, block of time, group), for the standardised residuals z and k ≤ 4."""

    x: Array
    sums: Array

    @property
    def totals(self) -> Array:
        """By (k, group)."""
        return np.asarray(self.sums.sum(axis=1))

    def groups(self, curves: Curves) -> Groups:
        """Groups whose misfit at their mean x is exactly that of their pairs, each at its own x."""
        mean, variance = curves(self.x)[:2]
        count, first, second = self.totals[:3]
        spread = variance * (second / count - (first / count) ** 2)
        return Groups(self.x, count, mean + np.sqrt(variance) * first / count, spread)

    def by_block(self, on_mean: Array, on_variance: Array) -> Array:
        """Σ on_mean z + on_variance (z² − 1) in each block. The factors are by (group, column)."""
        return np.asarray(self.sums[1] @ on_mean + (self.sums[2] - self.sums[0]) @ on_variance)


class Pairs:
    """A sample, with each value assigned to a group."""

    def __init__(self, sample: Sample, parameters: int) -> None:
        self.sample, self.tau = sample, sample.tau
        start, end = sample.pairs()
        require_enough(start, end, parameters)
        self.count = len(start)
        self.span = np.array([sample.values.min(), sample.values.max()])
        self.blocks = block_count(self.count)
        self._first = self._positions(1)
        self._block_starts = self._first[np.arange(1, self.blocks) * self.count // self.blocks]
        ordered = np.sort(start)
        self.quantiles = ordered[np.linspace(0, self.count - 1, 101).astype(int)]
        edges = _edges(ordered)
        self._group = np.empty(len(sample.values), np.int16)
        for i in range(0, len(sample.values), _CHUNK):
            self._group[i : i + _CHUNK] = np.searchsorted(edges, sample.values[i : i + _CHUNK])
        sums = self._sums(edges)
        self.groups = _summary(edges, sums, np.arange(len(edges)))
        # Wider groups, each with a usable variance, are enough to find a starting point.
        labels = (self.groups.rank * np.clip(self.count // 4, 1, 48)).astype(int)
        self.sketch = _summary(edges, sums, np.flatnonzero(np.diff(labels, prepend=-1)))

    def _positions(self, lag: int) -> Indices:
        places = replace(self.sample, values=np.arange(float(len(self.sample.values))))
        return places.pairs(lag)[0].astype(np.intp)

    def chunks(self, lag: int = 1) -> Iterator[tuple[Indices, Array, Array]]:
        """The position, the start and the increment of all pairs, a few at a time."""
        positions, values = self._first if lag == 1 else self._positions(lag), self.sample.values
        for i in range(0, len(positions), _CHUNK):
            at = positions[i : i + _CHUNK]
            start = values[at]
            yield at, start, values[at + lag] - start

    def _sums(self, edges: Array) -> Array:
        """Sums of 1, u, d, u², u d and d², for the increment d and the distance u from the edge."""
        sums = np.zeros((6, len(edges)))
        for at, start, step in self.chunks():
            group = self._group[at].astype(np.intp)
            u = start - edges[group]
            for row, values in zip(sums, (None, u, step, u * u, u * step, step**2), strict=True):
                row += np.bincount(group, values, len(edges))
        return sums

    def tally(self, curves: Curves, lag: int = 1) -> Tally:
        """One pass over the data, with the moments at the start of each pair."""
        size = len(self.groups.x)
        sums = np.zeros((5, self.blocks * size))
        for at, start, step in self.chunks(lag):
            mean, variance = curves(start)[:2]
            z = (step - mean) / np.sqrt(variance)
            if not np.isfinite(z).all():
                raise ConvergenceError(
                    f"The model gives no positive variance at {start[~np.isfinite(z)][0]:.6g}, "
                    "which is a value of the series."
                )
            cell = np.searchsorted(self._block_starts, at, side="right") * size + self._group[at]
            square = z * z
            for row, values in zip(sums, (None, z, square, square * z, square**2), strict=True):
                row += np.bincount(cell, values, len(row))
        return Tally(self.groups.x, sums.reshape(5, self.blocks, size))


def require_enough(start: Array, end: Array, parameters: int) -> None:
    needed = max(FEWEST_PAIRS, 5 * parameters)
    if len(start) < needed:
        raise DataError(
            f"The series is too short: it has {len(start)} pair(s) of successive values, and "
            f"this fit needs at least {needed}."
        )
    steps = end - start
    size = max(np.abs(start).max(), np.abs(end).max())
    if np.ptp(start) == 0 or not steps.any():
        raise DataError("The series is constant, so there is nothing to fit.")
    if np.ptp(steps) <= 16 * np.spacing(size):
        raise DataError(
            f"The series changes by the same amount, {steps[0]:.6g}, at every step, so it has no "
            "noise to fit. Is this the time column?"
        )
    if size > _LARGEST or np.ptp(steps) < 1 / _LARGEST:
        raise DataError(f"Values of size {size:.3g} are beyond the range of a fit. Rescale them.")


def _edges(ordered: Array) -> Array:
    """The greatest value of each group. They are narrow in rank and in x, and thin in the tails."""
    last = len(ordered) - 1
    tail = np.geomspace(1, last / 128 + 1, 32).astype(int) - 1
    even = np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], 64)).clip(max=last)
    ranks = np.concatenate([np.linspace(0, last, 256).astype(int), tail, last - tail, even])
    return np.unique(ordered[ranks])


def _summary(edges: Array, sums: Array, firsts: Indices) -> Groups:
    """Join the runs of groups that begin at `firsts`. The spread is about a line through each."""
    lasts = np.append(firsts[1:], len(edges)) - 1
    shift = edges - np.repeat(edges[lasts], lasts - firsts + 1)
    n, u, d, uu, ud, dd = sums
    moved = [n, u + n * shift, d, uu + shift * (2 * u + n * shift), ud + shift * d, dd]
    count, *rest = np.add.reduceat(np.array(moved), firsts, axis=1)
    u, d, uu, ud, dd = np.array(rest) / count
    width, spread = uu - u * u, dd - d * d
    sloped = (count >= 4) & (width > 1e-9 * uu)
    about_line = (spread - (ud - u * d) ** 2 / width) * (count - 1) / (count - 2)
    return Groups(edges[lasts] + u, count, d, np.where(sloped, about_line, spread).clip(min=0))
