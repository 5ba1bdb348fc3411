"""The reader's options, checked once."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from itotaylor.data.report import option
from itotaylor.errors import DataError, InputError, quoted
from itotaylor.numeric.arguments import real_lag

DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "bar": "|"}


@dataclass(frozen=True)
class Options:
    """The arguments of `read_series`, each in one form."""

    tau: float | None
    columns: tuple[str, ...]
    # Whether the columns are the states of one path, and not a path each.
    states: bool
    time_column: str | None
    # None leaves it to the reader, and () says that the rows are one series.
    id_columns: tuple[str, ...] | None
    paths_in_rows: bool | None
    trading_days: bool | None
    reverse: bool | None
    missing: tuple[str, ...]
    delimiter: str | None
    decimal: str | None
    header: bool | None
    skip_lines: int
    encoding: str | None
    date_format: str | None
    timezone: str | None

    def __post_init__(self) -> None:
        for name in ("reverse", "header", "paths_in_rows", "trading_days"):
            if not isinstance(getattr(self, name), bool | None):
                raise _wrong(name, "True or False", getattr(self, name))
        for name in ("encoding", "date_format", "timezone"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value):
                raise _wrong(name, "text", value)
        if self.paths_in_rows and (self.columns or self.time_column or self.id_columns):
            raise DataError(
                f"With {option('paths_in_rows', True)}, each column is one time. Leave out the "
                "options that choose a column."
            )
        if self.decimal not in (None, ".", ","):
            raise _wrong("decimal", "'.' or ','", self.decimal)
        if not isinstance(self.skip_lines, Integral) or not 0 <= self.skip_lines < 2**31:
            raise _wrong("skip_lines", "a number of lines", self.skip_lines)


def checked_tau(tau: Any) -> float | None:
    try:
        return None if tau is None else real_lag(tau, option("tau"))
    except InputError as error:
        raise DataError(str(error)) from None


def checked_delimiter(delimiter: object) -> str | None:
    if delimiter is None:
        return None
    mark = DELIMITERS.get(delimiter, delimiter) if isinstance(delimiter, str) else ""
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0.+-#':
        raise _wrong("delimiter", "a separating character, 'tab' or 'space'", delimiter)
    return mark


def checked_key(name: str, key: object) -> str:
    """A name, number or code as text, which is how the command line gives it."""
    if isinstance(key, bool) or not isinstance(key, str | Real):
        raise _wrong(name, "a name or a number", key)
    try:
        # Under an ASCII locale, the UTF-8 of a command line arrives as escaped bytes.
        return str(key).encode(errors="surrogateescape").decode(errors="replace").strip()
    except ValueError:  # an integer too long to print, or broken Unicode
        raise _wrong(name, "a name or a number", key) from None


def checked_keys(name: str, keys: object) -> tuple[str, ...]:
    if keys is None:
        return ()
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        return (checked_key(name, keys),)
    return tuple(checked_key(name, key) for key in keys)


def _wrong(name: str, expected: str, value: object) -> DataError:
    return DataError(f"{option(name)} must be {expected}, not {quoted(value)}.")
