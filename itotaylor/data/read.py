"""The stages of reading: open the source, choose the columns, follow the time, mark the breaks."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from itotaylor.data.assembly import assemble
from itotaylor.data.choice import choose
from itotaylor.data.files import open_file
from itotaylor.data.memory_tables import load_npy, open_in_memory
from itotaylor.data.options import (
    Options,
    checked_delimiter,
    checked_key,
    checked_keys,
    checked_tau,
)
from itotaylor.data.order import find_order
from itotaylor.data.orientation import refuse_paths_in_rows, warn_if_wide
from itotaylor.data.report import Report
from itotaylor.data.sample import Sample
from itotaylor.data.table import Table
from itotaylor.data.text_table import TextTable
from itotaylor.data.values import read_values
from itotaylor.errors import DataError


def read_series(
    source: Any,
    *,
    tau: float | str | None = None,
    column: str | int | Sequence[str | int] | None = None,
    states: bool | Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    id_column: str | int | bool | Sequence[str | int] | None = None,
    paths_in_rows: bool | None = None,
    trading_days: bool | None = None,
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
    listed = None if isinstance(states, bool) else states
    if listed is not None and column is not None:
        raise DataError("Give the columns either as states= or as column=, not as both.")
    options = Options(
        states=states is True or listed is not None,
        tau=checked_tau(tau),
        columns=checked_keys("column", column) or checked_keys("states", listed),
        time_column=None if time_column is None else checked_key("time_column", time_column),
        id_columns=None
        if id_column is None
        else checked_keys("id_column", () if id_column is False else id_column),
        paths_in_rows=paths_in_rows,
        trading_days=trading_days,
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
        refuse_paths_in_rows(table, options)
        choice = choose(table, options, report)
        values = read_values(table, choice.values, options, report)
        warn_if_wide(table, options, report)
        order = find_order(table, choice, values, options, report)
        return assemble(values, order, report)


def _open(source: Any, options: Options, report: Report) -> Table:
    if not isinstance(source, str | os.PathLike):
        return open_in_memory(source, options, report)
    file = open_file(Path(os.fsdecode(source)), report)
    if file.is_npy:
        return open_in_memory(load_npy(file), options, report)
    if file.is_sheet:
        options = replace(options, delimiter="\t", encoding="utf-8")
    return TextTable(file, options, report)
