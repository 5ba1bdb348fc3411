"""From lines of text to rows of cells, each with the number of its line."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from operator import itemgetter

import numpy as np

from itotaylor.data.cells import MISSING
from itotaylor.data.sample import Indices
from itotaylor.errors import DataError

# The delimiter of a table with one column: a control character that text does not hold.
UNDIVIDED = "\x1f"
COMMENT_ROW = ["#"]

# Rows at a time. Few enough to stay in the cache, and to spare the garbage collector.
_CHUNK = 500
_ERROR_CELLS = "|".join(re.escape(cell) for cell in sorted(MISSING) if cell.startswith("#"))
# A spreadsheet's #N/A, or the #### of a narrow column, is a cell and not a comment.
COMMENT = re.compile(rf'\s*(?!{_ERROR_CELLS}|#+[,;\t]\S|#{{4,}}[,;\t])(?:#+|%+|//)|"# ')
_REMARK = re.compile(r" # [^\n]*")


@dataclass(frozen=True)
class Rows:
    """Some rows, and the line on which each begins."""

    rows: list[list[str]]
    lines: Indices

    def column(self, position: int) -> list[str]:
        return list(map(itemgetter(position), self.rows))


def split(blocks: Iterable[list[str]], delimiter: str, skip: int = 0) -> Iterator[Rows]:
    """The rows after the first `skip` lines. A comment comes as `COMMENT_ROW`."""
    lines = chain.from_iterable(_prepared(block, delimiter) for block in blocks)
    reader = csv.reader(islice(lines, skip, None), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        while rows := list(islice(reader, _CHUNK)):
            numbers = np.arange(len(rows)) + skip + done + 1
            if reader.line_num - done != len(rows):  # a quoted cell spans lines
                numbers[1:] += np.cumsum(["".join(row).count("\n") for row in rows])[:-1]
            done = reader.line_num
            yield Rows(rows, numbers)
    except csv.Error as error:
        raise DataError(
            f"Line {skip + reader.line_num} cannot be split into cells ({error}). "
            "Look above it for a quotation mark that is never closed."
        ) from None


def _prepared(lines: list[str], delimiter: str) -> list[str]:
    text = "".join(lines)
    if "#" in text or "%" in text or "//" in text:
        # Comments go before the quotes in them can join lines.
        lines = [
            "#\n" if COMMENT.match(line) else line if '"' in line else _REMARK.sub("", line)
            for line in lines
        ]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    return lines
