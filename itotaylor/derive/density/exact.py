"""The terms of the general expansion, with exact forms as their coefficients."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import sympy

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import ONE, Form, common_ring, dot
from itotaylor.algebra.ring import Generator
from itotaylor.algebra.structure import factor
from itotaylor.derive.budget import Budget, Progress
from itotaylor.derive.density.gaussian import Gaussian, vanishes
from itotaylor.derive.density.graded import Graded, Polynomial, Polynomials, Rational
from itotaylor.derive.density.recursion import ForwardEquation
from itotaylor.errors import ModelError
from itotaylor.limits import require
from itotaylor.model.sde import SDE

# The work of a product of two coefficients, counted in terms: a fixed part, and one for each pair.
_PER_PRODUCT, _PER_PAIR = 3, 0.03
# In a system, a factor of a coefficient with more terms than this counts as one generator.
_SHORT = 3


def shortener(sde: SDE, law: Gaussian) -> Callable[[Form], Form]:
    """What makes one generator of each long factor, and of each sum that divides the terms.

    Multiplied out, their powers would swell every coefficient of a system.
    """
    if sde.dimension == 1:
        return lambda form: form
    parts = (part for v in law.variances for part, _ in factor(to_form(v), always=True)[1])
    divisors = {p.as_expr() for p in parts if len(p) > 1 and p.symbols.intersection(sde.variables)}

    def whole(part: Form) -> Form:
        kept = len(part) > _SHORT or (len(part) > 1 and part.as_expr() in divisors)
        sign = 1 if part.terms().numerators[-1] > 0 else -1  # 1 - x² rather than x² - 1
        return Form.of(Generator((part * sign).as_expr())) * sign if kept else part

    def shortened(form: Form) -> Form:
        number, factors = factor(form, always=True)
        return math.prod((whole(part) ** power for part, power in factors), start=Form.of(number))

    return shortened


class _ExactPolynomials(Polynomials[Form]):
    """Polynomials whose coefficients are forms. `work` counts what their products have cost."""

    def __init__(self, sde: SDE, shorten: Callable[[Form], Form]) -> None:
        self.work, self._shorten = 0.0, shorten
        # In one ring, products need not convert their factors.
        ring = common_ring(map(to_form, (*sde.drift, *itertools.chain(*sde.diffusion))))
        value = functools.cache(lambda expr: shorten(to_form(expr)) * ONE.within(ring))
        super().__init__(sde.dimension, value, self._combined)

    def _combined(self, terms: list[tuple[Rational, Form, Form]]) -> Form | None:
        self.work += sum(
            _PER_PRODUCT + _PER_PAIR * len(a) * len(b) * (len(a.den) + len(b.den)) / 2
            for _, a, b in terms
        )
        require("terms", self.work, "The work of this order so far, counted in terms")
        if len(terms) == 1 and terms[0][2] is self.one[self.origin]:
            return terms[0][1] * terms[0][0]
        return dot([(a if weight == 1 else a * weight, b) for weight, a, b in terms]) or None

    def expand(
        self, formula: sympy.Expr, increments: Mapping[sympy.Symbol, Graded[Form]], degree: int
    ) -> Graded[Form]:
        moving = [(x, step) for x, step in increments.items() if formula.has(x)]
        return self.taylor(
            to_form(formula), moving, degree, lambda f, x: derivative(f, x) or None, self._shorten
        )


def _equation(
    sde: SDE, law: Gaussian, algebra: _ExactPolynomials, degree: int
) -> ForwardEquation[Form]:
    ones = [sympy.S.One] * sde.dimension
    return ForwardEquation(sde, law, algebra, algebra.expand, degree, ones[0], ones)


def _require_normal(sde: SDE, law: Gaussian) -> None:
    """Refuse a model that has more at the leading order than `law` accounts for."""
    algebra = _ExactPolynomials(sde, lambda form: form)
    equation = _equation(sde, law, algebra, 0)
    each, one = range(algebra.size), algebra.one
    pairs = [(equation.drift[i][0], algebra.linear(law.shift.row(i))) for i in each]
    pairs += [
        (equation.diffusion[i][j][0], algebra.constant(law.diffusion[i, j]))
        for i in each
        for j in each
    ]
    gaps = [algebra.sum([(1, found, one), (-1, wanted, one)]) for found, wanted in pairs]
    if not all(vanishes(c) for part in (*equation.excess, *gaps) for c in part.values()):
        raise ModelError(
            "The diffusion is singular, and a short step is not normal in the directions without "
            "noise: these turn with the state, or the drift reaches them through a term that is "
            "not linear. If a change of variables leaves some states without noise, make it."
        )


def exact_terms(
    sde: SDE, law: Gaussian, degree: int, progress: Progress | None = None
) -> Iterator[Polynomial[Form]]:
    """The parts of the sizes τ^(1/2), τ, ... through τ^(degree/2)."""
    if max(law.weights) > 1:
        _require_normal(sde, law)
    algebra = _ExactPolynomials(sde, shortener(sde, law))
    equation = _equation(sde, law, algebra, degree)
    parts = list(itertools.chain(*equation.drift, *itertools.chain(*equation.diffusion)))
    ring = common_ring(form for part in parts for form in part.values())
    for part in parts:
        part.update({powers: form.within(ring) for powers, form in part.items()})
    budget, done = Budget(degree, progress), algebra.work
    for term in equation.terms():
        budget.record(algebra.work - done, sum(form.megabytes for form in term.values()))
        done = algebra.work
        yield term
