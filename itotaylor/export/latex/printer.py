"""Printing results as LaTeX."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.derive.density.base import Density
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.result import (
    TYPESET,
    Printable,
    Result,
    density_letter,
    document_glossary,
    require_room,
)
from itotaylor.derive.sampling import unsampled
from itotaylor.derive.series import Series
from itotaylor.errors import InputError, quoted
from itotaylor.export.render import Folder, gather, render
from itotaylor.locking import exclusive
from itotaylor.model.echo import echo, typed
from itotaylor.model.formulas import read_formula
from itotaylor.model.sde import SDE
from itotaylor.model.values import real_number
from itotaylor.notation import tex
from itotaylor.notation.equations import Equation, display
from itotaylor.notation.glossary import Glossary
from itotaylor.notation.layout import Layout
from itotaylor.notation.style import LatexStyle

# In points at a font size of 10: the article class as it comes, and our own document.
_FRAGMENT_WIDTH, _DOCUMENT_WIDTH = 345.0, 450.0


def _width(width: float | None, default: float) -> float:
    points = default if width is None else real_number(width, "the width")
    if points < 200:
        raise InputError(f"The width is in points, and must be 200 or more; got {quoted(width)}.")
    return points


def _result(item: Printable, style: LatexStyle, brief: bool | None) -> dict[str, Any]:
    sections = [
        {"name": s.name, "lead": s.lead, "equations": display(s.equations, style)}
        for s in item.sections(style, brief)
    ]
    if isinstance(item, Expansion):
        observable = "" if item.observable is None else style.expr(item.observable)
        name = observable and item.function_name(style)
        missing = [",".join(map(str, index)) for index in unsampled(item)]
        extra = {
            "title": tex.escape(item.title),
            "observable": observable,
            "function": name,
            "missing": missing,
        }
        return {"kind": "expansion", "sections": sections, **extra}
    assert isinstance(item, Result)
    if isinstance(item, Density):
        head = {"label": item.quantity.label(style), "order": item.order, "method": item.method}
        return {"kind": "density", "sections": sections, **head}
    kind = "series" if isinstance(item, Series) else "closed form"
    return {"kind": kind, "sections": sections, "label": item.quantity.label(style)}


def _density(item: Density, style: LatexStyle) -> dict[str, str]:
    """The letter of the density, and its arguments."""
    start, end = (", ".join(map(style.expr, xs)) for xs in (item.sde.states, item.next_states))
    return {"letter": density_letter(style), "start": start, "end": end}


def _model(
    sde: SDE,
    items: Sequence[Printable],
    latex: dict[str, str],
    width: float,
    brief: bool | None,
    glossary: Glossary,
) -> dict[str, Any]:
    style = sde.latex_style(width, latex)
    measured = {"drift": sde.drift[0], "diffusion": sde.diffusion[0][0]}
    pair = [Equation(rf"\text{{{word}}}", typed(f, style)) for word, f in measured.items()]

    def letter(meaning: str, letters: str) -> str:
        return style.expr(sympy.Symbol(glossary.letter(meaning, letters)))

    def own_style(item: Printable) -> LatexStyle:
        own = item.latex_style(width, latex)
        own.glossary = glossary
        return own

    results = [item for item in items if isinstance(item, Result)]
    kinds = {result.quantity.kind for result in results}
    frequencies = (r.positional[0] for r in results if r.quantity.kind == "spectrum")
    # One state that is called X may stand for itself.
    process = "X" if [style.expr(x) for x in sde.states] == ["X"] else letter("process", "X Y Ξ")
    return {
        "process": process,
        "degree": letter("degree", "k q ν") if kinds & {"km", "central"} else "",
        "frequency": next(map(style.expr, frequencies), ""),
        "name": tex.escape(sde.name),
        "description": tex.escape(sde.description),
        "equations": echo(sde, style),
        "measured": display(pair, style),
        "system": sde.dimension > 1,
        "lag": style.expr(sde.lag),
        "time": style.expr(sde.time),
        "quantities": kinds,
        "density": next((_density(r, own_style(r)) for r in items if isinstance(r, Density)), None),
        "results": [_result(item, own_style(item), brief) for item in items],
    }


@exclusive
def to_latex(
    *results: Any,
    standalone: bool = False,
    latex: Mapping[str, str] | None = None,
    width: float | None = None,
    brief: bool | None = None,
    templates: Folder = None,
) -> str:
    """The model and its results, as a fragment that needs amsmath or as a whole document.

    `latex` sets the LaTeX of symbols by name. Lines are broken to `width`, in points at a font
    size of 10. `brief=True` leaves out the general terms and the limits of closed forms, and
    `brief=False` shows them. By default they are shown for one state, but not for a system.
    """
    items = gather(results)
    require_room(items, TYPESET, "LaTeX")
    names = tuple(name for item in items for name in item.names())
    chosen = dict(items[0].sde.checked_latex(latex, names))
    points = _width(width, _DOCUMENT_WIDTH if standalone else _FRAGMENT_WIDTH)
    glossary = document_glossary(items, chosen.values())
    models = [
        _model(sde, [item for item in items if item.sde == sde], chosen, points, brief, glossary)
        for sde in dict.fromkeys(item.sde for item in items)
    ]
    template = "latex/document.tex.j2" if standalone else "latex/fragment.tex.j2"
    return render(template, templates, models=models, width=points)


@exclusive
def latex_equations(
    equations: Iterable[tuple[str, Any]],
    variables: Iterable[Any] = ("x",),
    *,
    exponentials: Iterable[Any] = (),
    lag: Any = "tau",
    latex: Mapping[str, str] | None = None,
    width: float | None = None,
    arrange: bool = True,
) -> str:
    r"""Any formulas, arranged and broken as the results are, in one align* environment.

    Each pair is the LaTeX of a left side and a formula. The formula is grouped by powers of the
    `variables`; symbols named as `exponentials` run upwards, as in 1 - Z. Without `arrange` it
    stays as it is, and breaks only between its terms.

    >>> print(latex_equations([("y", "a*x - a*b*x + 1/2")]))
    \begin{align*}
      y &= \frac{1}{2} - a (b - 1) x
    \end{align*}
    """
    pairs = [
        (left, right if isinstance(right, sympy.Expr) else read_formula(right, "the formula"))
        for left, right in equations
    ]
    symbols = {s.name: s for _, right in pairs for s in right.free_symbols}

    def named(names: Iterable[Any]) -> list[sympy.Symbol]:
        return [symbols.get(str(name), sympy.Symbol(str(name))) for name in names]

    chosen = {name: tex.check_symbol(name, text) for name, text in (latex or {}).items()}
    style = LatexStyle(tex.symbol_table(sorted(symbols), chosen), _width(width, _FRAGMENT_WIDTH))
    rising = named(exponentials)
    layout = Layout(named(variables), rising and rising + named([lag]))
    rows = [
        Equation(
            left, style.sum(layout.grouped(to_form(right))) if arrange else typed(right, style)
        )
        for left, right in pairs
    ]
    return display(rows, style)
