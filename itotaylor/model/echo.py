"""The equation as it was understood. Every command and every export opens with it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import sympy

from itotaylor.model.jumps import LAWS, Jumps
from itotaylor.notation.boxes import Box, joined
from itotaylor.notation.equations import Equation, display
from itotaylor.notation.style import Style
from itotaylor.notation.tex import escape

if TYPE_CHECKING:
    from itotaylor.model.sde import SDE


def echo(sde: SDE, style: Style, environment: str = "align*") -> str:
    return display(list(_equations(sde, style)), style, environment)


def typed(expr: sympy.Expr, style: Style) -> Box:
    """A formula as it was given, which may break between its terms."""
    terms = sorted(sympy.Add.make_args(expr), key=_degree_then_name)
    parts = [Box(style.expr(terms[0]))]
    for term in terms[1:]:
        text = style.expr(term)
        parts.append(Box(f" - {text[1:].lstrip()}" if text.startswith("-") else f" + {text}"))
    return joined(parts)


def _degree_then_name(term: sympy.Expr) -> tuple[Any, ...]:
    powers = dict(factor.as_base_exp() for factor in sympy.Mul.make_args(term))
    degree = sum(abs(e) if e.is_Rational else 1 for b, e in powers.items() if not b.is_number)
    return degree, term.could_extract_minus_sign(), str(term)


def _equations(sde: SDE, style: Style) -> Iterator[Equation]:
    pick = style.pick
    names = [style.expr(state) for state in sde.states]
    t = style.expr(sde.time)
    system = sde.dimension > 1
    vector = system or sde.noises > 1

    def entry(label: str, *places: str) -> str:
        inside = ",".join(places)
        head = f"({label})" if "_" in label else label
        return pick(f"{label}[{inside}]", f"{head}_{{{inside}}}") if places else label

    def named(plain: str, latex: str, word: str, own: Any = None) -> str:
        """The usual symbol, or a word where the model gives that symbol another meaning."""
        others = set(sde.names) - ({own.func.__name__} if own in sde.functions else set())
        spelt = {style.expr(sympy.Symbol(name)) for name in others}
        clash = pick(plain, latex.replace("_1", "_{1}").replace("_2", "_{2}")) in spelt
        return pick(word, rf"\mathrm{{{word}}}") if clash else pick(plain, latex)

    drift = named("D1", "D_1", "drift", sde.drift[0])
    diffusion = named("D2", "D_2", "diffusion", sde.diffusion[0][0])
    sigma, size = named("sigma", r"\sigma", "noise"), named("J", "J", "jump")
    noise = sigma if sde.sigma else pick(f"sqrt(2 {diffusion})", rf"\sqrt{{2 {diffusion}}}")
    d, gap = pick("d", r"\mathrm{d}"), pick(" ", r"\,")
    state = f"({', '.join(names)})" if system else names[0]

    def equation(rate: str, product: str, sense: str) -> Equation:
        jump = f" + {size}{gap}{d}N" if sde.jumps else ""
        remark = pick(f"   ({sense})", rf"\quad\text{{({escape(sense)})}}")
        return Equation(d + state, Box(f"{rate}{gap}{d}{t} + {noise}{product}{d}W{jump}{remark}"))

    if sde.calculus == "stratonovich":
        given = named("A", "A", "given")
        yield equation(given, pick(" ∘ ", r" \circ "), "Stratonovich")
        for name, rate in zip(names, sde.given_drift, strict=True):
            yield Equation(entry(given, *[name][:system]), typed(rate, style))
    yield equation(drift, gap, "Itô")

    formulas = [
        (entry(drift, *[name][:system]), rate) for name, rate in zip(names, sde.drift, strict=True)
    ]
    for name, row in zip(names, sde.sigma or (), strict=False):
        for j, value in enumerate(row, 1):
            if value != 0 or not vector:
                places = [name, str(j)] if system else [str(j)][:vector]
                formulas.append((entry(sigma, *places), value))
    for i, j in itertools.combinations_with_replacement(range(sde.dimension), 2):
        if i == j or sde.diffusion[i][j] != 0:
            label = entry(diffusion, *[names[i], names[j]][: 2 * system])
            formulas.append((label, sde.diffusion[i][j]))
    for label, formula in formulas:
        # D1 = D1(x) says only on what the function depends, which LaTeX would leave out.
        inside = ", ".join(map(style.expr, formula.args)) if formula in sde.functions else ""
        yield Equation(label, typed(formula, style).wrap(after=pick("", inside and f"({inside})")))
    if sde.jumps:
        yield from _jumps(sde.jumps, [entry(size, *[name][:system]) for name in names], t, style)


def _jumps(jumps: Jumps, labels: list[str], t: str, style: Style) -> Iterator[Equation]:
    pick = style.pick
    yield Equation(
        pick(f"E[dN]/d{t}", rf"\langle \mathrm{{d}}N \rangle/\mathrm{{d}}{t}"),
        typed(jumps.rate, style),
    )
    for label, size in zip(labels, jumps.sizes, strict=True):
        if size.law == "fixed":
            yield Equation(label, typed(size.arguments[0], style))
        elif size.law == "moments":
            for n, moment in enumerate(size.arguments, 1):
                yield Equation(
                    pick(f"E[{label}^{n}]", rf"\langle {label}^{{{n}}} \rangle"),
                    typed(moment, style),
                )
        else:
            described = zip(LAWS[size.law], map(style.expr, size.arguments), strict=True)
            inside = ", ".join(
                pick(f"{word} {value}", rf"\text{{{word} }} {value}") for word, value in described
            )
            yield Equation(
                label,
                Box(pick(size.law, rf"\text{{{size.law}}}") + f"({inside})"),
                pick("~", r"\sim"),
            )
