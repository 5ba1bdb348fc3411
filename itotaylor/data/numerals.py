"""From cells to numbers: decimal marks, grouped digits and missing values."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress

import numpy as np

from itotaylor.data.cells import ACCOUNTING, GROUP_MARKS, UNIT_SIGNS, trim
from itotaylor.data.report import Report, option
from itotaylor.data.sample import Floats
from itotaylor.errors import DataError, quoted

# Some cells of one column, and the words that place the i-th of them, such as "line 7".
Cells = tuple[list[str], Callable[[int], str]]

_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_MARKED = re.compile(rf"[-+−]?[\d{GROUP_MARKS}.,]+(?:[eEdD][-+−]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(
        rf"[-+]?[1-9]\d{{0,2}}([{other}{GROUP_MARKS}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d+)?"
    )
    for mark, other in (".,", ",.")
}


def shown_mark(cell: str) -> str | None:
    """The decimal mark that a number proves, if it proves one.

    >>> [shown_mark(cell) for cell in ("0,125", "1,250", "1,250.5", "1.250.000")]
    [',', None, '.', ',']
    """
    cell = UNIT_SIGNS.sub("", cell)
    last = max(cell.rfind("."), cell.rfind(","))
    if last < 0 or _EITHER.fullmatch(cell) or not _MARKED.fullmatch(cell):
        return None
    if cell.count(cell[last]) == 1:
        return cell[last]
    other = "," if cell[last] == "." else "."
    return other if _GROUPED[other].fullmatch(cell) else None


def find_mark(column: Iterable[Cells], beside: Iterable[str], semicolons: bool) -> str:
    """The decimal mark of a column, from its own cells or else from the numbers beside it."""
    doubtful: dict[str, tuple[str, str]] = {}
    hundreds = False
    for cells, place in column:
        text = "\n".join(cells)
        hundreds = hundreds or bool(re.search(r"(?m)^-?\d{3}$", text))
        if "." not in text and "," not in text:
            continue
        for i, cell in enumerate(map(trim, cells)):
            if mark := shown_mark(cell):
                return mark
            mark = "," if "," in cell else "."
            if mark not in doubtful and _EITHER.fullmatch(UNIT_SIGNS.sub("", cell)):
                doubtful[mark] = (place(i), cell)
    if len(marks := set(map(shown_mark, beside)) - {None}) == 1:
        return marks.pop() or "."
    # 1.234 is taken at face value unless the file hints at the other convention.
    if "," in doubtful or (doubtful and (semicolons or hundreds)):
        where, cell = doubtful.get(",") or doubtful["."]
        raise DataError(
            f"The mark in {quoted(cell)} on {where} may set off decimals or thousands, and no "
            f"other number settles it. Name the decimal mark with {option('decimal', '.')} "
            f"or {option('decimal', ',')}."
        )
    return "."


class NumberReader:
    """Reads the cells of one column, a chunk at a time. A missing value becomes NaN."""

    def __init__(
        self, label: str, mark: str, stated: bool, missing: Collection[str], report: Report
    ) -> None:
        self.label, self.mark, self.stated = label, mark, stated
        self.missing, self.report = missing, report
        self.sign: str | None = None  # the % or currency sign of the first number
        self.warned = False

    def __call__(self, cells: list[str], place: Callable[[int], str]) -> Floats:
        text = "".join(cells)
        # float() also takes underscores and the digits of other scripts.
        plain = text.isascii() and "_" not in text and (self.mark == "." or "." not in text)
        if plain and not self.sign:
            ready = cells if self.mark == "." else [cell.replace(",", ".") for cell in cells]
            for attempt in (ready, ("nan" if cell in self.missing else cell for cell in ready)):
                with suppress(ValueError):
                    values = np.fromiter(map(float, attempt), np.float64, len(cells))
                    if not np.isnan(values).all():
                        self.sign = ""
                    return values
        return np.array([self._number(trim(cell), place, i) for i, cell in enumerate(cells)])

    def _number(self, cell: str, place: Callable[[int], str], i: int) -> float:
        if cell in self.missing:
            return math.nan
        found = UNIT_SIGNS.search(cell)
        sign = found[0].strip() if found else ""
        digits = UNIT_SIGNS.sub("", cell, count=1).replace("−", "-")
        if grouped := _GROUPED[self.mark].fullmatch(digits):
            if _EITHER.fullmatch(digits) and not (self.stated or self.warned):
                self.warned = True
                self.report.warn(
                    f"The mark in {quoted(cell)} on {place(i)} was taken to group thousands, since "
                    f"other numbers have {self.mark!r} as their decimal mark. "
                    f"{option('decimal', self.mark)} confirms it."
                )
            digits = digits.replace(grouped[1], "")
        value = None
        if digits.isascii() and "_" not in digits and (self.mark == "." or "." not in digits):
            with suppress(ValueError):  # Fortran writes its exponents with a D
                value = float(digits.replace(self.mark, ".").upper().replace("D", "E"))
        if value is None:
            raise self._refusal(cell, place(i))
        if self.sign is None:
            self.sign = sign
            if sign:
                self.report.note(f"The sign {sign} in {self.label} was dropped, without scaling.")
        if sign != self.sign:
            raise DataError(
                f"{quoted(cell)} on {place(i)} is not in the unit of the numbers above it in "
                f"{self.label}. Write them all with the same sign, or with none."
            )
        return value

    def _refusal(self, cell: str, where: str) -> DataError:
        start = f"{quoted(cell)} on {where}, in {self.label}, is not a number"
        if ACCOUNTING.fullmatch(cell):
            return DataError(f"{start}. If it is negative, write it with a leading minus sign.")
        if shown_mark(cell) not in (None, self.mark):
            return DataError(
                f"{start} with {self.mark!r} as its decimal mark. Use one mark throughout, "
                f"and name it with {option('decimal')}."
            )
        if not cell.isascii():
            return DataError(
                f"{start}. Correct it, name the file's encoding with {option('encoding')}, "
                f"or, if it marks a missing value, give {option('missing')}."
            )
        code = option("missing", cell if len(cell) < 20 else None)
        return DataError(f"{start}. Correct it, or, if it marks a missing value, give {code}.")
