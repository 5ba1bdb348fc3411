"""Printing derived results and writing their files."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from itotaylor.cli.options import assignments, stacked
from itotaylor.cli.terminal import line_width, note, progress_bar
from itotaylor.errors import InputError, quoted
from itotaylor.files import write_files

if TYPE_CHECKING:
    from itotaylor.derive.result import Printable

_FORMATS = {"tex": "tex", "latex": "tex", "py": "py", "python": "py", "c": "c", "json": "json"}
# Nobody reads more than this in a terminal, and arranging it takes longer than deriving it.
_LONGEST_PRINTED = 2_000_000  # characters in the files

output_options = stacked(
    click.option("--out", type=click.Path(path_type=Path), help="A folder to write files to."),
    click.option("--name", default="model", show_default=True, help="The name of the files."),
    click.option(
        "--format",
        "formats",
        multiple=True,
        metavar="LIST",
        help="Any of tex, py, c and json. With --out, the default is tex,py,json. Without it, "
        "the one format is printed.",
    ),
    click.option("--fragment", is_flag=True, help="LaTeX without a preamble."),
    click.option("--symbol", multiple=True, metavar="NAME=LATEX", help="The LaTeX of a symbol."),
    click.option("--templates", type=click.Path(), help="A folder of your own templates."),
    click.option("--quiet", "-q", is_flag=True, help="Do not print the formulas."),
)


class Output:
    """The output options, checked before the work starts."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._symbols = assignments(options["symbol"])
        names = [name.strip().lower() for text in options["formats"] for name in text.split(",")]
        if unknown := [name for name in names if name not in _FORMATS]:
            raise InputError(f"The formats are tex, py, c and json; got {quoted(unknown[0])}.")
        self._formats = list(dict.fromkeys(_FORMATS[name] for name in names))
        if options["out"] is None and len({*self._formats, *["json"] * options["as_json"]}) > 1:
            raise InputError("Only one format can be printed. Give --out to write several.")
        if not re.fullmatch(r"\w[\w.+ -]*", options["name"]):
            raise InputError(f"--name must be a plain file name; got {quoted(options['name'])}.")

    def _exporter(self, suffix: str) -> Callable[..., str]:
        import itotaylor

        templates = self._options["templates"]
        if suffix == "tex":
            whole = not self._options["fragment"]
            return lambda results: itotaylor.to_latex(
                results, standalone=whole, latex=self._symbols, templates=templates
            )
        if suffix == "json":
            return itotaylor.to_json
        export = itotaylor.to_python if suffix == "py" else itotaylor.to_c
        return lambda results: export(results, templates=templates)

    def emit(self, results: Sequence[Printable]) -> None:
        """Files come first, so that a closed pipe cannot cost them."""
        options, folder = self._options, self._options["out"]
        texts: dict[str, str] = {}
        if folder is not None:
            formats = self._formats or ["tex", "py", "json"]
            with progress_bar("Writing") as progress:
                for done, suffix in enumerate(formats, 1):
                    texts[suffix] = self._exporter(suffix)(results)
                    progress(done / len(formats))
            files = {folder / f"{options['name']}.{suffix}": texts[suffix] for suffix in formats}
            write_files(files)
            note(f"Wrote {', '.join(map(str, files))}\n")
        if options["as_json"] or (self._formats and folder is None):
            suffix = "json" if options["as_json"] else self._formats[0]
            print(texts.get(suffix) or self._exporter(suffix)(results), end="")
        elif options["quiet"]:
            return
        elif texts and sum(map(len, texts.values())) > _LONGEST_PRINTED:
            note("The formulas are too long to show here. Without --out they are printed.")
        else:
            _print(results)


def _print(results: Sequence[Printable]) -> None:
    from itotaylor.derive.result import TYPESET, require_room
    from itotaylor.notation.equations import display
    from itotaylor.notation.style import PlainStyle

    require_room(results, TYPESET, "text")
    style = PlainStyle(line_width())
    for i, result in enumerate(results):
        for j, section in enumerate(result.sections(style)):
            lead = f"{section.lead}\n" if section.lead else "\n" * bool(i and not j)
            print(lead + display(section.equations, style))
