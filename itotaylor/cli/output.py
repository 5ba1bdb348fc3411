"""Printing derived results and writing their files."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from itotaylor.cli.options import assignments, stacked
from itotaylor.cli.terminal import line_width, note, print_file, progress_bar
from itotaylor.errors import InputError, listed, quoted
from itotaylor.files import write_files

if TYPE_CHECKING:
    from itotaylor.derive.result import Printable

# For each format: the end of its file's name, the function that writes it, and that one's options.
_FORMATS = {
    "tex": (".tex", "to_latex", ("standalone", "latex", "brief", "templates")),
    "py": (".py", "to_python", ("templates",)),
    "jax": ("_jax.py", "to_jax", ("templates",)),
    "c": (".c", "to_c", ("prefix", "templates")),
    "h": (".h", "to_c_header", ("prefix", "templates")),
    "json": (".json", "to_json", ()),
}
_SYNONYMS = {"latex": "tex", "python": "py"}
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
        help=f"Any of {listed(_FORMATS)}, where h is the C header. With --out, the default is "
        "tex,py,json. Without it, the one format is printed.",
    ),
    click.option("--prefix", default="", help="What the name of each C function starts with."),
    click.option("--fragment", is_flag=True, help="LaTeX without a preamble."),
    click.option("--symbol", multiple=True, metavar="NAME=LATEX", help="The LaTeX of a symbol."),
    click.option("--templates", type=click.Path(), help="A folder of your own templates."),
    click.option("--quiet", "-q", is_flag=True, help="Do not print the formulas."),
)


class Output:
    """The output options, checked before the work starts."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._settings: dict[str, Any] = options | {
            "latex": assignments(options["symbol"]),
            "standalone": not options["fragment"],
            "brief": False if options.get("full") else None,
        }
        names = [name.strip().lower() for text in options["formats"] for name in text.split(",")]
        names = [_SYNONYMS.get(name, name) for name in names]
        if unknown := [name for name in names if name not in _FORMATS]:
            raise InputError(f"The formats are {listed(_FORMATS)}; got {quoted(unknown[0])}.")
        self._formats = list(dict.fromkeys(names))
        if options["prefix"] and not {"c", "h"}.intersection(names):
            raise InputError("--prefix is for the names in C. Add --format c, or c,h.")
        if options["out"] is None and len({*self._formats, *["json"] * options["as_json"]}) > 1:
            raise InputError("Only one format can be printed. Give --out to write several.")
        if not re.fullmatch(r"\w[\w.+ -]*", options["name"]):
            raise InputError(f"--name must be a plain file name; got {quoted(options['name'])}.")

    def _export(self, key: str, results: Sequence[Printable]) -> str:
        import itotaylor

        _, function, names = _FORMATS[key]
        return str(getattr(itotaylor, function)(results, **{n: self._settings[n] for n in names}))

    def write(self, results: Sequence[Printable]) -> dict[str, str]:
        """Write the files, if there is a folder for them, and give their texts by format."""
        options, folder = self._options, self._options["out"]
        texts: dict[str, str] = {}
        if folder is not None:
            formats = self._formats or ["tex", "py", "json"]
            with progress_bar("Writing") as progress:
                for done, suffix in enumerate(formats, 1):
                    texts[suffix] = self._export(suffix, results)
                    progress(done / len(formats))
            files = {
                folder / (options["name"] + _FORMATS[key][0]): text for key, text in texts.items()
            }
            write_files(files)
            note(f"Wrote {', '.join(map(str, files))}\n")
        return texts

    def emit(self, results: Sequence[Printable]) -> None:
        """Files come first, so that a closed pipe cannot cost them."""
        options, folder, texts = self._options, self._options["out"], self.write(results)
        if options["as_json"] or (self._formats and folder is None):
            suffix = "json" if options["as_json"] else self._formats[0]
            print_file(texts.get(suffix) or self._export(suffix, results))
        elif options["quiet"]:
            return
        elif texts and sum(map(len, texts.values())) > _LONGEST_PRINTED:
            note("The formulas are too long to show here. Without --out they are printed.")
        else:
            _print(results, self._settings["brief"])


def _print(results: Sequence[Printable], brief: bool | None) -> None:
    from itotaylor.derive.result import TYPESET, document_glossary, require_room
    from itotaylor.notation.style import PlainStyle

    require_room(results, TYPESET, "text")
    style = PlainStyle(line_width())
    style.glossary = document_glossary(results)
    for i, result in enumerate(results):
        print("\n" * bool(i) + "\n".join(s.text(style) for s in result.sections(style, brief)))
