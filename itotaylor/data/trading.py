"""Dates that skip weekends and holidays, counted in trading days."""

from dataclasses import replace

import numpy as np

from itotaylor.data.names import DATE, is_called
from itotaylor.data.report import Report, count, option
from itotaylor.data.sample import Flags, Indices
from itotaylor.data.timeline import Timeline
from itotaylor.errors import DataError

DAY = 86_400.0
_WEEKDAYS = "1111100"
# The weekend is Friday and Saturday in some countries, and a time zone may shift it by a day.
_OTHER_WEEKS = ("1111001", "0111110")
# Exchanges close on 3% to 8% of weekdays, and a few open on a Saturday now and then.
_MOST_HOLIDAYS = 0.12
_MOST_WEEKEND_SESSIONS = 0.02
# In weekdays. September 2001 took 4, and the lunar new year takes up to 8.
_LONGEST_CLOSURE = 8


def in_trading_days(
    line: Timeline, filled: Flags, wanted: bool | None, report: Report
) -> Timeline | None:
    """The timeline counted in trading days, or None if it is not to be.

    `filled` marks the source's rows that hold a value. `wanted` is the option `trading_days`.
    """
    days = None if wanted is False else _day_numbers(line)
    if days is None:
        if wanted:
            raise DataError(
                f"{option('trading_days', True)} needs daily dates, which {line.column.label} "
                "does not hold. Leave it out."
            )
        return None
    filled = filled[line.rows]
    week = _working_week(np.unique(days[filled]))
    if week is None and not wanted:
        return None
    week = week or _WEEKDAYS
    dates = days.astype("datetime64[D]")
    # A file that has an empty row for New Year's Day lists its holidays as empty rows.
    new_year = (dates == dates.astype("datetime64[Y]")) & np.is_busday(dates, week)
    lists_holidays = new_year.any() and not filled[new_year].any()
    kept = filled if lists_holidays else filled | np.is_busday(dates, week)
    sessions, session = np.unique(dates[kept], return_inverse=True)
    closed = np.busday_count(sessions[:-1] + np.timedelta64(1, "D"), sessions[1:], week)
    holes = closed > _LONGEST_CLOSURE
    holidays = int(closed[~holes].sum())
    if not wanted and holidays > max(2, _MOST_HOLIDAYS * (len(sessions) + holidays)):
        report.note(
            f"The dates skip weekends, and too many weekdays for holidays ({holidays}), so they "
            f"count as calendar days. For trading days give {option('trading_days', True)}."
        )
        return None
    report.note(
        f"The dates in {line.column.label} were taken as trading days: weekends and "
        f"{count(holidays, 'other day')} without trading take no time. "
        f"For calendar days give trading_days=False (--calendar-days)."
    )
    if empty := int((~kept).sum()):
        report.note(f"Took {count(empty, 'row')} without a value for days without trading.")
    if holes.any():
        report.warn(
            f"No date follows {sessions[holes.argmax()]} for {closed[holes.argmax()]} weekdays. "
            f"More than {_LONGEST_CLOSURE} were taken for missing data, and not for a closure."
        )
    times = np.r_[0.0, np.cumsum(1 + closed * holes)][session]
    rows, tracks = line.rows[kept], line.tracks[kept]
    return replace(line, rows=rows, tracks=tracks, times=times, dates=None, unit="trading day")


def _day_numbers(line: Timeline) -> Indices | None:
    """Days since 1970, if the stamps are daily: at about one time of day, and some a day apart."""
    if line.dates is None:
        # A spreadsheet keeps a date as the days since 30 December 1899.
        serial = is_called(line.column, DATE) and not (line.times % 1).any()
        daily = serial and abs(line.times).max() < 1e5 and (np.diff(line.times) == 1).any()
        return line.times.astype(np.intp) - 25_569 if daily else None
    days = np.rint(line.times / DAY)
    if abs(line.times / DAY - days).max() > 0.25 or not (np.diff(days) == 1).any():
        return None
    if np.ptp(line.times[days == 0]) and (np.diff(days)[line.within] == 0).mean() > 0.1:
        return None
    return np.asarray(days.astype(np.intp) + line.dates[0].astype("datetime64[D]").astype(np.intp))


def _working_week(days: Indices) -> str | None:
    """The days of the week on which there are values, if the weekends go without."""
    if len(days) < 2:
        return None
    dates = days.astype("datetime64[D]")
    for week in (_WEEKDAYS, *_OTHER_WEEKS):
        weekend = days[-1] - days[0] - np.busday_count(dates[0], dates[-1], week)
        sessions = (~np.is_busday(dates, week)).sum()
        # Days lost at random may look like one weekend, so an unusual one must come twice.
        enough = weekend >= (2 if week == _WEEKDAYS else 4)
        if enough and sessions <= _MOST_WEEKEND_SESSIONS * min(weekend, 0.4 * len(days)):
            return week
    return None
