"""Which character divides the cells of a text table."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from itotaylor.data.cells import VALUES, Kind, kind_of, trim
from itotaylor.data.report import option
from itotaylor.data.rows import COMMENT_ROW, UNDIVIDED, split
from itotaylor.errors import DataError, quoted


@dataclass(frozen=True)
class Row:
    """A row near the top of the file, which is neither blank nor a comment."""

    line: int
    cells: list[str]
    kinds: list[Kind]

    @property
    def has_value(self) -> bool:
        return any(kind in VALUES for kind in self.kinds)

    @property
    def filled(self) -> int:
        """The width without the empty cells at the end."""
        return max((i + 1 for i, cell in enumerate(self.cells) if cell), default=0)


def top_rows(lines: list[str], delimiter: str, skip: int, missing: Collection[str]) -> list[Row]:
    """The rows of `lines`, which follow `skip` others in the file."""
    rows = []
    for chunk in split([lines], delimiter):
        for line, raw in zip(chunk.lines.tolist(), chunk.rows, strict=True):
            cells = [trim(cell) for cell in raw]
            if any(cells) and raw != COMMENT_ROW:
                rows.append(Row(skip + line, cells, [kind_of(cell, missing) for cell in cells]))
    return rows


def usual_width(rows: list[Row]) -> int:
    tally = Counter(len(row.cells) for row in rows if row.has_value)
    return max(tally, key=lambda width: (tally[width], width), default=0)


def find_delimiter(
    lines: list[str], skip: int, decimal: str | None, missing: Collection[str]
) -> str:
    """The delimiter under which the first lines look most like a table of values."""
    text = "".join(lines)
    tables = {}
    for mark in (";", "\t", "|", ",", UNDIVIDED, " "):
        if mark == UNDIVIDED or mark in text or (mark == " " and "\t" in text):
            try:
                tables[mark] = top_rows(lines, mark, skip, missing)
            except DataError:  # one line is too long to be one cell
                tables[mark] = []
    scores = {mark: _score(rows, mark) for mark, rows in tables.items()}
    most = max(sum(row.has_value for row in rows) for rows in tables.values())
    for mark in (";", "\t", "|"):
        # These are never part of a number or a date, so they settle it.
        divided = sum(row.has_value and len(row.cells) > 1 for row in tables.get(mark, []))
        if 2 * divided > most and not (mark == "\t" and _tabs_are_padding(tables)):
            return mark
    best = max((mark for mark in (UNDIVIDED, ",", " ") if mark in scores), key=scores.__getitem__)
    if best in (",", UNDIVIDED) and "," in tables:
        best = _comma_or_decimal(tables[UNDIVIDED], tables[","], decimal) or best
    if best == UNDIVIDED and scores.get(" ", -1) >= scores[best]:
        _refuse_spaced_digits(tables[best], tables[" "])
    return best


def _score(rows: list[Row], mark: str) -> float:
    """How many rows have a value, each weighed by the share of its cells that are not text."""
    if mark != UNDIVIDED and usual_width(rows) < 2:
        return -1.0
    score = 0.0
    for row in rows:
        # 12:00:00,25 is more likely a time and a value than a time with a fraction.
        doubtful = sum(":" in cell and "," in cell for cell in row.cells)
        score += row.has_value * max(0, 1 - (row.kinds.count("text") + doubtful) / len(row.cells))
    return score


def _tabs_are_padding(tables: dict[str, list[Row]]) -> bool:
    """Whether tabs only line up columns that commas or blanks divide."""
    tabbed = tables["\t"]
    if all(row.cells[0].endswith(",") for row in tabbed if row.has_value):
        return True
    text = sum(row.kinds.count("text") for row in tabbed)
    for mark in (",", " "):
        rows = [row for row in tables.get(mark, []) if row.has_value]
        clean = usual_width(rows) > 1 and not any("text" in row.kinds for row in rows)
        if clean and 2 * text > len(tabbed) + 2 * usual_width(rows):
            return True
    # Runs of tabs of uneven length would shift the cells; blanks refuse a short row instead.
    widths = {len(row.cells) for row in tabbed if row.has_value}
    filled = {sum(map(bool, row.cells)) for row in tabbed}
    return len(widths) > 1 and len(filled) == 1


def _comma_or_decimal(whole: list[Row], divided: list[Row], decimal: str | None) -> str | None:
    """Settle lines such as 1,5, which are one number or two. None if the lines are not such."""
    data = [row for row in divided if row.has_value and row.kinds[0] != "text"]
    numbers = {row.line: row.cells[0] for row in whole if row.kinds == ["number"]}
    pairs = [row for row in data if len(row.cells) > 1]
    if not pairs:
        return None
    above = [row for row in divided if row.line < data[0].line]
    names = len(above[-1].cells) if above else 0
    if any(row.line not in numbers for row in pairs):
        return "," if 2 * len(pairs) > len(data) and names > 1 else None
    if names > 1 and decimal != ",":
        return ","
    if decimal == "," or len({len(row.cells) for row in data}) > 1:
        return UNDIVIDED
    if decimal == "." and not re.search(r",\d{3}\b", numbers[pairs[0].line]):
        return ","
    firsts = [int(row.cells[0]) for row in pairs if row.cells[0].isdecimal()]
    counts_up = len(firsts) > 2 and all(a < b for a, b in pairwise(firsts))
    if names == 1 and not counts_up:
        return UNDIVIDED
    raise DataError(
        f"Line {pairs[0].line} holds {quoted(numbers[pairs[0].line])}, which may be one number or "
        f"several columns. For columns give {option('delimiter', ',')}. For one number give "
        f"{option('decimal', ',')}, or, if the comma groups thousands, {option('delimiter', ';')} "
        f"with {option('decimal', '.')}."
    )


def _refuse_spaced_digits(whole: list[Row], divided: list[Row]) -> None:
    """Refuse lines such as 12 345, unless a single name above them makes them one number."""
    data = [row for row in divided if row.has_value]
    if not data or len({len(row.cells) for row in data}) > 1 or len(data[0].cells) < 2:
        return
    above = [row for row in divided if row.line < data[0].line]
    if not above or len(above[-1].cells) > 1:
        cell = next((row.cells[0] for row in whole if row.line == data[0].line), "")
        raise DataError(
            f"Line {data[0].line} holds {quoted(cell)}, which may be one value or several columns. "
            f"For columns give {option('delimiter', 'space')}, "
            f"and for one value {option('delimiter', ';')}."
        )
