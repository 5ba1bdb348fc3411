"""From lines of text to rows of cells, each with the number of its line."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, repeat
from operator import itemgetter

import numpy as np

from itotaylor.data.cells import MISSING
from itotaylor.data.sample import Indices
from itotaylor.errors import DataError

# The delimiter of a table with one column: a control character that text does not hold.
UNDIVIDED = "\x1f"
COMMENT_ROW = ["#"]

_CHUNK = 8192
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


@dataclass(frozen=True)
class Grid:
    """Rows of equal width in one flat list, which is several times quicker to build."""

    cells: list[str]
    width: int
    lines: Indices

    @property
    def rows(self) -> list[list[str]]:
        return [self.cells[i : i + self.width] for i in range(0, len(self.cells), self.width)]

    def column(self, position: int) -> list[str]:
        return self.cells[position :: self.width]


Chunk = Rows | Grid


def split(blocks: Iterable[list[str]], delimiter: str, skip: int = 0) -> Iterator[Chunk]:
    """The rows after the first `skip` lines. A comment comes as `COMMENT_ROW`."""
    blocks, done = iter(blocks), 0
    for block in blocks:
        passed = min(max(skip - done, 0), len(block))
        lines, done = block[passed:], done + passed
        text = "".join(lines)
        if '"' in text:  # from here on, a cell may reach into the next block
            yield from _parsed(chain([lines], blocks), delimiter, done)
            return
        if grid := _grid(lines, text, delimiter, done):
            yield grid
        else:
            yield from _parsed([lines], delimiter, done)
        done += len(lines)


def _may_hold_comments(text: str) -> bool:
    return "#" in text or "%" in text or "//" in text


def _grid(lines: list[str], text: str, delimiter: str, done: int) -> Grid | None:
    if not lines or _may_hold_comments(text) or "\n" in lines:
        return None
    if delimiter == " ":
        widths, cells = set(map(len, map(str.split, lines))), text.split()
        if not text.isascii():  # a no-break space groups digits
            return None
    else:
        widths = {marks + 1 for marks in set(map(str.count, lines, repeat(delimiter)))}
        cells = text.removesuffix("\n").replace("\n", delimiter).split(delimiter)
    if len(widths) > 1 or not cells or len(cells) != max(widths) * len(lines):
        return None
    return Grid(cells, widths.pop(), np.arange(len(lines)) + done + 1)


def _parsed(blocks: Iterable[list[str]], delimiter: str, before: int) -> Iterator[Rows]:
    lines = chain.from_iterable(_prepared(block, delimiter) for block in blocks)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    done = 0
    while True:
        try:
            rows = list(islice(reader, _CHUNK))
        except csv.Error as error:
            raise DataError(
                f"Line {before + reader.line_num} cannot be split into cells ({error}). "
                "Look above it for a quotation mark that is never closed."
            ) from None
        if not rows:
            return
        numbers = np.arange(len(rows)) + before + done + 1
        if reader.line_num - done != len(rows):  # a quoted cell spans lines
            numbers[1:] += np.cumsum(["".join(row).count("\n") for row in rows])[:-1]
        done = reader.line_num
        yield Rows(rows, numbers)


def _prepared(lines: list[str], delimiter: str) -> list[str]:
    if _may_hold_comments("".join(lines)):
        # Comments go before the quotes in them can join lines.
        lines = [
            "#\n" if COMMENT.match(line) else line if '"' in line else _REMARK.sub("", line)
            for line in lines
        ]
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    return lines
