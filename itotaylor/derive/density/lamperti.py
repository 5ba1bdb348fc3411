"""Aït-Sahalia's expansion of the transition density in one dimension.

After the Lamperti transform y has the drift μ and unit noise, and with h = y − y0

    p = exp(∫ μ dy − h²/2τ) Σ c_j τ^j/j! / (σ(x_next) √(2πτ)),

as in Aït-Sahalia, J. Finance 54, 1361 (1999). His c_j are nested integrals of λ = −(μ² + μ′)/2.
They are the coefficients of the heat kernel of ∂²/2 + λ, and here they come from the WKB series of
its Laplace transform instead, which takes only one plain integral for every two orders.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import ONE, ZERO, Form, dot, total
from itotaylor.algebra.structure import coefficients, factor, factored, substitute
from itotaylor.derive.budget import Budget, Progress
from itotaylor.derive.density.base import Density
from itotaylor.derive.density.primitives import Primitives, across, summands
from itotaylor.derive.density.transform import (
    NOT_ELEMENTARY,
    Transform,
    lamperti_transform,
    laurent_drift,
    refusal,
)
from itotaylor.derive.result import Quantity, Section, condition_equation
from itotaylor.locking import exclusive
from itotaylor.model.echo import typed
from itotaylor.model.sde import SDE
from itotaylor.notation.boxes import Box
from itotaylor.notation.equations import Equation
from itotaylor.notation.glossary import Glossary
from itotaylor.notation.layout import Layout
from itotaylor.notation.style import PlainStyle, Style

# A product of two forms counts this share of its pairs of terms as work.
_PER_PAIR = 0.1
_LONGEST_QUOTED = 80  # characters of a formula in a message


class Piece(NamedTuple):
    """A named part of the formula.

    Its kind says how it follows from its `formula` of the state: it is that at the "start" or at
    the "end" of the step, the "difference" of the two, or their "sum". `letters` are its choice of
    names, and `number` its subscript.
    """

    symbol: sympy.Symbol
    kind: str
    formula: sympy.Expr
    letters: str
    number: str = ""


@dataclass(frozen=True, repr=False)
class LampertiDensity(Density):
    """Aït-Sahalia's form. Its parts are written in the symbols of the `pieces`.

    They are the `coefficients` c_1, c_2, ..., the `step` h, and the `exponent`, which is the
    integral of the drift. It holds between states at which each of the `barriers` has one sign.
    """

    coefficients: tuple[Form, ...] = field(compare=False)
    pieces: tuple[Piece, ...] = field(compare=False)
    step: sympy.Expr = field(compare=False)
    exponent: sympy.Expr = field(compare=False)
    barriers: tuple[sympy.Expr, ...] = field(compare=False)
    assumptions: Any = field(compare=False)
    method = "lamperti"

    @property
    def condition(self) -> Any:
        return self.assumptions

    def forms(self) -> Iterable[Form]:
        return self.coefficients

    def _truncated(self, order: int) -> "LampertiDensity":
        return lamperti_density(self.sde, order, None)

    def values(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The symbol of each piece as a formula of the state, its next value and the parameters."""
        (x,), (later,), found = self.sde.states, self.next_states, {}
        for symbol, kind, formula, *_ in self.pieces:
            end = formula.xreplace({x: later})
            if kind == "difference":
                found[symbol] = across(formula, x, later)
            else:
                found[symbol] = {"start": formula, "end": end, "sum": formula + end}[kind]
        return found

    def normaliser(self) -> sympy.Expr:
        """2πτ σ² at the next state."""
        diffusion = self.sde.diffusion[0][0].xreplace({self.sde.states[0]: self.next_states[0]})
        return 4 * sympy.pi * self.sde.lag * diffusion

    @exclusive
    def as_expr(self) -> sympy.Expr:
        lag = self.sde.lag
        terms = (
            c.as_expr() * lag**j / math.factorial(j) for j, c in enumerate(self.coefficients, 1)
        )
        leading = self.exponent - self.step**2 / (2 * lag) - sympy.log(self.normaliser()) / 2
        return (leading + sympy.log(sympy.Add(1, *terms))).xreplace(self.values())

    def piece_names(self, glossary: Glossary) -> dict[sympy.Symbol, sympy.Symbol]:
        """A name for the symbol of each piece."""
        return {
            p.symbol: sympy.Symbol(glossary.letter((p.letters, self.sde), p.letters) + p.number)
            for p in self.pieces
        }

    def _definition(self, piece: Piece, style: Style) -> Box:
        (x,), (later,) = self.sde.states, self.next_states
        if piece.kind in ("start", "end"):
            return typed(piece.formula.xreplace({x: later} if piece.kind == "end" else {}), style)
        start, end, box = (
            style.expr(x),
            style.expr(later),
            style.sum(
                tuple(
                    Layout([x]).factored(to_form(term))
                    for term in sympy.Add.make_args(piece.formula)
                    if term != 0
                )
            ),
        )
        if piece.kind == "difference":
            return box.bracket().wrap(
                after=style.pick(f" from {start} to {end}", rf"\Big|_{{{start}}}^{{{end}}}")
            )
        return box.bracket().wrap(
            after=style.pick(f" + the same at {end}", rf" + ({start} \to {end})")
        )

    def _sections(self, style: Style, brief: bool | None) -> list[Section]:
        glossary, names = style.glossary, self.piece_names(style.glossary)
        c, u, j = (
            style.expr(sympy.Symbol(glossary.letter(meaning, letters)))
            for meaning, letters in (
                (("heat kernel", self.sde), "c g k"),
                (("U V A", self.sde), "U V A"),
                ("index", "j n i l"),
            )
        )
        tau, step = style.expr(self.sde.lag), style.expr(self.step.xreplace(names))
        step = step if self.step.is_Symbol else f"({step})"
        normaliser = style.expr(sympy.log(self.normaliser()))
        whole = style.pick(
            f"-{normaliser}/2 - {step}^2/(2*{tau}) + {u} + log(Σ {c}^({j}) {tau}^{j}/{j}!)",
            rf"-\frac{{1}}{{2}} {normaliser} - \frac{{{step}^{{2}}}}{{2 {tau}}} + {u} + "
            rf"\ln \sum_{{{j}=0}}^{{{self.order}}} {c}^{{({j})}} \frac{{{tau}^{{{j}}}}}{{{j}!}}",
        )
        moving = [names[p.symbol] for p in self.pieces if p.formula.has(*self.sde.states)]
        layout = Layout([self.step.xreplace(names)] if self.step.is_Symbol else moving)
        renamed = {old: Form.of(new) for old, new in names.items()}
        definitions = [
            Equation(style.expr(names[p.symbol]), self._definition(p, style)) for p in self.pieces
        ]
        if not self.exponent.is_Symbol:
            definitions.append(Equation(u, typed(self.exponent.xreplace(names), style)))
        rows = [
            Equation(
                c + style.pick(f"^({n})", f"^{{({n})}}"),
                style.sum(layout.grouped(substitute(form, renamed))),
            )
            for n, form in enumerate([ONE, *self.coefficients])
        ]
        equations = [
            Equation(self.quantity.label(style), Box(whole), style.pick("≈", r"\simeq")),
            *definitions,
            *rows,
        ]
        return [Section("density", "", equations + condition_equation(self.condition, style))]


def _wkb_terms(
    drift: Form, slope: Callable[[Form], Form], order: int, budget: Budget
) -> Iterator[Form]:
    """The coefficients of 1/k, 1/k², ... in the logarithm of the resolvent at the rate k²/2.

    An odd one is to be integrated over the step, and an even one to be added for its two ends.
    `slope` is the derivative in y.
    """
    riccati, logarithm = [ZERO, -(drift**2 + slope(drift)) / 2], [ZERO]
    for m in range(1, order + 1):
        if m % 2:
            yield riccati[m]
        else:  # of -log(1 - Σ riccati[2n - 1]/k^(2n))/2
            n = m // 2
            earlier = dot(
                [(logarithm[i] * Fraction(i, n), riccati[m - 2 * i - 1]) for i in range(1, n)]
            )
            logarithm.append(riccati[m - 1] / 2 + earlier)
            yield logarithm[n]
        if m + 1 + m % 2 <= order:
            pairs = [(riccati[a], riccati[m - a]) for a in range(1, m)]
            budget.before(riccati, riccati)
            riccati.append((slope(riccati[m]) + dot(pairs)) / 2)


def _heat_kernel(parts: Iterable[Form], step: Form, budget: Budget) -> Iterator[Form]:
    """c_1, c_2, ..., from exp(Σ parts[m]/k^m) = Σ c_j θ_j(kh)/(j! k^(2j)).

    θ_j is the reverse Bessel polynomial: the Laplace transform of τ^j times the free kernel.
    """
    exponent, series, found = [ZERO], [ONE], [ONE]
    for j, part in enumerate(parts, 1):
        exponent.append(part)
        budget.before(series, exponent)
        series.append(dot([(exponent[m] * Fraction(m, j), series[j - m]) for m in range(1, j + 1)]))
        lower = []
        for i in range((j + 1) // 2, j):
            power = 2 * i - j
            bessel = Fraction(
                math.factorial(j), math.factorial(power) * math.factorial(j - i) * 2 ** (j - i)
            )
            lower.append((found[i] * bessel, step**power))
        found.append((series[j] - dot(lower)) / step**j)
        work = _PER_PAIR * sum(len(exponent[m]) * len(series[j - m]) for m in range(1, j + 1))
        budget.record(len(found[j]) + work, found[j].megabytes)
        yield found[j] * math.factorial(j)


class _Parts(NamedTuple):
    """What a route through the integrals gives."""

    coefficients: tuple[Form, ...]
    pieces: tuple[Piece, ...]
    step: sympy.Expr
    exponent: sympy.Expr


def _in_powers(
    coordinate: sympy.Expr, drift: dict[int, Form], order: int, budget: Budget
) -> _Parts | None:
    """For a drift in powers of y, where h cancels from the c_j. None if a logarithm arises."""
    y, start = sympy.Dummy("y"), sympy.Dummy("y0")
    pieces = [
        Piece(start, "start", coordinate, "y z u ξ", "0"),
        Piece(y, "end", coordinate, "y z u ξ"),
    ]
    named = dict(drift)
    for power, c in drift.items():
        if len(c.generators) > 1 or len(c) > 1:
            symbol = sympy.Dummy(f"m{len(pieces)}")
            pieces.append(Piece(symbol, "start", factored(c), "m b μ", str(len(pieces) - 1)))
            named[power] = Form.of(symbol)

    def integral(terms: dict[int, Form]) -> Form:
        ends = (
            (c / (n + 1), Form.of(y) ** (n + 1) - Form.of(start) ** (n + 1))
            for n, c in terms.items()
            if n != -1
        )
        return dot(list(ends))

    whole, parts = total(c * Form.of(y) ** n for n, c in named.items()), []
    for m, term in enumerate(_wkb_terms(whole, lambda f: derivative(f, y), order, budget), 1):
        depth = term.denominator.degree(y)
        powers = {n - depth: c for (n,), c in coefficients(term * Form.of(y) ** depth, [y]).items()}
        if m % 2 and -1 in powers:
            return None
        parts.append(integral(powers) if m % 2 else term + substitute(term, {y: Form.of(start)}))
    found = tuple(_heat_kernel(parts, Form.of(y) - Form.of(start), budget))
    exponent = sympy.Add(
        *(
            c.as_expr()
            * (sympy.log(y / start) if n == -1 else (y ** (n + 1) - start ** (n + 1)) / (n + 1))
            for n, c in named.items()
        )
    )
    return _Parts(found, tuple(pieces), y - start, exponent)


def _in_integrals(
    x: sympy.Symbol, transform: Transform, primitives: Primitives, order: int, budget: Budget
) -> _Parts:
    """The c_j in terms of h and of the WKB terms, each of which is a piece."""

    def integral(term: Form, needed_by: str) -> Form:
        integrand = term / transform.sigma
        if (found := primitives(integrand)) is None:
            shown = PlainStyle().expr(factored(integrand))
            shown = shown if len(shown) < _LONGEST_QUOTED else "a long formula"
            raise refusal(f"{needed_by} takes the integral of {shown}, {NOT_ELEMENTARY}")
        return found

    def spread(form: Form) -> sympy.Expr:
        return sympy.Add(*summands(form, x))

    step, exponent = sympy.Dummy("h"), sympy.Dummy("U")
    pieces = [
        Piece(step, "difference", spread(transform.coordinate), "h z u"),
        Piece(exponent, "difference", spread(integral(transform.drift, "every order")), "U V A"),
    ]
    parts = []
    terms = _wkb_terms(transform.drift, lambda f: transform.sigma * derivative(f, x), order, budget)
    for m, term in enumerate(terms, 1):
        formula = spread(integral(term, f"order {m}") if m % 2 else term)
        symbol = sympy.Dummy(f"e{m}")
        pieces.append(Piece(symbol, "difference" if m % 2 else "sum", formula, "E F J", str(m)))
        parts.append(Form.of(symbol))
    found = tuple(_heat_kernel(parts, Form.of(step), budget))
    return _Parts(found, tuple(pieces), step, exponent)


def lamperti_density(sde: SDE, order: int, progress: Progress | None) -> LampertiDensity:
    x = sde.states[0]
    primitives = Primitives(x)
    transform = lamperti_transform(sde, primitives)
    laurent = laurent_drift(transform, x)
    parts = laurent and _in_powers(*laurent, order, Budget(order, progress))
    parts = parts or _in_integrals(x, transform, primitives, order, Budget(order, progress))
    divisors = (form.denominator for form in (transform.sigma**-1, transform.drift))
    barriers = dict.fromkeys(
        f.as_expr() for d in divisors for f, _ in factor(d)[1] if x in f.symbols
    )
    condition = primitives.signs.condition()
    return LampertiDensity(sde, Quantity("density"), order, *parts, tuple(barriers), condition)
