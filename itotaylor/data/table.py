"""What every source looks like once it is open."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.cells import MISSING, Kind
from itotaylor.data.dates import read_dates, read_times, to_utc
from itotaylor.data.numerals import Cells, NumberReader, shown_mark
from itotaylor.data.options import Options
from itotaylor.data.report import Report
from itotaylor.data.sample import Floats, Indices
from itotaylor.errors import DataError, quoted

PREVIEW = 1000


@dataclass(frozen=True, eq=False)
class Column:
    """A column, with its first numbers in `preview`. The index of a pandas object counts as one.

    `aliases` are its names in the other rows of a header that has several.
    """

    position: int
    name: str
    kind: Kind
    preview: Floats
    is_index: bool = False
    aliases: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [name for name in (self.name, *self.aliases) if name]

    @property
    def holds_labels(self) -> bool:
        """Whether it could tell tracks apart: it holds no dates and no fractions."""
        return self.kind not in ("date", "time") and not (self.preview % 1 > 0).any()

    @property
    def label(self) -> str:
        if self.is_index:
            return "the index" + (f" {quoted(self.name)}" if self.name else "")
        return f"column {self.position + 1}" + (f" ({quoted(self.name)})" if self.name else "")

    @property
    def key(self) -> str | int:
        """What a user gives to choose this column."""
        return self.name or "index" if self.is_index else self.position + 1


@dataclass(frozen=True)
class Stamps:
    """A time column: numbers, or dates. `zoned` dates do not jump with daylight saving."""

    times: NDArray[Any]
    unit: str | None = None
    zoned: bool = False


class Table(ABC):
    """A source of columns. Rows count from 0, and a missing entry is NaN or NaT."""

    columns: list[Column]
    # A user finds a row as "line 7" or "row 7". A file has the numbers once it has been read.
    row_word = "row"
    row_numbers: NDArray[np.integer[Any]]
    # The columns of an array are all paths, unless the user chooses.
    is_array = False
    # How many neighbouring columns make one path, in an array with three axes.
    states = 0
    # Set where a column's name may be shown in the wrong code page.
    names_in_doubt = False

    def __init__(self, options: Options, report: Report) -> None:
        self.options, self.report = options, report
        self.missing = MISSING | set(options.missing)
        # The lines of a file that are blank, or follow a comment.
        self.dividers: set[int] = set()
        self._read_stamps: dict[int, Stamps] = {}

    @abstractmethod
    def numbers(self, columns: list[Column]) -> Floats:
        """A new array with one row for each of the columns."""

    @abstractmethod
    def labels(self, columns: list[Column]) -> list[Indices]:
        """For each column, a number from 0 for each distinct entry, and -1 for a missing one."""

    @abstractmethod
    def _stamps(self, column: Column) -> Stamps:
        """The column as times, as they are written."""

    def stamps(self, column: Column) -> Stamps:
        """The column as times, in UTC if the zone is known."""
        if column.position not in self._read_stamps:
            stamps, zone = self._stamps(column), self.options.timezone
            if zone is not None and stamps.times.dtype.kind == "M" and not stamps.zoned:
                stamps = Stamps(to_utc(stamps.times, zone), zoned=True)
                self.report.note(f"The stamps were read as local time in {zone}.")
            self._read_stamps[column.position] = stamps
        return self._read_stamps[column.position]

    def _written_stamps(self, kind: Kind, cells: Iterable[Cells]) -> Stamps:
        """Dates or times of day from their text."""
        date_format = self.options.date_format
        if date_format is None and kind == "time":
            return Stamps(np.concatenate([read_times(*c, self.missing) for c in cells]), "second")
        dates, zoned = read_dates(cells, date_format, self.missing, self.report)
        return Stamps(dates, zoned=zoned)

    def _preview(self, cells: list[str]) -> Floats:
        """The numbers in these cells, or none if they cannot all be read."""
        mark = self.options.decimal or next(filter(None, map(shown_mark, cells)), ".")
        with suppress(DataError):
            return NumberReader("", mark, True, self.missing, Report())(cells, str)
        return np.empty(0)

    def place(self, row: int) -> str:
        """Where a user finds the row, such as "line 7"."""
        return f"{self.row_word} {self.row_numbers[row]}"
