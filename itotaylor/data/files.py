"""From a path to lines of text: what kind of file it is, and how it is encoded."""

import codecs
import io
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from itotaylor.data.archives import PACKED, unpack
from itotaylor.data.report import Report, option
from itotaylor.errors import DataError, quoted
from itotaylor.files import BYTE_ORDER_MARKS

_PROBE = 1 << 20
_BLOCK = 1 << 18
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"PAR1\x15": "a Parquet file",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"\x80\x04\x95": "a pickle",
    b"\x80\x05\x95": "a pickle",
}


@dataclass(frozen=True)
class File:
    """A file that can be read more than once. What was piped or packed is kept in `content`."""

    path: Path
    start: bytes
    content: bytes | None
    is_sheet: bool = False

    @property
    def is_npy(self) -> bool:
        return self.start.startswith(b"\x93NUMPY")

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)


def open_file(path: Path, report: Report) -> File:
    try:
        with path.open("rb") as stream:
            content = None if stream.seekable() else stream.read()
            file = File(path, stream.read(_PROBE) if content is None else content[:_PROBE], content)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {quoted(str(path), 200)}: {reason}.") from None
    with file.open() as packed:
        content, is_sheet = unpack(packed, file.start, report)
    if content is not None:
        file = File(path, content[:_PROBE], content, is_sheet)
        if content.startswith(PACKED) or content[257:262] == b"ustar":
            raise DataError("The file holds another archive or a workbook. Unpack it first.")
    for magic, kind in _FOREIGN.items():
        if file.start.startswith(magic):
            raise DataError(f"The file is {kind}. Save the data as a plain CSV or .npy file.")
    return file


@dataclass(frozen=True)
class Text:
    """A file with its encoding. `guessed` is set where only the ASCII in it is certain."""

    file: File
    encoding: str
    strict: bool = True
    guessed: bool = False

    def blocks(self) -> Iterator[list[str]]:
        """The lines, a few thousand at a time, whatever ends them in the file."""
        errors = "strict" if self.strict else "replace"
        try:
            with self.file.open() as raw, io.TextIOWrapper(raw, self.encoding, errors) as stream:
                while lines := stream.readlines(_BLOCK):
                    lines[0] = lines[0].lstrip("\ufeff")
                    lines[-1] = lines[-1].rstrip("\x1a")  # the end-of-file mark of DOS
                    yield lines
        except (LookupError, ValueError) as error:
            raise DataError(
                f"The file cannot be read as {quoted(self.encoding)} ({error}). "
                f"Name its encoding with {option('encoding')}."
            ) from None
        except OSError as error:
            raise DataError(f"Cannot read {self.file.path}: {error.strerror}.") from None


def decode(file: File, encoding: str | None, report: Report) -> Text:
    if encoding is not None:
        return Text(file, encoding)
    for mark, name in BYTE_ORDER_MARKS:
        if file.start.startswith(mark):
            return Text(file, name, strict=name != "utf-8-sig")
    if b"\0" in file.start:
        # Digits in UTF-16 have a zero in every other byte.
        even, odd = file.start[::2].count(0), file.start[1::2].count(0)
        if max(even, odd) > len(file.start) / 4 and min(even, odd) < len(file.start) / 20:
            return Text(file, "utf-16-be" if even > odd else "utf-16-le")
        raise DataError(
            "The file holds zero bytes, so it is neither a text table nor an .npy file. "
            f"If it is text after all, name its encoding with {option('encoding')}."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(file.start)
    except UnicodeDecodeError:
        report.note(
            "The file is not UTF-8 and was read as Windows-1252. Digits are the same in every "
            f"code page; if names look wrong, give {option('encoding')}."
        )
        return Text(file, "cp1252", strict=False, guessed=True)
    # A stray byte further down is refused only if it is in a cell that is used.
    return Text(file, "utf-8", strict=False)
