"""Printing evaluation plans as C99."""

import re
from typing import Any

from itotaylor.export.plans import make_plan
from itotaylor.export.plans.base import descriptions
from itotaylor.export.plans.scheme import SchemePlan
from itotaylor.export.render import (
    Folder,
    ascii_name,
    gather,
    identifiers,
    integer_rows,
    model_lines,
    numbered,
    render,
    temporaries,
)
from itotaylor.model.expressions import FUNCTIONS

_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do
double else enum extern false float for goto if inline int long nullptr register restrict return
short signed sizeof static static_assert struct switch thread_local true typedef typeof union
unsigned void volatile while"""
_LIBRARY = """errno fabs pow sqrt result unix linux i386 math_errhandling NAN INFINITY NULL HUGE
MAXFLOAT RAND_MAX MB_CUR_MAX DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS"""
_RESERVED = {*_KEYWORDS.split(), *_LIBRARY.split(), *FUNCTIONS}
# The families of macros in the standard headers, and the prefix of our own names.
_FAMILIES = re.compile(
    r"(FP|HUGE|EXIT|MATH|FD|IT|it)_.*|M_[A-Z12][A-Z0-9_]*|W[A-Z]{5,}|[A-Z]+_(ENDIAN|ORDER)"
)


def _spell(name: str) -> str:
    name = ascii_name(name)
    if re.match(r"_[A-Z_]", name):  # these belong to the compiler, whatever follows
        return f"p{name}"
    return f"{name}_" if name in _RESERVED or _FAMILIES.fullmatch(name) else name


def _call(name: str, arguments: list[str]) -> str:
    if name == "sign":
        return f"(double)(({arguments[0]} > 0) - ({arguments[0]} < 0))"
    return f"{'fabs' if name == 'abs' else name}({', '.join(arguments)})"


def _commented(text: str) -> str:
    """Nothing in it may end the comment, open another, or join two lines."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", re.sub(r"\\\s*$", r"\\.", text))


def _function(plan: Any, name: str, summary: list[str]) -> dict[str, Any]:
    arguments = identifiers(plan.positional + plan.keywords, _spell)
    listing = plan.program.listing(plan.outputs, arguments, _call, temporaries(arguments))
    lag = plan.source.sde.dimension
    function: dict[str, Any] = {
        "name": name,
        "summary": list(map(_commented, summary)),
        "arguments": arguments,
        "lag": arguments[lag],
        "unused": [a for i, a in enumerate(arguments) if i not in listing.inputs and i != lag],
        "temporaries": listing.temporaries,
        "assignments": listing.assignments,
        "outputs": listing.outputs,
        "exponential": getattr(plan, "exponential", None),
        "vector": isinstance(plan, SchemePlan) and len(listing.outputs) > 1,
        "table": None,
    }
    if getattr(plan, "table", None) is not None:
        lowest, powers = plan.table.rows()
        function["table"] = {
            "count": len(powers),
            "coefficients": ",\n".join(map(repr, plan.table.coefficients)),
            "powers": integer_rows(powers, "", ",", ",\n"),
            "lowest": lowest,
        }
    return function


def to_c(*results: Any, templates: Folder = None) -> str:
    """C99 with one function for each result, as accurate as the Python. Link it with -lm.

    A function takes the states, then the lag, then the parameters in alphabetical order. It
    returns NaN for a negative lag.
    """
    plans = [make_plan(item) for item in gather(results)]
    models, described = descriptions(plans)
    functions = list(map(_function, plans, numbered(plan.name for plan in plans), described))
    lines = [[_commented(line) for line in model_lines(sde)] for sde in models]
    return render("c/source.c.j2", templates, models=lines, functions=functions)
