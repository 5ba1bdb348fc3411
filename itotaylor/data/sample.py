"""The series as the fit sees it."""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, quoted

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Places:
    """Where the source has each value, as runs of consecutive lines, rows or indices.

    The run that begins with value `starts[j]` begins at `numbers[j]`, in path `paths[j]`.
    """

    starts: Indices
    numbers: Indices
    paths: Indices
    direction: int
    # Such as "line {0}", with {1} for the label of the path.
    form: str
    labels: tuple[str, ...]

    def __call__(self, i: int) -> str:
        run = np.searchsorted(self.starts, i, side="right") - 1
        number = self.numbers[run] + self.direction * (i - self.starts[run])
        return self.form.format(number, self.labels[self.paths[run]])


@dataclass(frozen=True, eq=False)
class Sample:
    """Finite values in time order, path after path, with the time between them.

    Attributes
    ----------
    tau : float
        The step of an even clock, or the median lag of an uneven one.
    time_unit : str or None
        The unit of `tau`, where dates gave it.
    values : ndarray
        Of shape (n,) for one state, or (n, states) for several.
    breaks : ndarray
        Each i for which `values[i]` is not one step after `values[i - 1]`: a gap, a missing
        value, an uneven interval or the start of another path lies between them.
    notes, warnings : tuple of str
        What was read, used and dropped, and what deserves a look.
    names : tuple of str
        The name of each state's column. Empty unless all are known.
    break_steps : ndarray or None
        The time across each break in units of `tau`, infinite where unknown. None if all are.
    """

    tau: float
    time_unit: str | None
    values: Floats
    breaks: Indices
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    names: tuple[str, ...] = field(default=(), kw_only=True)
    break_steps: Floats | None = field(default=None, kw_only=True)
    places: Places | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.break_steps is not None and len(self.break_steps) != len(self.breaks):
            raise InputError("break_steps must hold one number for each break, or be None.")
        if np.ma.is_masked(self.values):
            raise InputError("A Sample holds no masked values. Give the array to read_series.")
        self.values.flags.writeable = False
        self.breaks.flags.writeable = False

    @cached_property
    def lags(self) -> Floats:
        """The time from `values[i - 1]` to `values[i]`, for each i.

        It is infinite at the start of each path, and wherever else it is unknown. On an even
        clock, k steps are exactly `k * tau`.
        """
        lags = np.full(len(self.values), float(self.tau))
        lags[self.breaks] *= np.inf if self.break_steps is None else self.break_steps
        lags[:1] = np.inf
        lags.flags.writeable = False
        return lags

    def place(self, i: int | np.integer[Any]) -> str:
        """Where the source has `values[i]`: "line 17" of a file, "row 16" or "index 15"."""
        i = range(len(self.values))[i]
        return f"index {i}" if self.places is None else self.places(i)

    def pairs(self, lag: int = 1) -> tuple[Floats, Floats]:
        """The earlier and the later of all values `lag` steps apart with no break between them.

        >>> Sample(0.5, None, np.array([1.0, 2.0, 3.0, 7.0, 8.0]), np.array([3])).pairs()
        (array([1., 2., 7.]), array([2., 3., 8.]))
        """
        if isinstance(lag, bool) or not isinstance(lag, Integral) or lag < 1:
            raise InputError(f"The lag must be a whole number of steps from 1, not {quoted(lag)}.")
        start, end = self.values[: -int(lag)], self.values[int(lag) :]
        if not len(self.breaks) or not len(start):
            return start, end
        stretch = np.zeros(len(self.values), np.min_scalar_type(len(self.breaks)))
        stretch[self.breaks] = 1
        np.cumsum(stretch, out=stretch)
        unbroken = stretch[: len(start)] == stretch[-len(end) :]
        return start[unbroken], end[unbroken]

    def __repr__(self) -> str:
        unit = f" {self.time_unit}" if self.time_unit else ""
        states = f", states={self.values.shape[1]}" if self.values.ndim > 1 else ""
        sizes = f"values={len(self.values)}{states}, breaks={len(self.breaks)}"
        return f"Sample(tau={self.tau:g}{unit}, {sizes})"
