"""From a timeline to its step, and to the length of each interval in steps."""

from dataclasses import dataclass

import numpy as np

from itotaylor.data.names import FRAME, is_called
from itotaylor.data.report import Report, count, option
from itotaylor.data.sample import Floats
from itotaylor.data.spacing import JITTER, Spacing, find_spacing, unrounded
from itotaylor.data.timeline import ClockError, Timeline
from itotaylor.data.trading import DAY

_ROWS_AS_STEPS = f"To take the rows as consecutive steps, give {option('tau')} and no time column."
_MONTH = 30.436875 * DAY


@dataclass(frozen=True)
class Steps:
    """The step of a timeline, or its median interval if `uneven`, and each interval in steps.

    A length is infinite between tracks, and wherever else it is unknown.
    """

    step: float
    unit: str | None
    lengths: Floats
    uneven: bool

    def __str__(self) -> str:
        return self.duration(1)

    def duration(self, steps: float) -> str:
        time = steps * self.step
        return f"{time:.6g}" + (f" {self.unit}{'' if time == 1 else 's'}" if self.unit else "")


def find_steps(line: Timeline, tau_given: bool, report: Report) -> Steps:
    label, within = line.column.label, line.within
    times, unit, exact = _scale(line)
    if not exact and line.dates is None and (even := unrounded(times, within)) is not None:
        report.note(f"The stamps in {label} are those of an even clock, rounded.")
        times = even
    repeats = within & (times[1:] == times[:-1])
    if repeats.sum() == within.sum() or repeats.sum() > max(1, 0.1 * within.sum()):
        raise ClockError(
            f"{repeats.sum()} of the {len(times)} stamps in {label} repeat the one before, as on "
            f"{line.place(repeats)}. They are too coarse to show the step, or several tracks "
            "share them.",
            f"Name every column that tells tracks apart with {option('id_column')}."
            + (f" {_ROWS_AS_STEPS}" if not line.tracked else ""),
        )
    known = within & ~repeats
    if is_called(line.column, FRAME) and not (times % 1).any() and abs(times).max() < 2**53:
        frames = np.diff(times)
        step = float(np.gcd.reduce(frames[known].astype(np.int64)))
        spacing = Spacing(step, np.where(known, frames / step, np.inf))
    else:
        spacing = find_spacing(times, known, exact)
    lengths = spacing.lengths
    if spacing.rival is not None and (line.tracked or not tau_given):
        raise ClockError(
            f"The stamps in {label} may have a step of {spacing.step:g} with regular gaps, as on "
            f"{line.place(known & (lengths != 1))}, or a step of {spacing.rival:.4g} and too few "
            "digits.",
            f"Give {option('tau')} and a column of frames as {option('time_column')}."
            if line.tracked
            else f"{_ROWS_AS_STEPS} To keep the gaps, give {option('time_column')} too.",
        )
    if repeats.any():
        report.warn(
            f"Found {count(repeats.sum(), 'repeated stamp')} in {label}, as on "
            f"{line.place(repeats)}. Rows with the same stamp are not paired with each other."
        )
        if line.tracked:  # a track that splits: which spot goes on is unknown
            lengths[np.r_[False, repeats[:-1]] | np.r_[repeats[1:], False]] = np.inf
    if unit is None and not spacing.uneven and not is_called(line.column, FRAME):
        _forget_carries(line, lengths, report)
    step, unit = _in_natural_unit(spacing, unit, line.dates is not None)
    steps = Steps(step, unit, lengths, spacing.uneven)
    _describe(line, steps, np.diff(times) / spacing.step, report)
    return steps


def _forget_carries(line: Timeline, lengths: Floats, report: Report) -> None:
    """Make the lag unknown from 1059 to 1100, or from 2023365 to 2024001, which is no gap."""
    for base, top, form in ((100, 60, "%H%M"), (1000, 367, "%Y%j")):
        if (line.times % base >= top).any() or (line.times % 1).any():
            continue
        carries = np.isfinite(lengths) & (np.diff(line.times // base) != 0)
        if carries.any() and (lengths[carries] > 1).all() and carries.mean() < 1 / 3:
            lengths[carries] = np.inf
            report.warn(
                f"The numbers in {line.column.label} jump like the digits of a clock or a date, "
                f"as on {line.place(carries)}, and no pair spans such a jump. If they are, give "
                f"their form, such as {option('date_format', form)}."
            )
            return


def _scale(line: Timeline) -> tuple[Floats, str | None, bool]:
    """The stamps on the scale on which they are even, its unit, and whether they are exact."""
    if line.dates is None:
        return line.times, line.unit, line.unit == "trading day"
    intervals = np.diff(line.times)[line.within]
    shortest = intervals.min(where=intervals > 0, initial=np.inf)
    if 26 * DAY <= shortest < np.inf:
        days = np.rint(intervals / DAY)
        fixed = not (days % np.rint(shortest / DAY)).any() and shortest < 360 * DAY
        months = np.rint(line.times / _MONTH)
        # The first or the last working day of a month strays a few days from an even grid.
        on_grid = np.ptp(line.times - _MONTH * months) <= 8 * DAY
        same_day = np.ptp(line.dates - line.dates.astype("datetime64[M]")) == np.timedelta64(0, "s")
        if on_grid and (same_day or not fixed):
            return months, "month", True
    return line.times, "second", bool(shortest >= 0.9 * DAY)


def _in_natural_unit(spacing: Spacing, unit: str | None, dated: bool) -> tuple[float, str | None]:
    step = spacing.step
    if unit == "month" and step % 12 == 0:
        return step / 12, "year"
    if unit == "second" and dated and step >= 0.95 * DAY:
        days = step / DAY
        # Daylight saving makes one day in the year an hour short, and one an hour long.
        whole = abs(days - round(days)) < 1 / 24 and not spacing.uneven
        return float(round(days)) if whole else days, "day"
    return step, unit


def _describe(line: Timeline, steps: Steps, intervals: Floats, report: Report) -> None:
    """Report the intervals that are not one step, and those that were only taken to be."""
    label, lengths, known = line.column.label, steps.lengths, np.isfinite(steps.lengths)
    if steps.uneven and known.any():
        report.note(
            f"The times in {label} are uneven, with intervals from "
            f"{steps.duration(lengths.min())} to {steps.duration(lengths[known].max())}. "
            "Each pair has its own lag."
        )
        return
    gaps = known & (lengths >= 1.5)
    odd = known & ~gaps & (lengths != 1)
    for tell, noun, marked in ((report.note, "gap", gaps), (report.warn, "uneven interval", odd)):
        if marked.any():
            tell(
                f"Found {count(marked.sum(), noun)} in {label}, as before {line.place(marked)}. "
                "The pair across each has its own lag."
            )
    single = intervals[lengths == 1]
    if len(single) and np.ptp(single) > 1e-4:
        tell = report.warn if np.ptp(single) > 4 * JITTER else report.note
        tell(
            f"Intervals from {single.min():.4g} to {single.max():.4g} times the step were each "
            "taken as one step, with the difference put down to rounding or to the clock."
        )
