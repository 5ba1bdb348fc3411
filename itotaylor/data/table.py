"""What every source looks like once it is open."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from itotaylor.data.cells import Kind
from itotaylor.data.dates import Dates
from itotaylor.data.sample import Floats, Indices
from itotaylor.errors import quoted

PREVIEW = 1000


@dataclass(frozen=True)
class Column:
    """A column, with its first numbers in `preview`. The index of a pandas object counts as one."""

    position: int
    name: str
    kind: Kind
    preview: Floats
    is_index: bool = False

    @property
    def label(self) -> str:
        if self.is_index:
            return "the index" + (f" {quoted(self.name)}" if self.name else "")
        return f"column {self.position + 1}" + (f" ({quoted(self.name)})" if self.name else "")

    @property
    def key(self) -> str | int:
        """What a user gives to choose this column."""
        return "index" if self.is_index else self.position + 1


@dataclass(frozen=True)
class Stamps:
    """A time column: numbers, or dates. `zoned` dates do not jump with daylight saving."""

    times: Floats | Dates
    unit: str | None = None
    zoned: bool = False


class Table(ABC):
    """A source of columns. Rows count from 0, and a missing entry is NaN or NaT."""

    columns: list[Column]
    # A user finds a row as "line 7" or "row 7". A file has the numbers once it has been read.
    row_word = "row"
    row_numbers: Indices
    # The columns of an array are all paths, unless the user chooses.
    is_array = False
    # How many neighbouring columns make one path, in an array with three axes.
    states = 0
    # Set where a column's name may be shown in the wrong code page.
    names_in_doubt = False

    @abstractmethod
    def numbers(self, columns: list[Column]) -> Floats:
        """A new array with one row for each of the columns."""

    @abstractmethod
    def stamps(self, column: Column) -> Stamps:
        """The column as times."""

    def place(self, row: int) -> str:
        """Where a user finds the row, such as "line 7"."""
        return f"{self.row_word} {self.row_numbers[row]}"


def no_preview() -> Floats:
    return np.empty(0)
