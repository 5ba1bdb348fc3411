"""The numbers in the chosen columns, as paths and states."""

from contextlib import suppress

import numpy as np

from itotaylor.data.assembly import Values
from itotaylor.data.choice import is_even
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, listed, option
from itotaylor.data.sample import Floats
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError

_USUAL_CODES = (
    *(-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -99999.0, -32768.0, -1e30),
    *(99.99, 999.0, 999.9, 9999.0, 9999.9, 99999.0, 1e20),
)


def read_values(table: Table, columns: list[Column], options: Options, report: Report) -> Values:
    numbers = table.numbers(columns)
    _drop_codes(numbers, table, columns, options)
    _warn_of_codes(numbers, table, report)
    if options.paths_in_rows and not table.is_array:
        return _rows_as_paths(numbers, table, columns, options, report)
    states = (table.states or len(columns)) if options.states else 1
    array = numbers.reshape(-1, states, numbers.shape[1]).transpose(0, 2, 1)
    labels = tuple(column.label for column in columns)
    if table.states:
        report.note(f"The values are {count(len(array), 'path')} of {count(states, 'state')}.")
    else:
        each = f", each as a {'state' if options.states else 'path'}" if len(columns) > 1 else ""
        report.note(f"The values are {listed(labels, most=4)}{each}.")
    if (
        max(len(array), states) > array.shape[1]
        and table.is_array
        and options.paths_in_rows is None
    ):
        advice = (
            f"Time was taken to run down the columns, so this is {count(len(array), 'path')} of "
            f"{count(array.shape[1], 'value')}. If each row is a path, transpose the array or "
            f"give {option('paths_in_rows', True)}."
        )
        if array.shape[1] == 1:
            raise DataError(advice)
        report.warn(advice)
    form = f"{table.row_word} {{0}}" + (" of {1}" if len(array) > 1 else "")
    names = tuple(column.name for column in columns) if len(array) == 1 else ()
    if not table.is_array:
        return Values(array, names, table.row_numbers, form, labels)
    axes = "({1}, {0})" if options.paths_in_rows else "({0}, {1})"
    form = f"index {axes}" if len(array) > 1 else "index {0}"
    labels = tuple(str(column.position // states) for column in columns[::states])
    return Values(array, names, table.row_numbers - 1, form, labels)


def _rows_as_paths(
    numbers: Floats, table: Table, columns: list[Column], options: Options, report: Report
) -> Values:
    paths = numbers.T
    if len(paths) > 1 and options.header is None and is_even(paths[0]) and not is_even(paths[1]):
        raise DataError(
            f"The numbers on {table.place(0)} run evenly like a clock. If they are the times, give "
            f"{option('header', True)}; if they are a path, give {option('header', False)}."
        )
    report.note(f"Each row is a path, from {columns[0].label} to {columns[-1].label}.")
    positions = np.array([column.position + 1 for column in columns])
    labels = tuple(map(table.place, range(len(paths))))
    return Values(paths[:, :, None], (), positions, "{1}, column {0}", labels)


def _drop_codes(numbers: Floats, table: Table, columns: list[Column], options: Options) -> None:
    """Turn the user's codes for a missing value into NaN, and refuse an infinity that is left."""
    for code in options.missing:
        with suppress(ValueError):
            number = float(code.replace(",", "."))
            # An array in single precision holds only the nearest value to a code like -99.9.
            numbers[(numbers == number) | (numbers == float(np.float32(number)))] = np.nan
    if (infinite := np.isinf(numbers)).any():
        i, row = np.argwhere(infinite)[0]
        raise DataError(
            f"The value on {table.place(int(row))} of {columns[i].label} is infinite. Correct "
            f"it, or leave it out with {option('missing', str(numbers[i, row]))}."
        )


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
