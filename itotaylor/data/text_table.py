"""A text file as a table. It is streamed, so only the numbers that are used stay in memory."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from itotaylor.data.cells import MISSING, VALUES, kind_of, ranked, trim, usual_kind
from itotaylor.data.dates import COMPACT
from itotaylor.data.files import File, decode
from itotaylor.data.layout import find_layout
from itotaylor.data.numerals import Cells, NumberReader, find_mark, shown_mark
from itotaylor.data.options import DELIMITERS, Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.rows import COMMENT_ROW, Rows, split
from itotaylor.data.sample import Floats, Indices
from itotaylor.data.table import Column, Stamps, Table
from itotaylor.errors import DataError, quoted

_FOOTER_LINES = 20
_SWALLOWED_ROW = re.compile(r"\n\s*[-+]?\d[^\n]*[,;\t| ]")


class TextTable(Table):
    row_word = "line"

    def __init__(self, file: File, options: Options, report: Report) -> None:
        super().__init__(options, report)
        self.text = decode(file, options.encoding, report)
        self.layout = find_layout(self.text, options, self.missing, report)
        self.names_in_doubt = self.text.guessed
        self.columns = []
        for i, (name, *aliases) in enumerate(zip(*self.layout.header, strict=True)):
            kind = self.layout.kinds[i]
            preview = self._preview(self._top_numbers(i) if kind == "number" else [])
            self.columns.append(Column(i, name, kind, preview, aliases=tuple(aliases)))
        self.row_numbers = np.empty(0, np.intp)
        if not options.columns:
            self._look_below_the_top()

    def numbers(self, columns: list[Column]) -> Floats:
        readers = [self._number_reader(column) for column in columns]
        parts, lines = [], []
        for chunk in self._chunks():
            cells = (_cells(chunk, column.position) for column in columns)
            parts.append(np.array([read(*c) for read, c in zip(readers, cells, strict=True)]))
            lines.append(chunk.lines.astype(np.int32))
        self.row_numbers = np.concatenate(lines)
        names = {mark: f"{name}s" for name, mark in DELIMITERS.items() if name.isalpha()}
        divider = names.get(self.layout.delimiter, repr(self.layout.delimiter))
        self.report.note(
            f"Read {count(len(self.row_numbers), 'row')} of {count(len(self.columns), 'column')}"
            + (f", divided by {divider}," if len(self.columns) > 1 else "")
            + f" from lines {self.row_numbers[0]} to {self.row_numbers[-1]}."
        )
        return np.concatenate(parts, axis=1)

    def labels(self, columns: list[Column]) -> list[Indices]:
        found: list[tuple[dict[str, int], list[Indices]]] = [({}, []) for _ in columns]
        for chunk in self._chunks():
            for (seen, codes), column in zip(found, columns, strict=True):
                cells = chunk.column(column.position)
                codes.append(np.array([seen.setdefault(c, len(seen)) for c in cells], np.intp))
        return [ranked(seen, np.concatenate(codes)) for seen, codes in found]

    def _stamps(self, column: Column) -> Stamps:
        date_format, position = self.options.date_format, column.position
        cells: Iterator[Cells] = (_cells(chunk, position) for chunk in self._chunks())
        compact = all(map(COMPACT.fullmatch, self._top_numbers(position)))
        if date_format is None and column.kind == "number" and not compact:
            return Stamps(self.numbers([column])[0])
        beside = self.layout.kinds[position + 1 : position + 2]
        joins = date_format is None or "%M" in date_format
        timed = any(":" in row.cells[position] for row in self.layout.top)
        if beside == ["time"] and joins and not timed:
            self.report.note(f"The time of day is in {self.columns[position + 1].label}.")
            cells = (_joined(chunk, position) for chunk in self._chunks())
        return self._written_stamps(column.kind, cells)

    def _look_below_the_top(self) -> None:
        """Find the kind of each named column that starts late, since it may be the series."""
        late = [column for column in self.columns if column.name and column.kind == "empty"]
        for chunk in self._chunks() if late else ():
            for column in late:
                cells = set(chunk.column(column.position))
                kind = usual_kind(kind_of(trim(cell), self.missing) for cell in sorted(cells))
                self.columns[column.position] = replace(column, kind=kind)
            if not (late := [c for c in late if self.columns[c.position].kind == "empty"]):
                break

    def _top_numbers(self, position: int) -> list[str]:
        return [row.cells[position] for row in self.layout.top if row.kinds[position] == "number"]

    def _number_reader(self, column: Column) -> NumberReader:
        mark = self.options.decimal
        if mark is None:
            # The top of the file nearly always settles it, and saves a pass.
            mark = next(filter(None, map(shown_mark, self._top_numbers(column.position))), None)
        if mark is None:
            cells = (_cells(chunk, column.position) for chunk in self._chunks())
            beside = (cell for i in range(len(self.columns)) for cell in self._top_numbers(i))
            mark = find_mark(cells, beside, semicolons=self.layout.delimiter == ";")
        if mark == ",":
            self.report.note("The decimal mark is a comma.")
        stated = self.options.decimal is not None
        return NumberReader(column.label, mark, stated, self.missing, self.report)

    def _chunks(self) -> Iterator[Rows]:
        """The rows of data, all of the full width. A blank line is a row of empty cells."""
        chunks = split(self.text.blocks(), self.layout.delimiter, self.layout.top[0].line - 1)
        # The last two chunks go together, since a footer may lie across them.
        held: list[Rows] = []
        for chunk in chunks:
            held.append(chunk)
            if len(held) > 2:
                yield self._regular(held.pop(0))
        if not held:
            raise DataError("The file changed while it was being read.")
        rows = [row for chunk in held for row in chunk.rows]
        last = Rows(rows, np.concatenate([chunk.lines for chunk in held]))
        yield self._regular(self._without_footer(last))

    def _without_footer(self, chunk: Rows) -> Rows:
        end, dropped = len(chunk.rows), []
        while end > 1:
            cells = [trim(cell) for cell in chunk.rows[end - 1]]
            if any(cells) and cells != COMMENT_ROW:
                if not self._is_remark(cells):
                    break
                dropped.append((chunk.lines[end - 1], " ".join(cells).strip()))
            end -= 1
        if len(dropped) > _FOOTER_LINES:
            return chunk
        if dropped:
            line, text = dropped[-1]
            self.report.warn(
                f"Dropped {count(len(dropped), 'line')} of text below the data, "
                f"from line {line} ({quoted(text)})."
            )
        return Rows(chunk.rows[:end], chunk.lines[:end])

    def _is_remark(self, cells: list[str]) -> bool:
        """Whether a last row begins with a word, such as Total, where the data have a value."""
        position, first = next((i, cell) for i, cell in enumerate(cells) if cell)
        if kind_of(first, self.missing) != "text" or not re.match(r"[(*]*[^\W\d]|\(|\W+$", first):
            return False
        alone = sum(map(bool, cells)) == 1 and len(self.columns) > 1
        total = re.match(r"(?i)(total|sum|mean|average)\b", first) is not None
        return alone or total or self.layout.kinds[min(position, len(self.columns) - 1)] in VALUES

    def _regular(self, chunk: Rows) -> Rows:
        width = len(self.columns)
        rows = chunk.rows
        # An unclosed quotation mark would hide the rows after it in one cell.
        spanning = np.flatnonzero(np.diff(chunk.lines) > 1).tolist()
        for i in [*spanning, len(rows) - 1]:
            if any(_SWALLOWED_ROW.search(cell) for cell in rows[i]):
                raise DataError(
                    f"A quotation mark on line {chunk.lines[i]} is not closed, and takes in the "
                    "rows below it. Close it or remove it."
                )
        if set(map(len, rows)) == {width} and (width > 1 or COMMENT_ROW not in rows):
            return chunk
        kept, lines = [], []
        for row, line in zip(rows, chunk.lines.tolist(), strict=True):
            blank = len(row) < 2 and not "".join(row).strip()
            if row == COMMENT_ROW:
                self.dividers.add(line + 1)
            if row == COMMENT_ROW or (blank and self.layout.double_spaced):
                continue
            if blank:
                self.dividers.add(line)
            elif len(row) != width:
                self._check_width(row, line)
            kept.append(row if len(row) >= width else row + [""] * (width - len(row)))
            lines.append(line)
        return Rows(kept, np.array(lines, np.intp))

    def _check_width(self, row: list[str], line: int) -> None:
        width = len(self.columns)
        spaces = self.layout.delimiter == " "
        if "".join(row[width:]).strip() or (spaces and len(row) < width):
            advice = (
                "Write NaN for a missing value, since spaces cannot mark an empty cell."
                if len(row) < width
                else f"Correct the line, or name what divides the cells with {option('delimiter')}."
            )
            raise DataError(
                f"Line {line} has {count(len(row), 'cell')} where the table has {width}: "
                f"{quoted(self.layout.delimiter.join(row))}. {advice}"
            )
        short = "Some rows have too few cells"
        needed = any(column.name or column.kind != "empty" for column in self.columns[len(row) :])
        if needed and not any(warning.startswith(short) for warning in self.report.warnings):
            self.report.warn(
                f"{short}, the first on line {line}. Their last cells were taken to be missing."
            )


def _cells(chunk: Rows, position: int) -> Cells:
    return chunk.column(position), lambda i: f"line {chunk.lines[i]}"


def _joined(chunk: Rows, position: int) -> Cells:
    """Dates with the time of day from the next column. Without it, a stamp is missing."""
    days, place = _cells(chunk, position)
    times = map(trim, _cells(chunk, position + 1)[0])
    pairs = zip(days, times, strict=True)
    return ["" if time in MISSING else f"{trim(day)} {time}" for day, time in pairs], place
