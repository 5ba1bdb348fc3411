"""The displayed parts of a closed form: the formula, its general term and its limit."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import sympy

from itotaylor.algebra.form import ZERO, Form, total
from itotaylor.algebra.structure import monomial
from itotaylor.derive.exponentials import exponential_basis
from itotaylor.derive.result import Section, fresh_name
from itotaylor.derive.spectrum import Mode
from itotaylor.notation.equations import Equation
from itotaylor.notation.layout import Layout
from itotaylor.notation.style import Box, LatexStyle, Style

if TYPE_CHECKING:
    from itotaylor.derive.closed_form import ClosedForm


def sections(result: ClosedForm, label: str, style: Style, brief: bool) -> list[Section]:
    if result.modes is None:
        return [_matrix(result, label, style)]
    found = [_formula(result, result.modes, label, style)]
    if brief:
        return found
    if result.resonances:
        lead = "Eigenvalues coincide at these values, where the formula stands for its limit:"
        equalities = (f"{style.expr(e.lhs)} = {style.expr(e.rhs)}" for e in result.resonances)
        cases = _listed(equalities, style)
        found.append(Section("resonances", lead, [Equation("", cases, "")]))
    if any(mode.rate for mode in result.modes):
        found += [_general_term(result, result.modes, label, style)]
        found += _limit(result, result.modes, label, style)
    return found


def _listed(items: Iterable[str], style: Style) -> Box:
    *most, last = items
    parts = [*(Box(item + style.pick(", ", r",\quad ")) for item in most), Box(last)]
    return Box("".join(part.text for part in parts), parts)


def _letter(result: ClosedForm, wanted: str, taken: Iterable[str] = ()) -> str:
    """A letter that no name of the model is, or starts with a subscript."""
    stems = [name.split("_")[0].rstrip("0123456789") for name in result.names()]
    return fresh_name(wanted.split(), [*stems, *result.names(), *taken])


def _formula(result: ClosedForm, modes: tuple[Mode, ...], label: str, style: Style) -> Section:
    sde, tau = result.sde, Form.of(result.sde.lag)
    # All the eigenvalues take part, so that Z and W mean the same for every k.
    bases, powers = exponential_basis(result.rates)
    if len(bases) <= 3:
        names: list[str] = []
        for _ in bases:
            names.append(_letter(result, "Z W Y U V Q R", names))
    else:
        names = [f"{_letter(result, 'Z W Y U V Q R')}{i + 1}" for i in range(len(bases))]
    symbols = [sympy.Symbol(name) for name in names]
    named = [Form.of(symbol) for symbol in symbols]
    form = total(
        c * tau**power * monomial(named, powers[result.rates.index(rate)])
        for rate, power, c in modes
    )
    layout = Layout(sde.variables, [*symbols, sde.lag])
    equations = [Equation(label, style.sum(layout.grouped(form)))]
    for symbol, base in zip(symbols, bases, strict=True):
        if symbol in form.symbols:
            exponent = style.sum((layout.factored(base * tau),))
            right = exponent.wrap(style.pick("exp(", r"\exp("), ")")
            equations.append(Equation(style.expr(symbol), right))
    return Section("closed form", "", equations)


def _general_term(result: ClosedForm, modes: tuple[Mode, ...], label: str, style: Style) -> Section:
    j = sympy.Symbol(_letter(result, "j n i m"))
    name = _letter(result, "λ Λ ν", {"λ"} if "lambda" in result.names() else ())
    n = Form.of(j) + result.shift
    layout, terms, marks, rates = Layout(), [], [], {}
    for rate, power, c in modes:
        if rate:
            eigenvalue = style.expr(sympy.Symbol(f"{name}{result.rates.index(rate)}"))
            rates[eigenvalue] = style.sum((layout.factored(rate),))
            exponent = style.expr(j - power).replace(" ", "")
            raised = f"^({exponent})" if power else f"^{exponent}"
            marks.append(style.placeholder(eigenvalue + raised, f"{eigenvalue}^{{{exponent}}}"))
            falling = math.prod((n - i for i in range(power + result.shift)), start=c)
            terms.append(falling * Form.of(marks[-1]))
        elif power >= 0:
            marks.append(style.placeholder(f"δ({j},{power})", rf"\delta_{{{j},{power}}}"))
            terms.append(c * math.factorial(power + result.shift) * Form.of(marks[-1]))
    right = style.sum(Layout(result.sde.variables, [*marks, result.sde.lag]).grouped(total(terms)))
    count = f"({j}+1)!" if result.shift else f"{j}!"
    left = style.pick(f"{count} {label}^({j})", rf"{count}\,{label}^{{({j})}}")
    equations = [Equation(left, right), *(Equation(*pair) for pair in rates.items())]
    return Section("general term", "The general term of its series, from the zeroth on:", equations)


def _limit(result: ClosedForm, modes: tuple[Mode, ...], label: str, style: Style) -> list[Section]:
    """The part that does not decay: for D̃k it is usually a constant over τ."""
    condition = result.limit().condition
    if condition is sympy.false:
        return []
    sde = result.sde
    lasting = total(c * Form.of(sde.lag) ** power for rate, power, c in modes if not rate)
    right = style.sum(Layout(sde.variables, [sde.lag]).grouped(lasting))
    equations = [Equation(label, right, style.pick("≃", r"\simeq"))]
    if condition is not sympy.true:
        cases = sorted(style.expr(case) for case in sympy.And.make_args(condition))
        equations.append(Equation(style.pick("if", r"\text{if}"), _listed(cases, style), ""))
    return [Section("limit", "At long lags, up to terms that vanish exponentially:", equations)]


def _matrix(result: ClosedForm, label: str, style: Style) -> Section:
    system, layout = result.system, Layout(result.sde.variables)
    tau = style.expr(result.sde.lag)
    left, matrix, right = (_letter(result, choice) for choice in ("u p l", "G H K", "z y q"))
    divisor = f"{result.divisor} " * (result.divisor > 1) + tau
    formula = style.pick(
        f"{left}·exp({tau} {matrix})·{right}"
        + (f"/({divisor})" if " " in divisor else f"/{tau}") * result.shift,
        rf"\frac{{1}}{{{divisor}}}\," * result.shift + rf"{left}\cdot\exp({tau} {matrix})\,{right}",
    )
    size = len(system.start)

    def text(form: Form) -> str:
        return style.sum(layout.shortest(form)).text

    def vector(entries: list[Form]) -> Box:
        return _listed(map(text, entries), style).wrap("(", ")")

    equations = [Equation(label, Box(formula)), Equation(left, vector(system.weights))]
    cells = [[text(system.matrix.get((i, j), ZERO)) for j in range(size)] for i in range(size)]
    wide = sum(max(map(style.width, column)) + 10 for column in zip(*cells, strict=True))
    if isinstance(style, LatexStyle) and size <= 10 and wide < style.line - 90:
        rows = r" \\ ".join(" & ".join(row) for row in cells)
        equations.append(Equation(matrix, Box(rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}")))
    else:
        for (i, j), entry in sorted(system.matrix.items()):
            at = style.pick(f"[{i + 1},{j + 1}]", f"_{{{i + 1},{j + 1}}}")
            equations.append(Equation(matrix + at, style.sum(layout.shortest(entry))))
        rest = f"0 elsewhere, and of size {size}"
        equations.append(Equation(matrix, Box(style.pick(rest, rf"\text{{{rest}}}"))))
    return Section("closed form", "", [*equations, Equation(right, vector(system.start))])
