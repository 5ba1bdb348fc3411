"""The equation as it was understood. Every command and every export opens with it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import sympy

from itotaylor.model.jumps import LAWS, Jumps
from itotaylor.notation.equations import Equation, display
from itotaylor.notation.style import Box, Style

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
    return Box("".join(part.text for part in parts), parts)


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

    def entry(plain: str, latex: str, *places: str) -> str:
        inside = ",".join(places)
        head = f"({latex})" if "_" in latex else latex
        return pick(f"{plain}[{inside}]", f"{head}_{{{inside}}}") if places else pick(plain, latex)

    letter = r"\Sigma" if r"\sigma" in style.names.values() else r"\sigma"
    noise = pick("sigma", letter) if sde.sigma else pick("sqrt(2 D2)", r"\sqrt{2 D_2}")
    jump = pick(" + J dN", r" + J\,\mathrm{d}N") if sde.jumps else ""
    state = f"({', '.join(names)})" if system else names[0]
    differential = pick(f"d{state}", rf"\mathrm{{d}}{state}")
    if sde.calculus == "stratonovich":
        text = pick(f"A d{t} + {noise} ∘ dW", rf"A\,\mathrm{{d}}{t} + {noise} \circ \mathrm{{d}}W")
        yield Equation(
            differential,
            Box(text + jump + pick("   (Stratonovich)", r"\quad\text{(Stratonovich)}")),
        )
        for name, rate in zip(names, sde.given_drift, strict=True):
            yield Equation(entry("A", "A", *[name][:system]), typed(rate, style))
    text = pick(f"D1 d{t} + {noise} dW", rf"D_1\,\mathrm{{d}}{t} + {noise}\,\mathrm{{d}}W")
    yield Equation(differential, Box(text + jump + pick("   (Itô)", r"\quad\text{(It\^o)}")))

    equations = [
        Equation(entry("D1", "D_1", *[name][:system]), typed(rate, style))
        for name, rate in zip(names, sde.drift, strict=True)
    ]
    for name, row in zip(names, sde.sigma or (), strict=False):
        for j, value in enumerate(row, 1):
            if value != 0 or not vector:
                places = [name, str(j)] if system else [str(j)][:vector]
                equations.append(Equation(entry("sigma", letter, *places), typed(value, style)))
    for i, j in itertools.combinations_with_replacement(range(sde.dimension), 2):
        if i == j or sde.diffusion[i][j] != 0:
            label = entry("D2", "D_2", *[names[i], names[j]][: 2 * system])
            equations.append(Equation(label, typed(sde.diffusion[i][j], style)))
    for equation in equations:
        # D1 = D1(x) says only on what the function depends.
        same = [f for f in sde.functions if style.expr(f) == equation.right.text]
        arguments = f"({', '.join(map(style.expr, same[0].args))})" if same else ""
        yield Equation(equation.left, equation.right.wrap(after=pick("", arguments)))
    if sde.jumps:
        yield from _jumps(
            sde.jumps, [entry("J", "J", *[name][:system]) for name in names], t, style
        )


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
