"""The text files: the document, and the paper's model as Python, C and JSON."""

from functools import partial
from pathlib import Path

import jinja2

from derivations import (
    appendix,
    drift_and_diffusion,
    errata,
    higher_coefficients,
    truncation,
    typeset,
)
from derivations import experiments as runs
from derivations.checks import Results
from derivations.exponentials import EXACT
from derivations.models import PAPER
from itotaylor import __version__, km_table, to_c, to_json, to_python


def derive(order: int) -> Results:
    results = drift_and_diffusion.derive(order) | higher_coefficients.derive(order)
    results |= appendix.derive() | truncation.derive()
    return results | errata.derive(results)


def document(results: Results, order: int) -> str:
    # LaTeX needs the braces and the hash for itself.
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        undefined=jinja2.StrictUndefined,
        block_start_string="<%",
        block_end_string="%>",
        variable_start_string="<<",
        variable_end_string=">>",
        comment_start_string="<#",
        comment_end_string="#>",
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(
        equations=partial(typeset.equations, results=results),
        inline=typeset.inline,
        series=typeset.series,
        over_one_bar=typeset.over_one_bar,
        general_term=typeset.general_term,
        formula=typeset.formula,
    )
    return environment.get_template("paper.tex.j2").render(
        r=results, model=PAPER, order=order, runs=runs, version=__version__, width=typeset.WIDTH
    )


def text_files(results: Results, order: int) -> dict[str, str]:
    exported = [*km_table(PAPER, order).values(), *EXACT.values()]
    return {
        "paper.tex": document(results, order),
        "paper.py": to_python(*exported),
        "paper.c": to_c(*exported),
        "paper.json": to_json(*exported),
    }
