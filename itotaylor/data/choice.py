"""Which columns hold the values, and which the time."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from itotaylor.data.options import Options
from itotaylor.data.report import Report, listed, option
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError, quoted, suggestion

_TIME_WORDS = frozenset(
    {"t", "time", "times", "timestamp", "date", "datetime", "epoch", "elapsed", "zeit", "datum"}
    | {"temps", "tiempo", "fecha", "year", "years", "yr", "month", "day", "days", "hour", "hours"}
    | {"minutes", "seconds", "jd", "mjd"}
)
_AGE_WORDS = frozenset({"age", "ages", "bp", "b2k", "ago", "kyrbp", "yrbp", "kabp"})


@dataclass(frozen=True)
class Choice:
    """`time` sets the steps. `clock` is a column that is only checked against the given tau."""

    values: list[Column]
    time: Column | None
    clock: Column | None


def choose(table: Table, options: Options, report: Report) -> Choice:
    values = [_find(table, key, "column", report) for key in options.columns]
    taken = {column.position for column in values}
    if len(taken) < len(values):
        raise DataError(f"{option('column')} names the same column twice.")
    time = None
    if options.time_column is not None:
        time = _find(table, options.time_column, "time_column", report)
        if time.position in taken:
            raise DataError(
                f"{option('column')} and {option('time_column')} both name {time.label}."
            )
        taken.add(time.position)
    free = [column for column in table.columns if column.position not in taken]
    if not values and sum(not column.is_index for column in table.columns) == 1:
        values, free = [c for c in free if not c.is_index], [c for c in free if c.is_index]
    if table.is_array and not values:
        return _paths(free, time, options)

    named = [column for column in free if _is_time(column, table.columns)]
    counters = [column for column in free if _is_even(column)]
    if time is None and options.tau is None:
        time = _only_time(named, counters)
    if not values:
        clocks = {column.position for column in named + counters}
        numeric = [column for column in free if column.kind == "number" and not column.is_index]
        candidates = [column for column in numeric if column.position not in clocks]
        if not candidates and (time is not None or named):  # the series itself is a ramp
            candidates = [column for column in numeric if all(column is not c for c in named)]
        values = candidates if options.states and candidates else [_only_values(candidates, table)]
    for column in free if time is None and not named else ():
        if column.kind == "text" and not _TIME_WORDS.isdisjoint(_words(column.name)):
            report.warn(
                f"The stamps in {column.label} could not be read, so gaps and the direction of "
                f"time were not checked. Give {option('time_column', column.key)} with "
                f"{option('date_format')}."
            )
    spare = [c for c in named + counters if all(c is not value for value in values)]
    return Choice(values, time, spare[0] if spare and time is None else None)


def is_age(column: Column) -> bool:
    """Whether the name says that the numbers count back from the present."""
    return column.kind == "number" and not _AGE_WORDS.isdisjoint(_words(column.name))


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _is_time(column: Column, columns: list[Column]) -> bool:
    """Whether a column holds dates, or is named like a time and runs one way."""
    if column.kind == "time":  # beside a date, it is part of that date
        return column.position == 0 or columns[column.position - 1].kind != "date"
    if column.kind != "number":
        return column.kind == "date"
    words = _words(column.name)
    if not (is_age(column) or not _TIME_WORDS.isdisjoint(words)):
        return False
    # T may be a temperature, and "reaction time" a measurement.
    rising, falling = (_steps(column) > 0).sum(), (_steps(column) < 0).sum()
    return bool(rising + falling and min(rising, falling) <= max(1, 0.1 * (rising + falling)))


def _steps(column: Column) -> np.ndarray:
    return np.diff(column.preview[np.isfinite(column.preview)])


def _is_even(column: Column) -> bool:
    """Whether the numbers run one way in mostly equal steps, as a clock or a row number does."""
    steps = _steps(column)
    if len(steps) < 2:
        return False
    usual = np.median(steps)
    against = (steps * np.sign(usual) <= 0).mean()
    tolerance = 0.02 if len(steps) < 30 else 0.35  # a few values are often monotonic by chance
    return bool(against <= 0.02 and (abs(steps - usual) <= tolerance * abs(usual)).mean() > 0.6)


def _paths(free: list[Column], time: Column | None, options: Options) -> Choice:
    if not free:
        raise DataError("The array has no column besides its time column.")
    if time is None and len(free) > 1 and len(free[0].preview) > 4:
        for end in (free[0], free[-1]):
            if _is_even(end) and not all(map(_is_even, free)):
                raise DataError(
                    f"The array is taken as values, but {end.label} runs evenly like a clock. "
                    f"Give {option('time_column', end.key)}, or choose with {option('column')}."
                )
    if time is None and options.tau is None:
        _only_time([], [])
    return Choice(free, time, None)


def _only_time(named: list[Column], counters: list[Column]) -> Column:
    if len(named) == 1:
        return named[0]
    if named:
        raise DataError(
            f"Several columns look like time: {listed([column.label for column in named])}. "
            f"Choose one with {option('time_column')}, or give the step with {option('tau')}."
        )
    hint = f"name a column of times with {option('time_column')}"
    if counters:
        even = counters[0]
        hint = f"give {option('time_column', even.key)} if {even.label} is the time"
    raise DataError(f"The time between rows is not known. Give it with {option('tau')}, or {hint}.")


def _only_values(candidates: list[Column], table: Table) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    if len(candidates) > 3 and all(len(column.preview) == 1 for column in candidates):
        raise DataError("The numbers lie along one row. Save the series as a column.")
    if candidates:
        raise DataError(
            f"Several columns hold numbers: {listed([column.label for column in candidates])}. "
            f"Choose one with {option('column')}, by name or by number from 1."
        )
    raise DataError(
        f"Of {_contents(table)}, none holds numbers that are not a clock or a row count. "
        f"Choose one with {option('column')}."
    )


def _contents(table: Table) -> str:
    return listed([column.label for column in table.columns if not column.is_index])


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find(table: Table, key: str, name: str, report: Report) -> Column:
    """The column with this name, or else this number."""
    proper = [column for column in table.columns if not column.is_index]
    number = int(key) if re.fullmatch(r"[0-9]{1,9}", key) else 0
    numbered = proper[number - 1] if 1 <= number <= len(proper) else None
    named = [column for column in table.columns if column.name]
    matches = (
        [column for column in named if column.name == key]
        or [column for column in named if _folded(column.name) == _folded(key)]
        or [column for column in table.columns if column.key == key]
    )
    if len(matches) > 1:
        raise DataError(
            f"{quoted(key)} is the name of {listed([column.label for column in matches])}. "
            f"Give {option(name)} as a number."
        )
    if matches:
        if numbered is not None and numbered is not matches[0]:
            report.warn(
                f"{option(name, number)} was taken as the name of {matches[0].label}, "
                f"not as the number of {numbered.label}."
            )
        return matches[0]
    if numbered is not None:
        return numbered
    advice = suggestion(key, [column.name for column in named])
    if table.names_in_doubt:
        advice += f" The file is not UTF-8: if these names look wrong, give {option('encoding')}."
    raise DataError(
        f"{option(name)} asks for {quoted(key)}, but there is no such name or number. "
        f"Columns count from 1: {_contents(table)}.{advice}"
    )
