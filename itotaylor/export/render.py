"""What the targets share: templates, names in generated code, and tables of numbers."""

import itertools
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from jinja2.sandbox import SandboxedEnvironment
from numpy.typing import NDArray

from itotaylor.derive.result import Printable
from itotaylor.derive.series import Table
from itotaylor.errors import ExportError, InputError, quoted
from itotaylor.files import read_text
from itotaylor.model.echo import echo
from itotaylor.model.sde import SDE
from itotaylor.notation.printers import printable
from itotaylor.notation.style import PlainStyle
from itotaylor.notation.tex import GREEK
from itotaylor.version import __version__

Folder = str | os.PathLike[str] | None

_OWN = Path(__file__).parent
# LaTeX is full of braces, so its templates use other brackets.
_LATEX_SYNTAX: dict[str, Any] = {
    "block_start_string": "<%",
    "block_end_string": "%>",
    "variable_start_string": "<<",
    "variable_end_string": ">>",
    "comment_start_string": "<#",
    "comment_end_string": "#>",
}


def render(template: str, folder: Folder, **context: Any) -> str:
    """Fill the template `target/name`. One of that name in the user's `folder` goes first."""
    target = template.partition("/")[0]
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"The template folder {folder} does not exist.")

    def load(name: str) -> str | None:
        *_, file = parts = jinja2.loaders.split_template_path(name)
        places = [] if folder is None else [Path(folder, *parts), Path(folder, file)]
        own = _OWN / target / file
        for path in [own] if parts[0] == "default" else [*places, own]:
            if path.is_file():
                return read_text(path)[0]
        return None

    environment = SandboxedEnvironment(
        loader=jinja2.FunctionLoader(load),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        **(_LATEX_SYNTAX if target == "latex" else {}),
    )
    try:
        return environment.get_template(template).render(version=__version__, **context)
    except (jinja2.TemplateError, TypeError, ValueError, ArithmeticError, RecursionError) as error:
        name = getattr(error, "name", None) or template
        line = f", line {error.lineno}" if isinstance(error, jinja2.TemplateSyntaxError) else ""
        raise ExportError(f"The template {name}{line} failed: {error}") from error


def gather(results: Iterable[Any]) -> list[Printable]:
    """The results one by one, with tables and lists opened."""
    found: list[Printable] = []
    for item in results:
        if isinstance(item, Table | list | tuple):
            found += gather(item.values() if isinstance(item, Table) else item)
        elif isinstance(item, Printable):
            found.append(item)
        else:
            raise InputError(
                f"Expected a series, a closed form or an expansion; got {quoted(item)}."
            )
    if not found:
        raise InputError("There is nothing to export: give at least one result.")
    return found


def model_lines(sde: SDE) -> list[str]:
    """The name, the description and the equation, for the head of generated code."""
    words = [printable(text) for text in (sde.name, sde.description) if text.strip()]
    return [*words, *(f"    {line}" for line in echo(sde, PlainStyle(88)).splitlines())]


def ascii_name(name: str) -> str:
    """A name in ASCII letters, digits and underscores: θ becomes theta."""
    letters = unicodedata.normalize("NFKD", name)
    text = "".join(GREEK.get(c, c) for c in letters if not unicodedata.combining(c))
    text = re.sub(r"[^A-Za-z0-9_]+", "_", text.lstrip("\\"))
    return text if re.match(r"[A-Za-z_]", text) else f"p{text}"


def identifiers(names: Sequence[str], spell: Callable[[str], str]) -> list[str]:
    """Different identifiers for the names. One that needs no change keeps its spelling."""
    spelt = [spell(name) for name in names]
    taken: set[str] = set()
    for i in sorted(range(len(names)), key=lambda i: (spelt[i] != names[i], -i)):
        while spelt[i] in taken:
            spelt[i] += "_"
        taken.add(spelt[i])
    return spelt


def numbered(names: Iterable[str]) -> list[str]:
    """d1_series, d1_series_2, ... for names that repeat."""
    seen: list[str] = []
    result = []
    for name in names:
        seen.append(name)
        result.append(name if seen.count(name) == 1 else f"{name}_{seen.count(name)}")
    return result


def temporaries(taken: Iterable[str]) -> Iterator[str]:
    used = set(taken)
    return (name for name in (f"t{i}" for i in itertools.count()) if name not in used)


def integer_rows(table: NDArray[np.int64], before: str, between: str, after: str) -> str:
    """Rows of whole numbers from 0 up, in aligned columns. NumPy writes the digits."""
    widths = [len(str(top)) for top in table.max(axis=0, initial=0)]
    blank = before + between.join(" " * width for width in widths) + after
    text = np.tile(np.frombuffer(blank.encode(), np.uint8), (len(table), 1))
    end = len(before)
    for column, width in zip(table.T, widths, strict=True):
        digits = np.array([f"{n:{width}}" for n in range(column.max(initial=0) + 1)], f"S{width}")
        text[:, end : end + width] = digits.view(np.uint8).reshape(-1, width)[column]
        end += width + len(between)
    return text.tobytes().decode()
