"""The series as the fit sees it."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, quoted

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Sample:
    """Finite values in time order, `tau` apart except at the breaks.

    `breaks` lists each i for which `values[i]` is not one step after `values[i - 1]`: a gap, a
    missing value or the start of another path lies between them. `time_unit` is the unit of `tau`
    where dates gave it. `notes` say what was read, used and dropped.
    """

    tau: float
    time_unit: str | None
    values: Floats
    breaks: Indices
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def lags(self) -> Floats:
        """The time before each value, which is infinite where that is not known."""
        lags = np.full(len(self.values), self.tau)
        lags[:1] = lags[self.breaks] = np.inf
        return lags

    def __post_init__(self) -> None:
        self.values.flags.writeable = False
        self.breaks.flags.writeable = False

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
        return (
            f"Sample(tau={self.tau:g}{unit}, values={len(self.values)}, breaks={len(self.breaks)})"
        )
