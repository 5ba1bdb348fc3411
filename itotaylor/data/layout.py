"""Where the table begins in a text file, and what its columns are called."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from itotaylor.data.cells import VALUES, Kind, usual_kind
from itotaylor.data.delimiter import Row, find_delimiter, top_rows, usual_width
from itotaylor.data.files import Text
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, listed, option
from itotaylor.data.rows import COMMENT, UNDIVIDED
from itotaylor.errors import DataError, quoted

_TOP_LINES = 1000
_TOP_CHARACTERS = 200_000
_FRACTION = re.compile(r"(?<![\w.])\d+[.,]\d+\W*$")
_UNIT = re.compile(
    r"|[\[(].*[\])]|[-%]|°\w|[kcmnµμu]?(?:[smgVAKN]|Pa|Hz)(?:/\w+)?|sec|min|h|days?|yr|years?"
    r"|units?|deg\w*|rad|USD|EUR|ppm|UTC"
)


@dataclass(frozen=True)
class Layout:
    """The shape of a text table. `top` holds its first rows, filled up to the full width."""

    delimiter: str
    header: list[list[str]]
    kinds: list[Kind]
    top: list[Row]
    double_spaced: bool


def find_layout(text: Text, options: Options, missing: Collection[str], report: Report) -> Layout:
    skip, delimiter = options.skip_lines, options.delimiter
    lines = _top_lines(text, skip)
    if lines and (declared := re.fullmatch(r'"?sep=([,;\t| ])"?[,;\s]*', lines[0])):  # Excel
        delimiter, lines[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or find_delimiter(lines, skip, options.decimal, missing)
    rows = top_rows(lines, delimiter, skip, missing)
    width = usual_width(rows)
    full = [row for row in rows if row.has_value and len(row.cells) == width]
    kinds = [usual_kind(row.kinds[i] for row in full) for i in range(width)]
    start = next((i for i, row in enumerate(rows) if _is_data(row, kinds)), None)
    if start is None:
        raise _no_table(rows)
    if start == 0 and _first_row_names(rows, options.header, report):
        start = 1
    above, data = rows[:start], rows[start:]
    if not data:
        raise DataError(f"The file has no rows below its header on line {rows[0].line}.")

    names, header_line = None, 0
    if options.header is not False:
        header = _header_row(above) or _commented_header(lines, skip, data[0], delimiter)
        if header is not None:
            source = lines[header.line - skip - 1]
            quoted_start = lines[data[0].line - skip - 1].startswith('"')
            names = _names(header, source, data, kinds, delimiter, quoted_start)
            header_line = header.line if names else 0
    others = [row for row in above if names and row.line != header_line and _names_all(row, width)]
    if others:
        numbers = sorted([header_line, *(row.line for row in others)])
        report.note(f"Lines {listed(list(map(str, numbers)))} name the columns.")
    elif names:
        report.note(f"Line {header_line} names the columns.")
    if skipped := [row for row in above if row.line != header_line and row not in others]:
        report.note(
            f"Skipped {count(len(skipped), 'line')} of text above the data, "
            f"from line {skipped[0].line} ({quoted(' '.join(skipped[0].cells).strip())})."
        )
    doubtful = above and len(above[-1].cells) == width and _looks_like_data(above[-1])
    if doubtful and options.header is None:
        report.warn(
            f"Line {above[-1].line} ({quoted(' '.join(above[-1].cells))}) has text among its "
            f"numbers and was not read as data. If it is data, correct it; if not, "
            f"{option('header', True)} confirms that."
        )
    width = max(width, len(names or []))
    top = [
        Row(row.line, (row.cells + [""] * width)[:width], row.kinds + ["empty"] * width)
        for row in data
    ]
    spaced = len(data) > 2 and all(not lines[a.line - skip].strip() for a, _ in pairwise(data))
    kinds = [usual_kind(row.kinds[i] for row in top) for i in range(width)]
    header_rows = [names or [], *(row.cells for row in others)]
    return Layout(delimiter, [(r + [""] * width)[:width] for r in header_rows], kinds, top, spaced)


def _top_lines(text: Text, skip: int) -> list[str]:
    """Enough lines to see the layout, however many comments or NaNs come first."""
    lines, seen, numeric, size = [], 0, 0, 0
    for line in islice(chain.from_iterable(text.blocks()), skip, None):
        lines.append(line)
        if line.strip() and not COMMENT.match(line):
            seen, size = seen + 1, size + len(line)
            numeric += re.search(r"\d", line) is not None
        if numeric >= _TOP_LINES or (size >= _TOP_CHARACTERS and seen >= 20):
            break
    return lines


def _no_table(rows: list[Row]) -> DataError:
    if not rows:
        return DataError("The file holds no data: it is empty, or has only comments.")
    if len(rows) == 1:
        return DataError(
            f"The file holds no data, only line {rows[0].line}: {quoted(' '.join(rows[0].cells))}."
        )
    row = rows[1]
    return DataError(
        f"No table of numbers begins near the top of the file: line {row.line} holds "
        f"{quoted(' '.join(row.cells))}. Name what divides the cells with {option('delimiter')}, "
        f"or pass over a long preamble with {option('skip_lines')}."
    )


def _is_data(row: Row, kinds: list[Kind]) -> bool:
    seen = [got for got, usual in zip(row.kinds, kinds, strict=False) if usual in VALUES]
    if not seen or (len(row.cells) == 1 and len(kinds) > 1):
        return False
    if "text" not in seen:
        return row.has_value or "text" not in row.kinds
    # A row that begins as the data do is data with a bad cell, and must not pass for a header.
    return len(row.cells) == len(kinds) and row.kinds[0] == kinds[0] != "text"


def _first_row_names(rows: list[Row], header: bool | None, report: Report) -> bool:
    """Whether a first row of numbers is a header, such as the 0, 1, 2 that pandas writes."""
    if header is not None:
        return header
    cells = rows[0].cells
    labels = cells[1:] if not cells[0] else cells
    if len(rows) < 3 or labels != [str(i) for i in range(len(labels))]:
        return False
    if not cells[0] and all(row.cells[0] for row in rows[1:]):
        return True
    if not any(cell.lstrip("-").isdigit() for row in rows[1:] for cell in row.cells):
        if len(labels) > 2:
            return True
        report.warn(
            f"Line {rows[0].line} holds {quoted(' '.join(cells))} and was read as data. If it "
            f"numbers the columns, as pandas does, give {option('header', True)}; "
            f"{option('header', False)} confirms that it is data."
        )
    return False


def _looks_like_data(row: Row) -> bool:
    return any(map(_FRACTION.search, row.cells))


def _names_all(row: Row, width: int) -> bool:
    """Whether a row above the data has a name for most columns, unlike a title or units."""
    names = [cell for cell in row.cells if cell.strip("-=_+:| ")]
    units = all(map(_UNIT.fullmatch, row.cells))
    return len(row.cells) == width > 1 and 2 * len(names) > width and not (units or row.has_value)


def _header_row(above: list[Row]) -> Row | None:
    """The last row above the data that is not a rule or a row of units."""
    rows = [row for row in above if "".join(row.cells).strip("-=_+:| ")]
    if len(rows) > 1 and len(rows[-2].cells) == len(rows[-1].cells) == rows[-2].filled:
        spoilt = _looks_like_data(rows[-1]) and not _looks_like_data(rows[-2])
        rows = rows[:-1] if spoilt else rows
    if len(rows) > 1:
        names, units = rows[-2:]
        alike = len(names.cells) == len(units.cells) and names.filled >= max(2, units.filled)
        if alike and all(_UNIT.fullmatch(cell) for cell in units.cells):
            return names
    return rows[-1] if rows else None


def _commented_header(lines: list[str], skip: int, first: Row, delimiter: str) -> Row | None:
    """The comment just above the data, if it has one name for each column, as NumPy writes it."""
    index = first.line - skip - 2
    if index < 0 or not (mark := COMMENT.match(lines[index])):
        return None
    line = lines[index][mark.end() :]
    for divider in (delimiter, " ", ","):
        for row in top_rows([line], divider, skip + index, ()):
            if divider == " ":
                row = Row(row.line, _spaced_names(row, line, len(first.cells)), row.kinds)
            if len(row.cells) == len(first.cells) and not row.has_value:
                return row
    return None


def _spaced_names(header: Row, line: str, width: int) -> list[str]:
    """Names that hold spaces themselves, such as `time (s)`, in a table divided by spaces."""
    for divider in (r"\s{2,}|\t", r"\s+(?![\s(\[])"):
        names = re.split(divider, line.strip())
        if len(header.cells) != width and len(names) == width:
            return names
    return header.cells


def _names(
    header: Row, line: str, data: list[Row], kinds: list[Kind], delimiter: str, quoted_start: bool
) -> list[str] | None:
    """One name for each column, or None if the row is a title."""
    width = len(kinds)
    names = _spaced_names(header, line, width) if delimiter == " " else header.cells
    names = [" ".join(name.split()) for name in names]
    if len(names) == width or delimiter == UNDIVIDED:
        return names
    if len(names) == width - 1:
        if delimiter == " " and ("date", "time") in pairwise(kinds):
            after = list(pairwise(kinds)).index(("date", "time")) + 1
            return [*names[:after], "", *names[after:]]
        if quoted_start and data[0].kinds[-1] != "empty":  # R leaves its row names unnamed
            return ["", *names]
    if delimiter == " " or (len(names) == 1 and data[0].filled > 1):
        return None
    for row in data:
        if row.filled > len(names):
            raise DataError(
                f"Line {header.line} names {count(len(names), 'column')}, but line {row.line} has "
                f"{count(row.filled, 'cell')}. If numbers hold commas, save the table with "
                f"semicolons. If line {header.line} is a title, give {option('header', False)}."
            )
    return names
