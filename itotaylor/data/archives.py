"""Compressed files and workbooks, unpacked within the limit `unpacked_mb`."""

import bz2
import csv
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from itertools import islice
from pathlib import PurePosixPath
from typing import Any, BinaryIO

from itotaylor.data.report import Report, listed
from itotaylor.errors import DataError, ItoTaylorError, quoted
from itotaylor.limits import require

_STREAMS: dict[tuple[bytes, ...], Callable[[BinaryIO], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    (b"\xfd7zXZ",): lzma.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}
_ZIP = b"PK\x03\x04"
PACKED = (_ZIP, *(mark for marks in _STREAMS for mark in marks))
_TABLES = (".csv", ".tsv", ".npy")
_SHEET_ROWS = 1 << 20  # all that Excel allows


def unpack(stream: BinaryIO, start: bytes, report: Report) -> tuple[bytes | None, bool]:
    """The content of a file that begins with `start`, if packed, and whether that is a sheet."""
    try:
        if start.startswith(_ZIP):
            return _unzip(stream, report)
        for marks, opener in _STREAMS.items():
            if start.startswith(marks):
                return _decompress(opener(stream)), False
    except (
        OSError,
        EOFError,
        RuntimeError,
        UnicodeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise DataError(
            f"The compressed file or .xlsx workbook is damaged or locked ({error}). "
            "Save the data as a plain CSV file."
        ) from None
    return None, False


def _require_size(size: int) -> None:
    require("unpacked_mb", size / 1e6, "Megabytes that the file unpacks to, at least")


def _decompress(stream: Any) -> bytes:
    # Measured before anything is kept, so that a refusal takes no memory.
    while stream.read(1 << 20):
        _require_size(stream.tell())
    stream.seek(0)
    return bytes(stream.read())


def _unzip(stream: BinaryIO, report: Report) -> tuple[bytes, bool]:
    archive = zipfile.ZipFile(stream)
    # zipfile unpacks no more than the declared size, but only for these two methods.
    if any(
        m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in archive.filelist
    ):
        raise DataError("The zip archive uses an unusual compression. Unpack it first.")
    _require_size(sum(member.file_size for member in archive.filelist))
    names = archive.namelist()
    if "xl/workbook.xml" in names:
        return _workbook(stream, report), True
    if "mimetype" in names or "[Content_Types].xml" in names:
        raise DataError("The file is an office document but no .xlsx workbook. Save it as CSV.")
    files = [n for n in names if not n.endswith("/") and not PurePosixPath(n).name.startswith(".")]
    files = [name for name in files if name.lower().endswith(_TABLES)] or files
    if len(files) != 1:
        held = listed([quoted(name) for name in files], most=4) or "no file"
        raise DataError(f"The zip archive holds {held}. Unpack it, and give one table.")
    report.note(f"Unpacked {quoted(files[0])} from the zip archive.")
    with archive.open(files[0]) as member:
        return _decompress(member), False


def _workbook(stream: BinaryIO, report: Report) -> bytes:
    """The first sheet that is not empty, as text with one line for each row."""
    import openpyxl

    try:
        with warnings.catch_warnings():  # about styles and extensions, which are not read
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            sheets = [
                s for s in book.worksheets if s.sheet_state == "visible" and any(map(any, _rows(s)))
            ]
            rows = list(_rows(sheets[0])) if sheets else []
    except ItoTaylorError:
        raise
    except Exception as error:  # damaged XML fails in openpyxl in many ways
        raise DataError(f"The .xlsx workbook is damaged ({error}). Save it as CSV.") from None
    if len(sheets) > 1:
        report.warn(
            f"Read the sheet {quoted(sheets[0].title)}, and not "
            f"{listed([quoted(sheet.title) for sheet in sheets[1:]], most=4)}. "
            "To read another, move it to the front of the workbook."
        )
    elif sheets:
        report.note(f"Read the sheet {quoted(sheets[0].title)}. Its rows count as lines.")
    width = max(map(len, rows), default=0)
    _require_size(8 * width * len(rows))
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(
        row + [""] * (width - len(row)) if any(row) else [] for row in rows
    )
    return text.getvalue().encode()


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # the declared size may be wrong, or vast
    size = 0
    for row in islice(sheet.iter_rows(values_only=True), _SHEET_ROWS):
        cells = ["" if cell is None else _text(cell) for cell in row]
        # A far cell stands for all the empty ones before it, and one text may fill many cells.
        _require_size(size := size + 8 * len(cells) + sum(map(len, cells)))
        yield cells


def _text(cell: object) -> str:
    if isinstance(cell, float) and abs(cell) < 1e15 and len(str(cell).partition(".")[2]) == 3:
        return f"{cell}0"  # so that 1.234 cannot be taken for a thousand
    return str(cell.total_seconds()) if isinstance(cell, timedelta) else " ".join(str(cell).split())
