"""The stages of reading: open the source, choose the columns, read them, put the rows in order."""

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
from itotaylor.data.orientation import check_orientation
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
    """Read a series, or many paths of it, from a table, an array or a pandas object.

    Columns go by name, or by number from 1. What cannot be read without guessing is refused.

    Parameters
    ----------
    source : path, array_like, Series or DataFrame
        A text table, an .xlsx workbook or an .npy file; a table may be packed as .gz, .bz2, .xz
        or .zip. Each column of an array is a path.
    tau : float or str, optional
        The time between rows or, with a time column, the time that one of its steps lasts.
    column : str, int or list of them, optional
        The values. Several columns are several paths.
    states : list of str or int, or True, optional
        In place of `column`, a column for each state. True takes all of a table's numbers but
        its clocks and ids, and an array as (time, states) or (time, paths, states).
    time_column : str or int, optional
        The times, which may be uneven. "index" is the index of a pandas object.
    id_column : str, int, list of them, or False, optional
        What tells tracks apart. False says that the rows are one series.
    paths_in_rows : bool, optional
        Whether each row is a path, and each column a time.
    trading_days : bool, optional
        Whether weekends and holidays take no time. By default, if the dates skip only those.
    reverse : bool, optional
        Whether the last row is the earliest, whatever the times say.
    missing : str, float or list of them, optional
        Further codes for a missing value.
    delimiter, decimal, encoding : str, optional
        What divides the cells of a text table, its decimal mark, and its Python codec.
    header : bool, optional
        Whether the columns have names, where the file leaves that open.
    skip_lines : int
        Lines to pass over at the top.
    date_format, timezone : str, optional
        A `strptime` format for the stamps, and the zone of stamps that name none.

    Returns
    -------
    Sample
        The values in time order, the lags between them, and notes on what was read.

    Raises
    ------
    DataError
        With the place, the cause and the option that settles it.
    LimitError
        If a packed file unpacks past the limit `unpacked_mb`.

    Examples
    --------
    >>> sample = read_series([0.3, 0.1, None, 0.4, 0.2], tau=0.5)
    >>> sample.pairs()
    (array([0.3, 0.4]), array([0.1, 0.2]))
    >>> sample.lags
    array([inf, 0.5, 1. , 0.5])
    """
    columns = checked_keys("column", column)
    listed = () if isinstance(states, bool) else checked_keys("states", states)
    if listed and columns:
        raise DataError("Give the columns either as states= or as column=, not as both.")
    options = Options(
        states=states is True or bool(listed),
        tau=checked_tau(tau),
        columns=columns or listed,
        time_column=None if time_column is None else checked_key("time_column", time_column),
        id_columns=() if id_column is False else checked_keys("id_column", id_column) or None,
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
        choice = choose(table, options, report)
        values = read_values(table, choice.values, options, report)
        check_orientation(table, options, report)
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
