"""Reading text as editors save it, and writing files whole or not at all."""

import codecs
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from itotaylor.errors import ExportError, InputError

# UTF-32 comes first because its mark begins with that of UTF-16.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(data: bytes, name: object = "The file") -> tuple[str, bool]:
    """The text of a file that opens with ASCII, and whether its code page is a guess."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name} starts as {encoding} text but is damaged.") from error
        return data.decode("cp1252", errors="replace"), True


def read_text(path: str | os.PathLike[str]) -> tuple[str, bool]:
    """`decode` for a path, with Unix line ends."""
    try:
        text, guessed = decode(Path(path).read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n"), guessed


def write_files(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file under a temporary name, then move them all into place.

    A failure or an interrupt while writing leaves the earlier files as they were.
    """
    staged: dict[Path, Path] = {}
    path = Path()
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
                path.write_bytes(data)
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            target = Path(os.path.realpath(path))
            staged[target] = target.with_name(f".{secrets.token_hex(6)}.tmp")
            staged[target].write_bytes(data)
            if target.exists():
                shutil.copymode(target, staged[target])
        for path, temporary in staged.items():
            temporary.replace(path)
    except OSError as error:
        blocked = isinstance(error, FileExistsError)
        cause = "a file stands where its folder should be" if blocked else error.strerror
        raise ExportError(f"Cannot write {path}: {cause}.") from error
    finally:
        for temporary in staged.values():
            if os.path.lexists(temporary):
                temporary.unlink()
