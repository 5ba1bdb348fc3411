"""From a time column to the rows in the order of their stamps, track after track."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.dates import Dates
from itotaylor.data.names import CLOCK, FRAME, is_called
from itotaylor.data.options import Options
from itotaylor.data.report import Report, option
from itotaylor.data.sample import Flags, Floats, Indices
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError


class ClockError(DataError):
    """A time column gives no order or no step. `cause` is the message without its advice."""

    def __init__(self, cause: str, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}".strip())
        self.cause = cause


@dataclass(frozen=True)
class Timeline:
    """The `rows` that have a stamp, sorted by it. `falling` says that the source has them reversed.

    `times` are numbers, or seconds from the first of `dates`. `tracks` numbers each row's track.
    """

    column: Column
    rows: Indices
    tracks: Indices
    times: Floats
    dates: Dates | None
    unit: str | None
    falling: bool
    tracked: bool
    source_place: Callable[[int], str]

    @property
    def within(self) -> Flags:
        """Which intervals lie within a track."""
        return np.asarray(self.tracks[1:] == self.tracks[:-1])

    def place(self, intervals: Flags) -> str:
        """Where the source has the second stamp around the first of the marked intervals."""
        i = int(intervals.argmax())
        return self.source_place(int(self.rows[i : i + 2].max()))


def find_timeline(
    table: Table, column: Column, tracks: Indices | None, options: Options, report: Report
) -> Timeline:
    """Order the rows by `tracks`, in which -1 stands for none, and then by their stamps."""
    stamps = table.stamps(column)
    raw: NDArray[Any] = stamps.times
    is_date = raw.dtype.kind == "M"
    if not is_date and (huge := abs(raw) > 1e150).any():
        row = int(huge.argmax())
        raise ClockError(
            f"{raw[row]:g} on {table.place(row)}, in {column.label}, is not a time.", "Correct it."
        )
    track = np.zeros(len(raw), np.intp) if tracks is None else tracks
    rows = np.flatnonzero(~np.isnan(raw) & (track >= 0))
    rows = rows[np.argsort(track[rows], kind="stable")]
    within = np.diff(track[rows]) == 0
    if not within.any():
        whose = "" if tracks is None else " for each track"
        raise ClockError(f"There are fewer than two stamps{whose} in {column.label}: no step.")
    before, after = raw[rows[:-1]], raw[rows[1:]]
    rises, falls = within & (after > before), within & (after < before)
    falling = bool(falls.sum() > rises.sum())
    against = rises if falling else falls
    if tracks is not None and against.any() and _surely_time(column, options):
        report.note(f"The rows of each track were sorted by {column.label}.")
        rows, falling = rows[np.lexsort((raw[rows], track[rows]))], False
    elif against.any():
        i = int(against.argmax())
        advice = (
            f"Sort the rows, or name the column that tells tracks apart with {option('id_column')}."
        )
        if tracks is not None:
            advice = f"To sort each track by it, give {option('time_column', column.key)}."
        elif is_date and not stamps.zoned and abs(after[i] - before[i]) <= np.timedelta64(1, "h"):
            advice += f" If daylight saving ends there, name the zone with {option('timezone')}."
        raise ClockError(
            f"Time turns round in {column.label} on {table.place(int(rows[i + 1]))}: "
            f"{_shown(after[i])} follows {_shown(before[i])}.",
            advice,
        )
    rows = rows[::-1] if falling else rows
    times, dates, unit = raw[rows], None, stamps.unit
    if is_date:
        dates, times = times, (times - times[0]) / np.timedelta64(1, "s")
    elif unit is None and (months := _dotted_months(times, column.label, report)) is not None:
        times, unit = months, "month"
    return Timeline(
        column, rows, track[rows], times, dates, unit, falling, tracks is not None, table.place
    )


def _surely_time(column: Column, options: Options) -> bool:
    """Whether rows may be sorted by a column. Sorting by a "dwell time" would scramble them."""
    named = is_called(column, CLOCK) or is_called(column, FRAME)
    return named or column.kind == "date" or options.time_column is not None


def _dotted_months(times: Floats, label: str, report: Report) -> Floats | None:
    """Stamps such as 1960.12, 1961.01 or 1960.4, 1961.1 in months, or None for others."""
    if not 1000 <= times[0] <= times[-1] < 3000:
        return None
    years = np.floor(times)
    for digits, last, word in ((10, 4, "quarter"), (100, 12, "month")):
        parts = np.rint((times - years) * digits)
        whole = np.allclose(years + parts / digits, times, rtol=0, atol=1e-6)
        wraps = ((parts[:-1] == last) & (parts[1:] == 1)).any()
        if whole and wraps and 1 <= parts.min() <= parts.max() <= last:
            report.warn(
                f"Stamps such as {times[0]:.6g} in {label} were read as year.{word}. If they are "
                f"decimal years, give the step with {option('tau')}."
            )
            return np.asarray(12 * years + parts * (12 // last))
    return None


def _shown(stamp: np.float64 | np.datetime64) -> str:
    if isinstance(stamp, np.datetime64):
        return str(np.datetime_as_string(stamp, unit="auto")).replace("T", " ")
    return f"{stamp:.15g}"
