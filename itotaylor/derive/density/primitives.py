"""Antiderivatives of forms in one state, for the integrals of the Lamperti route."""

import functools

import sympy

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import ZERO, Form, total
from itotaylor.algebra.structure import (
    coefficients,
    collect,
    factor,
    factored,
    monomial,
    substitute,
)
from itotaylor.derive.stationary.antiderivative import antiderivative
from itotaylor.derive.stationary.signs import Contradiction, Signs, Undecided

_SLOPE, _RADICAND = sympy.Dummy("u"), sympy.Dummy("q")
_QUOTIENTS = {
    sympy.tan: (sympy.sin, sympy.cos),
    sympy.cot: (sympy.cos, sympy.sin),
    sympy.tanh: (sympy.sinh, sympy.cosh),
    sympy.coth: (sympy.cosh, sympy.sinh),
}


class Primitives:
    """Integrals in x. `signs` gathers what they assume of the parameters."""

    def __init__(self, x: sympy.Symbol) -> None:
        self._x, self.signs = x, Signs()
        self._of_shape = functools.cache(self._by_rules)

    def __call__(self, integrand: Form) -> Form | None:
        """An elementary antiderivative, in which log u stands for log |u|, or None."""
        roots = [g for g in integrand.generators if self._x in g.symbols and not g.is_symbol]
        if len(roots) == 1 and roots[0].root == 2:
            found = self._over_root(integrand, Form.of(roots[0]))
            if found is not None:
                return found
        return self._term_by_term(integrand)

    def _by_rules(self, shape: sympy.Expr) -> Form | None:
        for quotient, (above, below) in _QUOTIENTS.items():
            shape = shape.xreplace(
                {f: above(*f.args) / below(*f.args) for f in shape.atoms(quotient)}
            )
        try:
            found = antiderivative(sympy.powsimp(shape, combine="exp"), self._x, self.signs)
        except (Contradiction, Undecided):
            return None
        return None if found is None or found.has(sympy.erf) else to_form(found)

    def _term_by_term(self, integrand: Form) -> Form | None:
        divisors = [(f, n) for f, n in factor(integrand.denominator)[1] if self._x in f.symbols]
        below = sympy.Mul(*(f.as_expr() ** n for f, n in divisors))
        above = integrand * monomial([f for f, _ in divisors], tuple(n for _, n in divisors))
        moving, parts = [g for g in above.generators if self._x in g.symbols], []
        for powers, c in collect(above, moving).items():
            shape = sympy.Mul(*(g.expr**p for g, p in zip(moving, powers, strict=True))) / below
            if (part := self._of_shape(shape)) is None:
                return None
            parts.append(c * part)
        return total(parts)

    def _over_root(self, integrand: Form, root: Form) -> Form | None:
        """For a polynomial over an odd power of √Q, with Q = a x² + b x + c.

        In u = Q′, for which u² = 4 a Q + b² − 4 a c, every term is u Q^k/√Q or Q^k/√Q. The second
        kind follows from the integral of 1/√Q by recurrence, upwards or downwards.
        """
        x, radicand, rational = self._x, root**2, integrand * root
        if not radicand.is_polynomial_in([x]) or radicand.degree(x) != 2:
            return None
        depth = rational.denominator.degree(x) // 2
        if not (above := rational * radicand**depth).is_polynomial_in([x]):
            return None
        c, b, a = (coefficients(radicand, [x]).get((n,), ZERO) for n in range(3))
        slope, discriminant = derivative(radicand, x), b**2 - a * c * 4
        if not discriminant or (base := self._of_shape(1 / root.as_expr())) is None:
            return None

        @functools.cache
        def even(k: int) -> Form:
            if k > 0:
                rest = discriminant * even(k - 1) * (2 * k - 1) / 2
                return (slope * radicand**k / root - rest) / (a * 4 * k)
            if k < 0:
                rest = a * even(k + 1) * 4 * (k + 1)
                return (
                    (slope * radicand ** (k + 1) / root - rest) * 2 / (discriminant * (2 * k + 1))
                )
            return base

        shifted = substitute(above, {x: (Form.of(_SLOPE) - b) / (a * 2)})
        square, parts = a * Form.of(_RADICAND) * 4 + discriminant, []
        for (n,), factor_of_u in coefficients(shifted, [_SLOPE]).items():
            for (k,), weight in coefficients(factor_of_u * square ** (n // 2), [_RADICAND]).items():
                k -= depth
                parts.append(weight * (radicand**k * root * 2 / (2 * k + 1) if n % 2 else even(k)))
        return total(parts)


def summands(form: Form, x: sympy.Symbol) -> list[sympy.Expr]:
    """The form as a sum of products, each of a constant and one function of x.

    What shares a denominator such as 1 + x² stays over it, but for logarithms and their like.
    """
    moving = [g for g in form.generators if x in g.symbols]
    if len(collect(form.denominator, moving)) > 1:
        moving = [g for g in moving if g.expr.is_Function and g not in form.denominator.generators]
    return [
        sympy.powsimp(
            sympy.Mul(factored(c), *(g.expr**p for g, p in zip(moving, powers, strict=True))),
            combine="exp",
        )
        for powers, c in collect(form, moving).items()
    ]


def across(formula: sympy.Expr, x: sympy.Symbol, later: sympy.Symbol) -> sympy.Expr:
    """A sum of `summands` at `later` less that at x. Each logarithm is of a positive ratio."""
    terms = []
    for term in sympy.Add.make_args(formula):
        constant, start = term.as_independent(x, as_Add=False)
        end = start.xreplace({x: later})
        is_log = isinstance(start, sympy.log)
        terms.append(constant * (sympy.log(end.args[0] / start.args[0]) if is_log else end - start))
    return sympy.Add(*terms)
