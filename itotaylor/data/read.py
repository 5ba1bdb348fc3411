"""The stages of reading: open the source, choose the columns, follow the time, mark the breaks."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from itotaylor.data.choice import choose, is_age
from itotaylor.data.clock import Timeline, find_steps, find_timeline
from itotaylor.data.files import open_file
from itotaylor.data.memory_tables import load_npy, open_in_memory
from itotaylor.data.options import (
    Options,
    checked_delimiter,
    checked_key,
    checked_keys,
    checked_tau,
)
from itotaylor.data.report import Report, count, listed, option
from itotaylor.data.sample import Flags, Floats, Sample
from itotaylor.data.table import Column, Table
from itotaylor.data.text_table import TextTable
from itotaylor.errors import DataError

_USUAL_CODES = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, -32768.0, -1e30),
    *(99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 1e20),
)


def read_series(
    source: Any,
    *,
    tau: float | str | None = None,
    column: str | int | Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    reverse: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    encoding: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
) -> Sample:
    """Read an evenly sampled series from a text table, an .npy file, an array or pandas.

    Columns go by name, or by number from 1; several in `column` are several paths. With `tau`
    alone, rows are consecutive steps. A time column gives the gaps, and the step unless `tau`
    does. `reverse` says whether the last row is the earliest, and `missing` adds codes for a
    missing value. The other options settle what the source leaves open.

    >>> sample = read_series([0.3, 0.1, None, 0.4, 0.2], tau=0.5)
    >>> sample.pairs()
    (array([0.3, 0.4]), array([0.1, 0.2]))

    Whatever cannot be read without guessing is a `DataError`.
    """
    options = Options(
        tau=checked_tau(tau),
        columns=checked_keys("column", column),
        time_column=None if time_column is None else checked_key("time_column", time_column),
        reverse=reverse,
        missing=checked_keys("missing", missing),
        delimiter=checked_delimiter(delimiter),
        decimal=decimal,
        header=header,
        skip_lines=skip_lines,
        encoding=encoding,
        date_format=date_format,
        timezone=timezone,
    )
    report = Report()
    # Absurd numbers may overflow in a check; they are refused by name, not by a NumPy warning.
    with np.errstate(all="ignore"):
        table = _open(source, options, report)
        choice = choose(table, options, report)
        paths = _read_paths(table, choice.values, options, report)
        if choice.time is not None:
            series = _by_stamps(paths, table, choice.time, options, report)
        else:
            series = _by_rows(paths, table, choice.clock, options, report)
        return _sample(series, report)


@dataclass(frozen=True)
class _Series:
    """One path in each row, in time order. `single` marks the neighbours one step apart."""

    paths: Floats
    single: Flags
    tau: float
    unit: str | None = None


def _open(source: Any, options: Options, report: Report) -> Table:
    if not isinstance(source, str | os.PathLike):
        return open_in_memory(source, options, report)
    file = open_file(Path(os.fsdecode(source)))
    if file.is_npy:
        return open_in_memory(load_npy(file), options, report)
    return TextTable(file, options, report)


def _read_paths(table: Table, columns: list[Column], options: Options, report: Report) -> Floats:
    paths = table.numbers(columns)
    labels = listed([column.label for column in columns], most=4)
    report.note(f"The values are {labels}{', each as a path' if len(columns) > 1 else ''}.")
    if len(paths) > paths.shape[1] and table.columns_are_paths:
        advice = (
            f"Each column is a path, so this is {len(paths)} paths of "
            f"{count(paths.shape[1], 'value')}. If each row is a path, transpose the array."
        )
        if paths.shape[1] == 1:
            raise DataError(advice)
        report.warn(advice)
    for code in options.missing:
        with suppress(ValueError):
            number = float(code.replace(",", "."))
            # An array in single precision holds only the nearest value to a code like -99.9.
            paths[(paths == number) | (paths == float(np.float32(number)))] = np.nan
    if (infinite := np.isinf(paths)).any():
        path, row = np.argwhere(infinite)[0]
        raise DataError(
            f"The value on {table.place(int(row))} of {columns[path].label} is infinite. Correct "
            f"it, or leave it out with {option('missing', str(paths[path, row]))}."
        )
    _warn_of_codes(paths, table, report)
    return paths


def _warn_of_codes(paths: Floats, table: Table, report: Report) -> None:
    """Warn if an extreme value is a customary code for no data, and far from all the others."""
    for extreme in (np.fmin.reduce(paths, axis=None), np.fmax.reduce(paths, axis=None)):
        if not np.isclose(extreme, _USUAL_CODES, rtol=1e-7).any():
            continue
        rest = paths[(paths != extreme) & ~np.isnan(paths)]
        if len(rest) > 1 and abs(rest - extreme).min() > 0.5 * np.ptp(rest):
            row = int((paths == extreme).any(axis=0).argmax())
            report.warn(
                f"The value {extreme:g} on {table.place(row)} is far from the rest, and was used. "
                f"If it marks a missing value, give {option('missing', f'{extreme:g}')}."
            )


def _by_stamps(
    paths: Floats, table: Table, time: Column, options: Options, report: Report
) -> _Series:
    line = find_timeline(table.stamps(time), time.label, table.place, options, report)
    steps = find_steps(line, options.tau is not None, report)
    if options.tau is None:
        unit = "" if steps.unit else ", in the unit of that column"
        report.note(f"The step, from {time.label}, is {steps}{unit}.")
    else:
        report.note(
            f"One step of {time.label}, which is {steps}, was taken to last tau = {options.tau:g}."
        )
    if not line.stamped.all():
        lost = ~line.stamped & ~np.isnan(paths).all(axis=0)
        if lost.any():
            report.warn(
                f"Dropped {count(lost.sum(), 'row')} with a value but no stamp, "
                f"as on {table.place(int(lost.argmax()))}."
            )
        if empty := (~line.stamped).sum() - lost.sum():
            report.note(f"Skipped {count(empty, 'row')} with neither a stamp nor a value.")
        paths = paths[:, line.stamped]
    single = steps.single[::-1] if line.falling else steps.single
    if _runs_backwards(time, line, options, report):
        paths, single = paths[:, ::-1], single[::-1]
    if options.tau is None:
        return _Series(paths, single, steps.step, steps.unit)
    return _Series(paths, single, options.tau)


def _by_rows(
    paths: Floats, table: Table, clock: Column | None, options: Options, report: Report
) -> _Series:
    assert options.tau is not None
    report.note(f"The rows were taken as consecutive steps of tau = {options.tau:g}.")
    line = None if clock is None else _check_clock(table, clock, options, report)
    if _runs_backwards(clock, line, options, report):
        paths = paths[:, ::-1]
    return _Series(paths, np.ones(paths.shape[1] - 1, bool), options.tau)


def _check_clock(table: Table, clock: Column, options: Options, report: Report) -> Timeline | None:
    """Warn if a clock that is not in use contradicts the rows being consecutive steps."""
    line, unheard = None, Report()
    try:
        line = find_timeline(table.stamps(clock), clock.label, table.place, options, unheard)
        steps = find_steps(line, True, unheard)
    except DataError as error:
        cause = str(error).split(". ")[0].rstrip(".")
        report.warn(
            f"The rows were taken as consecutive steps, but {clock.label} looks like a clock and "
            f"does not confirm it. {cause}."
        )
        return line
    if not steps.single.all():
        report.warn(
            f"The rows were taken as consecutive steps, but {clock.label} looks like a clock and "
            f"departs from its step of {steps} in {count((~steps.single).sum(), 'place')}, as on "
            f"{line.place(int(steps.single.argmin()))}. To leave out the pairs across these gaps, "
            f"give {option('time_column', clock.key)}."
        )
    return line


def _runs_backwards(
    time: Column | None, line: Timeline | None, options: Options, report: Report
) -> bool:
    """Whether the last row is the earliest."""
    if options.reverse is not None:
        order = "last" if options.reverse else "first"
        report.note(f"The {order} row was taken as the earliest, as asked.")
        return options.reverse
    if time is None or line is None:
        return False
    if is_age(time) and line.falling:
        report.note(f"The age in {time.label} falls down the rows, so they are in time order.")
        return False
    if not is_age(time) and not line.falling:
        return False
    cause = "is named like an age and grows" if is_age(time) else "falls"
    report.warn(
        f"Time runs backwards: {time.label} {cause} down the rows. They were reversed into time "
        f"order; to keep them as they are, give {option('reverse', False)}."
    )
    return True


def _sample(series: _Series, report: Report) -> Sample:
    present = ~np.isnan(series.paths)
    follows = np.zeros(present.shape, bool)
    follows[:, 1:] = present[:, :-1] & series.single
    values = series.paths[present]
    breaks = np.flatnonzero(~follows[present])[1:]
    pairs = len(values) - 1 - len(breaks)
    absent = present.size - len(values)
    if pairs < 1:
        raise DataError(
            f"No two values are one step apart: the series has {count(len(values), 'value')}, "
            f"and {absent} missing."
        )
    if absent:
        report.note(f"Left out {count(absent, 'empty or missing value')}. No pair spans one.")
    report.note(f"Kept {count(len(values), 'value')}, with {count(pairs, 'pair')} one step apart.")
    notes, warnings = tuple(report.notes), tuple(report.warnings)
    return Sample(series.tau, series.unit, values, breaks, notes, warnings)
