"""Output that suits the terminal: results, notes and a progress bar."""

import codecs
import io
import json
import shutil
import sys
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_PATIENCE = 0.5  # seconds before a progress bar appears
_ASCII = {"\u0303": "~", "–": "-", "−": "-", "Σ": "sum", "≈": "~=", "≃": "~=", "∘": "o", "·": "."}
_ASCII |= {"±": "+/-", "→": "->", "≤": "<=", "≥": ">=", "×": "x", "²": "^2", "³": "^3", "∞": "inf"}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    parts = []
    for c in error.object[error.start : error.end]:
        name = unicodedata.name(c, "")
        bare = unicodedata.normalize("NFKD", c).encode("ascii", "ignore").decode()
        greek = name.split()[-1].lower().replace("lamda", "lambda") if "GREEK" in name else ""
        greek = greek.title() if "CAPITAL" in name else greek
        parts.append(_ASCII.get(c) or greek or bare or ascii(c)[1:-1])
    return "".join(parts), error.end


def prepare_streams() -> None:
    """Where the terminal lacks a character, spell it out."""
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def line_width() -> int:
    return max(shutil.get_terminal_size().columns - 1, 40) if sys.stdout.isatty() else 100


def note(text: str) -> None:
    """To standard error, which takes everything but the result."""
    print(text, file=sys.stderr, flush=True)


def print_file(text: str) -> None:
    """Print what may be redirected into a file. There it is UTF-8, whatever the code page."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        print(text, end="")
    else:
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """A function that takes the share done. The bar appears once the work proves to be long."""
    began = time.monotonic()
    bar: Any = None
    with ExitStack() as stack:

        def update(share: float) -> None:
            nonlocal bar
            if bar is None and time.monotonic() - began > _PATIENCE and sys.stderr.isatty():
                from rich.console import Console
                from rich.progress import Progress

                console = Console(stderr=True)
                bar = stack.enter_context(
                    Progress(console=console, transient=True, redirect_stdout=False)
                )
                bar.add_task(description, total=1.0)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=share, refresh=False)

        yield update
