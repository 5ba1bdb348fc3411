"""The expansion of the transition density for any smooth model, with exact coefficients."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import Form, Terms, common_ring
from itotaylor.algebra.ring import Generator
from itotaylor.algebra.structure import Monomial, factored
from itotaylor.derive.budget import Progress
from itotaylor.derive.density.base import Density
from itotaylor.derive.density.exact import exact_terms, shortener
from itotaylor.derive.density.gaussian import Gaussian, leading_gaussian
from itotaylor.derive.density.graded import Polynomial
from itotaylor.derive.result import Quantity, Section
from itotaylor.locking import exclusive, exclusive_cache
from itotaylor.model.echo import typed
from itotaylor.model.sde import SDE
from itotaylor.notation.abbreviations import abbreviated
from itotaylor.notation.boxes import Box, joined
from itotaylor.notation.equations import Equation
from itotaylor.notation.layout import Layout, Power, Product
from itotaylor.notation.style import Style


@dataclass(frozen=True, repr=False)
class GeneralDensity(Density):
    """The leading normal law's logarithm, plus polynomials in the residuals of the step.

    `terms[n - 1]` is the part of the size τ^(n/2): the coefficient of each monomial of the
    residuals, without the power of τ that completes it.
    """

    terms: tuple[Polynomial[Form], ...] = field(hash=False)
    method = "general"

    @exclusive_cache
    def law(self) -> Gaussian:
        return leading_gaussian(self.sde)

    def form(self, formula: sympy.Expr) -> Form:
        """A formula of the normal law, in the generators of the terms."""
        return self._shorten(to_form(formula))

    @exclusive_cache
    def _shorten(self) -> Callable[[Form], Form]:
        return shortener(self.sde, self.law)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_shorten"}

    def forms(self) -> Iterable[Form]:
        own = (self.form(formula) for formula in self.law.formulas() if formula.free_symbols)
        return [*own, *(form for term in self.terms for form in term.values())]

    def _truncated(self, order: int) -> "GeneralDensity":
        return GeneralDensity(self.sde, self.quantity, order, self.terms[: 2 * order])

    def lag_power(self, n: int, powers: Monomial) -> int:
        """The power of τ that goes with a monomial in the part of the size τ^(n/2)."""
        return (n - sum(p * w for p, w in zip(powers, self.law.weights, strict=True))) // 2

    def by_lag(self) -> dict[int, Polynomial[Form]]:
        """The polynomial of each power of τ, with the exponent of the normal law among them."""
        each = range(self.sde.dimension)
        exponent = {
            tuple(2 * (i == j) for j in each): -((v * 2) ** -1)
            for i, v in enumerate(map(self.form, self.law.variances))
        }
        found: dict[int, Polynomial[Form]] = {}
        for n, term in enumerate([exponent, *self.terms]):
            for powers in sorted(term, reverse=True):
                found.setdefault(self.lag_power(n, powers), {})[powers] = term[powers]
        return dict(sorted(found.items()))

    def residuals(self) -> list[sympy.Expr]:
        """Each residual as a formula of the states, their next values and the lag."""
        steps = [new - old for old, new in zip(self.sde.states, self.next_states, strict=True)]
        found: list[sympy.Expr] = []
        for i in range(len(steps)):
            found.append(sympy.Add(*self.law.residual(i, steps, found, self.sde.lag)))
        return found

    @property
    def normaliser(self) -> sympy.Expr:
        """The determinant of 2π times the covariance."""
        return sympy.Mul(*(2 * sympy.pi * v for v in self.law.spreads(self.sde.lag)))

    @exclusive
    def as_expr(self) -> sympy.Expr:
        residuals, lag = self.residuals(), self.sde.lag
        terms = (
            sympy.Mul(c.as_expr(), lag**k, *(y**p for y, p in zip(residuals, powers, strict=True)))
            for k, polynomial in self.by_lag().items()
            for powers, c in polynomial.items()
        )
        return sympy.Add(-sympy.log(self.normaliser) / 2, *terms)

    def _sections(self, style: Style, brief: bool | None) -> list[Section]:
        return [Section("density", "", _Display(self, style).equations())]


class _Display:
    """The formula by powers of τ and then of the residuals, with names for its long factors."""

    def __init__(self, density: GeneralDensity, style: Style) -> None:
        self._density, self._style, sde = density, style, density.sde
        stem = style.glossary.letter(("residual", sde), "y z u ξ η")
        numbers = range(1, sde.dimension + 1) if sde.dimension > 1 else [""]
        self._residuals = [sympy.Symbol(f"{stem}{number}") for number in numbers]
        self._names = {
            g: style.glossary.numbered(("whole factor", g.expr), "M N R")
            for g in common_ring(density.forms()).generators
            if g.expr.is_Add
        }

    def _named(self, form: Form) -> Form:
        def renamed(terms: Terms) -> Form:
            generators = (
                Generator(self._names[g]) if g in self._names else g for g in terms.generators
            )
            return Form.from_terms(terms._replace(generators=tuple(generators)))

        return renamed(form.terms()) / renamed(form.denominator.terms()) if self._names else form

    def _product(self, form: Form, tail: Iterable[Power]) -> Product:
        product = Layout(self._density.sde.variables).factored(self._named(form))
        return product._replace(tail=tuple(power for power in tail if power[1]))

    def _definitions(self) -> Iterator[Equation]:
        """Each residual, term by term, and then each name."""
        density, style, names = self._density, self._style, self._residuals
        law, lag = density.law, density.sde.lag
        pairs = zip(density.sde.states, density.next_states, strict=True)
        differences = [f"{style.expr(new)} - {style.expr(old)}" for old, new in pairs]
        steps = [style.placeholder(f"({text})", f"({text})") for text in differences]
        for i, name in enumerate(names):
            boxes = [Box(differences[law.places[i]])]
            for term in law.residual(i, steps, names, lag)[1:]:
                rest, tail = term.as_independent(*steps, *names, lag, as_Add=False)
                powers = ((base, int(power)) for base, power in tail.as_powers_dict().items())
                product = self._product(density.form(rest), powers)
                box = style.sum((product._replace(number=max(product.number, -product.number)),))
                boxes.append(box.wrap(before=" - " if product.number < 0 else " + "))
            yield Equation(style.expr(name), joined(boxes))
        for generator, name in self._names.items():
            yield Equation(style.expr(name), typed(generator.expr, style))

    def _total(self, letter: str, lowest: int) -> Box:
        density, style = self._density, self._style
        tau, last = style.expr(density.sde.lag), density.order
        j = style.expr(sympy.Symbol(style.glossary.letter("index", "j n i l")))
        rest = f" + O({style.expr(density.sde.lag ** (last + sympy.S.Half))})"
        series = style.pick(
            f" + Σ {letter}^({j}) {tau}^{j}",
            rf" + \sum_{{{j}={lowest}}}^{{{last}}} {letter}^{{({j})}} {tau}^{{{j}}}",
        )
        volume = density.normaliser
        if self._names:
            volume = factored(self._named(density.form(volume)))
        logarithm = Product(Fraction(-1, 2), (), ((sympy.log(volume), 1),))
        return joined([style.sum((logarithm,)), Box(series), Box(rest)])

    def equations(self) -> list[Equation]:
        density, style = self._density, self._style
        polynomials = density.by_lag()
        powers = range(min(polynomials), density.order + 1)
        rows = [
            tuple(
                self._product(c, zip(self._residuals, monomial, strict=True))
                for monomial, c in polynomials.get(k, {}).items()
            )
            for k in powers
        ]
        sums, factors = abbreviated(rows, style)
        letter = style.expr(sympy.Symbol(style.glossary.letter(("terms", density), "C G H")))
        return [
            Equation(density.quantity.label(style), self._total(letter, powers[0])),
            *self._definitions(),
            *(
                Equation(letter + style.pick(f"^({k})", f"^{{({k})}}"), style.sum(terms))
                for k, terms in zip(powers, sums, strict=True)
            ),
            *factors,
        ]


def general_density(sde: SDE, order: int, progress: Progress | None) -> GeneralDensity:
    law = leading_gaussian(sde)
    terms = tuple(exact_terms(sde, law, 2 * order, progress))
    density = GeneralDensity(sde, Quantity("density"), order, terms)
    vars(density)["law"] = law
    return density
