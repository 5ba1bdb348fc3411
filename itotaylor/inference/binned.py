"""Finite-time Kramers–Moyal coefficients measured from data, bin by bin."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data import Sample, read_series
from itotaylor.errors import DataError, InputError, quoted, warn_caller
from itotaylor.limits import require, whole_number
from itotaylor.numeric.arguments import real_array


@dataclass(frozen=True, eq=False)
class Binned:
    """`value[k]` and its standard error `error[k]`, at the mean state `x` of each bin."""

    tau: float
    x: NDArray[np.float64]
    count: NDArray[np.int64]
    low: NDArray[np.float64]  # the edges of each bin
    high: NDArray[np.float64]
    value: dict[int, NDArray[np.float64]]
    error: dict[int, NDArray[np.float64]]

    def as_dict(self) -> dict[str, list[float]]:
        """The columns x, count, D1, D1_error, and so on."""
        columns: dict[str, Any] = {"x": self.x, "count": self.count}
        for k, value in self.value.items():
            columns |= {f"D{k}": value, f"D{k}_error": self.error[k]}
        return {name: column.tolist() for name, column in columns.items()}

    def __str__(self) -> str:
        columns = self.as_dict()
        rows = zip(*columns.values(), strict=True)
        lines = [" ".join(f"{cell:12.6g}" for cell in row) for row in rows]
        return "\n".join([" ".join(f"{name:>12}" for name in columns), *lines])


def km_binned(
    data: Any,
    tau: float | str | None = None,
    *,
    max_k: int = 4,
    bins: Any = 25,
    lag: int = 1,
    min_count: int = 30,
    state: int | str | None = None,
) -> Binned:
    """The mean of (ΔX)^k / (k! τ) in each bin of the starting state, for k up to `max_k`.

    Parameters
    ----------
    data : Sample, or whatever `read_series` takes
        Each column of a 2-D array is a path of one state, unless `state` is given.
    tau : float or str, optional
        The time between rows, if the data do not give it.
    max_k : int
        The highest power of the increment.
    bins : int or list of float
        The edges, or a number of equal bins that leave out the outer 0.1% on each side.
    lag : int
        The number of steps that an increment spans. Pairs across a gap are left out.
    min_count : int
        Bins with fewer pairs are dropped.
    state : int or str, optional
        Says that the data hold several states, and which to bin: its index from 0, or its
        column's name. An array is then (time, states) or (time, paths, states). The result is
        that state's coefficients averaged over the other states.

    Returns
    -------
    Binned
        The coefficients and their standard errors, bin by bin.
    """
    several = state is not None
    sample = data if isinstance(data, Sample) else read_series(data, tau=tau, states=several)
    for message in () if sample is data else sample.warnings:
        warn_caller(message)
    require("k", max_k := whole_number(max_k, "max_k", least=1), "The degree k")
    start, end = _one_state(sample, state).pairs(lag)
    # Overlapping increments are correlated, which would make the error bars too small.
    start, end = start[::lag], end[::lag]
    if not len(start) or start.min() == start.max():
        raise DataError("The series is constant or too short, so there is nothing to bin.")
    if np.ndim(bins) == 0:
        require("indices", whole_number(bins, "The number of bins", least=1), "The number of bins")
        low, high = np.quantile(start, [0.001, 0.999])
        edges = np.linspace(low, high, bins + 1)
    elif (edges := real_array(bins, "bins")).ndim > 1 or len(edges) < 2 or min(np.diff(edges)) <= 0:
        raise InputError("The edges of the bins must be a rising list.")
    place = np.searchsorted(edges, start, side="right") - (start == edges[-1])
    counts = np.bincount(place, minlength=len(edges) + 1)
    kept = 1 + np.flatnonzero(counts[1:-1] >= whole_number(min_count, "min_count", least=2))
    if not len(kept):
        raise DataError(f"No bin holds {min_count} pairs. Use fewer bins, or more data.")

    def means(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.bincount(place, values, len(counts)) / np.maximum(counts, 1)

    value, error, step, power = {}, {}, end - start, np.full(len(start), 1 / (lag * sample.tau))
    for k in range(1, max_k + 1):
        power *= step / k
        mean = means(power)
        value[k] = mean[kept]
        error[k] = np.sqrt(means((power - mean[place]) ** 2)[kept] / (counts[kept] - 1))
    x = means(start)[kept]
    return Binned(lag * sample.tau, x, counts[kept], edges[kept - 1], edges[kept], value, error)


def _one_state(sample: Sample, state: int | str | None) -> Sample:
    values: NDArray[np.float64] = sample.values.reshape(len(sample.values), -1)
    if state is None and values.shape[1] == 1:
        return sample
    index: Any = sample.names.index(state) if state in sample.names else state
    if isinstance(index, bool) or index not in range(values.shape[1]):
        choices = ", ".join(map(repr, [*range(values.shape[1]), *sample.names]))
        raise InputError(f"Choose the state to bin with state=: {choices}; not {quoted(state)}.")
    return replace(sample, values=values[:, int(index)])
