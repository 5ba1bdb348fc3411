"""Which columns hold the values, and which the time."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from itotaylor.data.names import (
    ANIMAL,
    CLOCK,
    FRAME,
    ID,
    TIME,
    TRACK,
    is_called,
    may_be_time,
    mentions,
)
from itotaylor.data.options import Options
from itotaylor.data.report import Report, listed, option
from itotaylor.data.sample import Floats
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError, quoted, suggestion


@dataclass(frozen=True)
class Choice:
    """`time` sets the steps. `clock` is a column that is only checked against the given tau."""

    values: list[Column]
    time: Column | None
    clock: Column | None
    ids: list[Column]


def choose(table: Table, options: Options, report: Report) -> Choice:
    if options.paths_in_rows and not table.is_array:
        return Choice(_times_of_paths(table, options, report), None, None, [])
    what = "states" if options.states else "column"
    values = [_find(table, key, what, report) for key in options.columns]
    ids = [_find(table, key, "id_column", report) for key in options.id_columns or ()]
    time = None
    if options.time_column is not None:
        time = _find(table, options.time_column, "time_column", report)
    roles: dict[Column | None, str] = {time: "time_column"}
    for role, column in [(what, c) for c in values] + [("id_column", c) for c in ids]:
        if column in roles:
            raise DataError(f"{option(role)} and {option(roles[column])} both name {column.label}.")
        roles[column] = role
    free = [column for column in table.columns if column not in roles]
    if not values and sum(not column.is_index for column in table.columns) == 1:
        values, free = [c for c in free if not c.is_index], [c for c in free if c.is_index]
    if table.is_array and not values:
        return Choice(_paths(free, time, options, report), time, None, ids)
    if options.id_columns is None:
        ids = _obvious_ids(free, bool(values))
        free = [column for column in free if column not in ids]

    named = [column for column in free if _is_time(column, table.columns, bool(ids))]
    frames = [c for c in free if c.kind == "number" and is_called(c, FRAME)]
    counters = frames + [column for column in free if is_even(column.preview)]
    if time is None and ids:
        time = _time_of_tracks(named, frames, options)
    if time is None and (options.tau is None or options.trading_days is not None):
        time = _only_time(named, counters, options)
    if not values:
        numeric = [column for column in free if column.kind == "number" and not column.is_index]
        candidates = [column for column in numeric if column not in named + counters]
        if not candidates and (time is not None or named):  # the series itself is a ramp
            candidates = [column for column in numeric if column not in named + frames]
        values = candidates if options.states and candidates else [_only_values(candidates, table)]
    for column in free if time is None and not named else ():
        if column.kind == "text" and mentions(column, TIME):
            report.warn(
                f"The stamps in {column.label} could not be read, so gaps and the direction of "
                f"time were not checked. Give {option('time_column', column.key)} with "
                f"{option('date_format')}."
            )
    spare = [column for column in named + counters if column not in values]
    return Choice(values, time, spare[0] if spare and not (time or ids) else None, ids)


def _times_of_paths(table: Table, options: Options, report: Report) -> list[Column]:
    """The columns from the first of numbers to the last, but for one that labels the rows."""
    if options.tau is None:
        raise DataError(
            f"Paths in rows need the time between columns. Give it with {option('tau')}."
        )
    if options.states:
        raise DataError("The rows of a table can be paths of only one state. Leave out states=.")
    columns = [c for c in table.columns if c.kind == "number" and not c.is_index]
    while len(columns) > 1 and (
        mentions(columns[0], ID)
        or (
            columns[0].holds_labels
            and len(set(columns[0].preview)) > 1
            and not columns[1].holds_labels
        )
        or (is_even(columns[0].preview) and not is_even(columns[1].preview))
    ):
        report.note(f"Left out {columns.pop(0).label}, which labels the rows.")
    if len(columns) < 2:
        raise DataError(f"No row holds two numbers. Leave out {option('paths_in_rows', True)}.")
    return table.columns[columns[0].position : columns[-1].position + 1]


def _obvious_ids(free: list[Column], has_values: bool) -> list[Column]:
    labels = [column for column in free if column.holds_labels]
    animals = sorted((c for c in labels if is_called(c, ANIMAL)), key=lambda c: c.name.lower())
    ids = animals or [column for column in labels if is_called(column, TRACK)]
    if len(ids) > 1 and not animals:
        raise DataError(
            f"Several columns may tell tracks apart: {listed([column.label for column in ids])}. "
            f"Choose with {option('id_column')}."
        )
    # Whole numbers under "trajectory" may be the series itself.
    rest = [
        c for c in free if c.kind == "number" and not (c in ids or c.is_index or may_be_time(c))
    ]
    return ids if has_values or rest else []


def _time_of_tracks(named: list[Column], frames: list[Column], options: Options) -> Column | None:
    """Tracks always follow a clock if they have one, since their rows come in any order."""
    plain = [column for column in named if is_called(column, CLOCK)]
    found = (frames if options.tau is not None else []) or plain or named
    return _only_time(found, [], options) if found else None


def _is_time(column: Column, columns: list[Column], tracked: bool) -> bool:
    """Whether a column holds dates, or is named like a time and, but for tracks, runs one way."""
    if column.kind == "time":  # beside a date, it is part of that date
        return column.position == 0 or columns[column.position - 1].kind != "date"
    if tracked or column.kind != "number" or not may_be_time(column):
        return may_be_time(column)
    # T may be a temperature, and "reaction time" a measurement.
    steps = _steps(column.preview)
    rising, falling = (steps > 0).sum(), (steps < 0).sum()
    one_way = rising + falling and min(rising, falling) <= max(1, 0.1 * (rising + falling))
    # The clock of many tracks comes back to the same stamps.
    returns = len(np.unique(column.preview)) < 0.9 * len(steps) and is_called(column, CLOCK)
    return bool(one_way or returns)


def _steps(numbers: Floats) -> Floats:
    return np.diff(numbers[np.isfinite(numbers)])


def is_even(numbers: Floats) -> bool:
    """Whether the numbers run one way in mostly equal steps, as a clock or a row number does."""
    steps = _steps(numbers)
    if len(steps) < 2:
        return False
    usual = np.median(steps)
    against = (steps * np.sign(usual) <= 0).mean()
    tolerance = 0.02 if len(steps) < 30 else 0.35  # a few values are often monotonic by chance
    return bool(against <= 0.02 and (abs(steps - usual) <= tolerance * abs(usual)).mean() > 0.6)


def _paths(
    free: list[Column], time: Column | None, options: Options, report: Report
) -> list[Column]:
    if not free:
        raise DataError("The array has no column besides its time column.")
    if time is None and len(free) > 1 and len(free[0].preview) > 4:
        for end in (free[0], free[-1]):
            if is_even(end.preview) and not all(is_even(column.preview) for column in free):
                raise DataError(
                    f"The array is taken as values, but {end.label} runs evenly like a clock. "
                    f"Give {option('time_column', end.key)}, or choose with {option('column')}."
                )
    labels = [c for c in free if c.holds_labels and np.nanmax(c.preview, initial=0) > 0]
    if labels and options.id_columns is None and not all(c.holds_labels for c in free):
        report.warn(
            f"The whole numbers in {labels[0].label} were taken as values. If they tell tracks "
            f"apart, give {option('id_column', labels[0].key)} and choose the values."
        )
    if time is None and options.tau is None:
        _only_time([], [], options)
    return free


def _only_time(named: list[Column], counters: list[Column], options: Options) -> Column:
    if len(named) == 1:
        return named[0]
    if named:
        raise DataError(
            f"Several columns look like time: {listed([column.label for column in named])}. "
            f"Choose one with {option('time_column')}."
        )
    if options.tau is not None:
        raise DataError("No column holds dates, so leave out trading_days.")
    hint = f"name a column of times with {option('time_column')}"
    if counters:
        even = counters[0]
        hint = f"give {option('time_column', even.key)} if {even.label} is the time"
    raise DataError(f"The time between rows is not known. Give it with {option('tau')}, or {hint}.")


def _only_values(candidates: list[Column], table: Table) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    if len(candidates) > 3 and all(len(column.preview) == 1 for column in candidates):
        raise DataError(f"The numbers lie along one row. Give {option('paths_in_rows', True)}.")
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
    named = [column for column in table.columns if column.names]
    matches = (
        [column for column in named if key in column.names]
        or [column for column in named if _folded(key) in map(_folded, column.names)]
        or [column for column in table.columns if column.is_index and key == "index"]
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
    advice = suggestion(key, [name for column in named for name in column.names])
    if table.names_in_doubt:
        advice += f" The file is not UTF-8: if these names look wrong, give {option('encoding')}."
    raise DataError(
        f"{option(name)} asks for {quoted(key)}, but there is no such name or number. "
        f"Columns count from 1: {_contents(table)}.{advice}"
    )
