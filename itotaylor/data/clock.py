"""From a time column to the order of the rows, the step and the gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.dates import Dates, to_utc
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.sample import Flags, Floats
from itotaylor.data.spacing import JITTER, Spacing, find_spacing
from itotaylor.data.table import Stamps
from itotaylor.errors import DataError

_DAY = 86_400.0
ROWS_AS_STEPS = f"To take the rows as consecutive steps, give {option('tau')} and no time column."


@dataclass(frozen=True)
class Timeline:
    """The rows that have a stamp, sorted by it. `falling` says that the source has them reversed.

    `times` are numbers, or seconds from the first of `dates`.
    """

    label: str
    stamped: Flags
    falling: bool
    times: Floats
    dates: Dates | None
    unit: str | None
    source_place: Callable[[int], str]

    def place(self, interval: int) -> str:
        """Where the source has the second of the two stamps around an interval."""
        rows = np.flatnonzero(self.stamped)
        return self.source_place(int(rows[-1 - interval] if self.falling else rows[interval + 1]))


@dataclass(frozen=True)
class Steps:
    """The step of a timeline, and which of its neighbouring rows are one step apart."""

    step: float
    unit: str | None
    single: Flags
    lengths: Floats

    def __str__(self) -> str:
        unit = f" {self.unit}{'' if self.step == 1 else 's'}" if self.unit else ""
        return f"{self.step:.6g}{unit}"


def find_timeline(
    stamps: Stamps, label: str, place: Callable[[int], str], options: Options, report: Report
) -> Timeline:
    raw: NDArray[Any] = stamps.times
    dates = None
    is_date = raw.dtype.kind == "M"
    if options.timezone is not None and is_date and not stamps.zoned:
        raw = to_utc(raw, options.timezone)
        report.note(f"The stamps were read as local time in {options.timezone}.")
    if not is_date and (huge := abs(raw) > 1e150).any():
        row = int(huge.argmax())
        raise DataError(f"{raw[row]:g} on {place(row)}, in {label}, is not a time. Correct it.")
    stamped = ~np.isnan(raw)
    if stamped.sum() < 2:
        raise DataError(f"There are fewer than two stamps in {label}, so it gives no step.")
    raw = raw if stamped.all() else raw[stamped]
    rises, falls = raw[1:] > raw[:-1], raw[1:] < raw[:-1]
    falling = bool(falls.sum() > rises.sum())
    against = rises if falling else falls
    if against.any():
        i = int(against.argmax())
        advice = "Sort the rows, or put each path in a column of its own."
        local = is_date and not stamps.zoned and options.timezone is None
        if local and abs(raw[i + 1] - raw[i]) <= np.timedelta64(1, "h"):
            advice += f" If daylight saving ends there, name the zone with {option('timezone')}."
        raise DataError(
            f"Time turns round in {label} on {place(int(np.flatnonzero(stamped)[i + 1]))}: "
            f"{_shown(raw[i + 1])} follows {_shown(raw[i])}. {advice}"
        )
    times = raw[::-1] if falling else raw
    if is_date:
        dates, times = times, (times - times[0]) / np.timedelta64(1, "s")
    elif stamps.unit is None and (months := _dotted_months(times, label, report)) is not None:
        return Timeline(label, stamped, falling, months, None, "month", place)
    return Timeline(label, stamped, falling, times, dates, stamps.unit, place)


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


def find_steps(line: Timeline, tau_given: bool, report: Report) -> Steps:
    repeats = line.times[1:] == line.times[:-1]
    if repeats.all() or repeats.sum() > max(1, 0.1 * len(repeats)):
        raise DataError(
            f"{repeats.sum()} of the {len(line.times)} stamps in {line.label} repeat the one "
            f"before, as on {line.place(int(repeats.argmax()))}. They are too coarse to show the "
            f"step, or several series share the column. {ROWS_AS_STEPS}"
        )
    times, unit, exact = _scale(line)
    spacing = find_spacing(times, exact)
    if spacing.rival is not None and not tau_given:
        raise DataError(
            f"The stamps in {line.label} may have a step of {spacing.step:g} with regular gaps, as "
            f"on {line.place(int(spacing.single.argmin()))}, or a step of {spacing.rival:.4g} and "
            f"too few digits. {ROWS_AS_STEPS} To keep the gaps, give {option('time_column')} too."
        )
    steps = _in_natural_unit(spacing, unit, line.dates is not None)
    if repeats.any():
        report.warn(
            f"Found {count(repeats.sum(), 'repeated stamp')} "
            f"in {line.label}, as on {line.place(int(repeats.argmax()))}. "
            "Rows with the same stamp are not paired with each other."
        )
    intervals = np.diff(times)
    intervals /= spacing.step
    _judge_intervals(line, intervals, steps, report)
    whole = np.rint(intervals)
    lengths = np.where((whole > 1) & (abs(intervals - whole) <= 2 * JITTER), whole, intervals)
    steps.lengths[~steps.single] = np.where(repeats, np.inf, lengths)[~steps.single]
    return steps


def _scale(line: Timeline) -> tuple[Floats, str | None, bool]:
    """The stamps on the scale on which they are even, its unit, and whether they are exact."""
    if line.dates is None:
        return line.times, line.unit, False
    intervals = np.diff(line.times)
    shortest = intervals[intervals > 0].min()
    if shortest >= 26 * _DAY:
        days = np.rint(intervals / _DAY)
        fixed = not (days % np.rint(shortest / _DAY)).any() and shortest < 360 * _DAY
        months = np.rint(line.times / (30.436875 * _DAY))
        # The first or the last working day of a month strays a few days from an even grid.
        on_grid = np.ptp(line.times / _DAY - 30.436875 * months) <= 8
        calendar_months = line.dates.astype("datetime64[M]")
        same_day = np.ptp(line.dates - calendar_months) == np.timedelta64(0, "s")
        if on_grid and (same_day or not fixed):
            return months, "month", True
    return line.times, "second", bool(shortest >= 0.9 * _DAY)


def _in_natural_unit(spacing: Spacing, unit: str | None, dated: bool) -> Steps:
    step = spacing.step
    if unit == "month" and step % 12 == 0:
        step, unit = step / 12, "year"
    elif unit == "second" and dated and step >= 0.95 * _DAY:
        step, unit = step / _DAY, "day"
        # Daylight saving makes one day in the year an hour short, and one an hour long.
        step = float(round(step)) if abs(step - round(step)) < 1 / 24 else step
    return Steps(step, unit, spacing.single, np.ones(len(spacing.single)))


def _judge_intervals(line: Timeline, intervals: Floats, steps: Steps, report: Report) -> None:
    """Refuse stamps that have no common step, and report the intervals that are not one step."""
    gaps = ~steps.single & (intervals >= 1.5)
    odd = ~steps.single & ~gaps & (intervals > 0)
    if odd.sum() > max(2, 0.1 * len(odd)) or odd.sum() >= steps.single.sum():
        first = int(odd.argmax())
        raise DataError(
            f"The stamps in {line.label} are not evenly spaced: {odd.sum()} of {len(odd)} "
            f"intervals are neither the usual {steps} nor a gap. The one on {line.place(first)} is "
            f"{intervals[first]:.3g} times as long. Resample the series. {ROWS_AS_STEPS}"
        )
    if odd.any():
        report.warn(
            f"Left out {count(odd.sum(), 'uneven interval')} in {line.label}, as on "
            f"{line.place(int(odd.argmax()))}: neither one step of {steps} nor a gap."
        )
    if gaps.any():
        tell = report.warn if gaps.mean() > 1 / 3 else report.note
        tell(
            f"Found {count(gaps.sum(), 'gap')} in {line.label}, as before "
            f"{line.place(int(gaps.argmax()))}. No pair spans a gap."
        )
        if steps.unit == "day" and steps.step == 1 and _only_weekdays(line.dates):
            report.note(f"Weekends and holidays count as gaps. {ROWS_AS_STEPS}")
    low = intervals.min(where=steps.single, initial=np.inf)
    high = intervals.max(where=steps.single, initial=0)
    if high - low > 1e-4:
        tell = report.warn if high - low > 4 * JITTER else report.note
        tell(
            f"Intervals from {low:.4g} to {high:.4g} times the step were each taken as one step, "
            "with the difference put down to rounding or to the clock."
        )


def _only_weekdays(dates: Dates | None) -> bool:
    return dates is not None and bool(np.is_busday(dates.astype("datetime64[D]")).all())
