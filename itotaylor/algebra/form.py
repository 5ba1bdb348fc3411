"""The kernel: exact rational functions of generators, in lowest terms."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.ring import Generator, Ring, embed, ring_of, union


class Terms(NamedTuple):
    """A polynomial as plain data: Σ_i numerators[i] Π_j generators[j]^exponents[i, j] / scale."""

    generators: tuple[Generator, ...]
    exponents: NDArray[np.int64]
    numerators: Sequence[int]
    scale: int


class Form:
    """A quotient of two polynomials. Forms of different rings combine in the union of both.

    The denominator is monic and coprime to the numerator, and powers of roots are reduced.
    Other generators count as independent, so sin² + cos² stays as it is.

    >>> x = Form.of(sympy.Symbol("x"))
    >>> ((x**2 - 1) / (x + 1)).as_expr()
    x - 1
    """

    def __init__(self, ring: Ring, num: Any, den: Any = None) -> None:
        self.ring = ring
        self.num = num
        self.den = ring.one if den is None else den

    @staticmethod
    def of(value: Form | int | Fraction | Generator | sympy.Symbol) -> Form:
        """A number, a symbol or a generator as a form."""
        if isinstance(value, Form):
            return value
        if isinstance(value, int | Fraction):
            ring = ring_of(())
            return Form(ring, ring.context.constant(flint.fmpq(value.numerator, value.denominator)))
        generator = value if isinstance(value, Generator) else Generator(value)
        ring = ring_of([generator])
        return Form(ring, ring.context.gen(ring.position[generator]))

    @staticmethod
    def from_terms(terms: Terms) -> Form:
        """The polynomial with these terms, whose monomials are all different."""
        ring = ring_of(terms.generators)
        exponents = np.zeros((len(terms.numerators), len(ring.generators)), dtype=np.int64)
        exponents[:, [ring.position[g] for g in terms.generators]] = terms.exponents
        table = dict(zip(map(tuple, exponents.tolist()), terms.numerators, strict=True))
        return _reduced(ring, ring.context.from_dict(table) / terms.scale, ring.one)

    def terms(self) -> Terms:
        """The terms of the numerator, in the generators that it really has."""
        coefficients = self.num.coeffs()
        denominators = [int(c.q) for c in coefficients]
        scale = math.lcm(*set(denominators))
        numerators = [
            int(c.p) * (scale // q) for c, q in zip(coefficients, denominators, strict=True)
        ]
        used = [i for i, degree in enumerate(self.num.degrees()) if degree > 0]
        flat = (int(monomial[i]) for monomial in self.num.monoms() for i in used)
        exponents = np.fromiter(flat, np.int64).reshape(len(numerators), len(used))
        return Terms(tuple(self.ring.generators[i] for i in used), exponents, numerators, scale)

    @property
    def numerator(self) -> Form:
        return self if self.is_polynomial else Form(self.ring, self.num)

    @property
    def denominator(self) -> Form:
        return Form(self.ring, self.den)

    @property
    def is_polynomial(self) -> bool:
        return bool(self.den.is_one())

    @property
    def generators(self) -> tuple[Generator, ...]:
        """The generators that occur."""
        degrees = zip(self.ring.generators, self.num.degrees(), self.den.degrees(), strict=True)
        return tuple(g for g, above, below in degrees if above > 0 or below > 0)

    @property
    def symbols(self) -> frozenset[sympy.Symbol]:
        return frozenset(symbol for g in self.generators for symbol in g.symbols)

    @property
    def megabytes(self) -> float:
        """About how much memory it takes, judged from a few of its coefficients."""
        count = len(self)
        sample = [self.num.coefficient(i) for i in range(0, count, count // 8 + 1)]
        bits: int = max((c.p.bit_length() for c in sample), default=0)
        return count * (bits / 8 + 32 + len(self.ring.generators)) / 1e6

    def degree(self, symbol: sympy.Symbol) -> int:
        """The degree of the numerator in a symbol."""
        i = self.ring.position.get(Generator(symbol))
        return 0 if i is None else max(0, int(self.num.degrees()[i]))

    def is_polynomial_in(self, symbols: Iterable[sympy.Symbol]) -> bool:
        """Whether the symbols occur only in whole, non-negative powers."""
        hidden = {s for g in self.generators if not g.is_symbol for s in g.symbols}
        return hidden.union(self.denominator.symbols).isdisjoint(symbols)

    def as_fraction(self) -> Fraction | None:
        """The value, if it is a rational number."""
        if not (self.is_polynomial and self.num.is_constant()):
            return None
        value = self.num.leading_coefficient()
        return Fraction(int(value.p), int(value.q))

    def as_expr(self) -> sympy.Expr:
        """The same as a SymPy expression, expanded unless a sum divides it."""
        if len(self.den) > 1:
            return self.numerator.as_expr() / self.denominator.as_expr()
        below = () if self.is_polynomial else (1 / self.denominator.as_expr(),)
        generators, exponents, numerators, scale = self.terms()
        products = []
        for row, numerator in zip(exponents.tolist(), numerators, strict=True):
            powers = (g.expr**e for g, e in zip(generators, row, strict=True) if e)
            products.append(sympy.Mul(sympy.Rational(numerator, scale), *powers, *below))
        return sympy.Add(*products)

    def within(self, ring: Ring) -> Form:
        """The same form in another ring that has its generators."""
        if ring is self.ring:
            return self
        return Form(ring, embed(self.num, self.ring, ring), embed(self.den, self.ring, ring))

    def _pair(self, other: Operand) -> tuple[Form, Form]:
        other = Form.of(other)
        if other.ring is self.ring:
            return self, other
        ring = union(self.ring, other.ring)
        return self.within(ring), other.within(ring)

    def __add__(self, other: Operand) -> Form:
        a, b = self._pair(other)
        if a.den == b.den:
            return _cancelled(a.ring, a.num + b.num, a.den)
        common = a.den.gcd(b.den)
        left, right = b.den / common, a.den / common
        num = a.num * left + b.num * right
        if a.ring.roots:
            return _reduced(a.ring, num, a.den * left)
        shared = num.gcd(common)
        return Form(a.ring, num / shared, a.den / shared * left)

    def __mul__(self, other: Operand) -> Form:
        if isinstance(other, int | Fraction):
            num = self.num * flint.fmpq(other.numerator, other.denominator)
            return Form(self.ring, num, self.den if other else None)
        a, b = self._pair(other)
        return _reduced(a.ring, a.num * b.num, a.den * b.den)

    def __truediv__(self, other: Operand) -> Form:
        return self * (1 / Fraction(other) if isinstance(other, int | Fraction) else other**-1)

    def __pow__(self, power: int) -> Form:
        if power >= 0:
            return _reduced(self.ring, self.num**power, self.den**power)
        if not self:
            raise ZeroDivisionError("division by a form that is zero")
        return _reduced(self.ring, self.den**-power, self.num**-power)

    def __neg__(self) -> Form:
        return Form(self.ring, -self.num, self.den)

    def __sub__(self, other: Operand) -> Form:
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__

    def __bool__(self) -> bool:
        return len(self) > 0

    def __len__(self) -> int:
        """The number of terms of the numerator."""
        return len(self.num)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Form | int | Fraction):
            return NotImplemented
        a, b = self._pair(other)
        return bool(a.num == b.num) if a.den == b.den else not a - b

    def __reduce__(self) -> tuple[Any, ...]:
        # FLINT's polynomials cannot be pickled, but their terms can.
        return _restored, (self.terms(), self.denominator.terms())

    def __repr__(self) -> str:
        return f"Form({self.as_expr()})"


Operand = Form | int | Fraction
ZERO, ONE = Form.of(0), Form.of(1)


def total(forms: Iterable[Form]) -> Form:
    """The sum, without the copy that adding to zero would cost."""
    result = None
    for form in forms:
        result = form if result is None else result + form
    return ZERO if result is None else result


def dot(pairs: Sequence[tuple[Form, Form]]) -> Form:
    """Σ a b, brought to lowest terms once rather than after every step."""
    rings = dict.fromkeys(form.ring for pair in pairs for form in pair)
    ring = functools.reduce(union, rings, ZERO.ring)
    groups: list[list[Any]] = []  # a denominator, and the sum of the numerators over it
    for a, b in ((a.within(ring), b.within(ring)) for a, b in pairs):
        below = a.den * b.den
        if group := next((group for group in groups if group[0] == below), None):
            group[1] += a.num * b.num
        else:
            groups.append([below, a.num * b.num])
    den = ring.one
    for below, _ in groups:
        den *= below / den.gcd(below)
    return _reduced(ring, sum((num * (den / below) for below, num in groups), 0 * den), den)


def common_ring(forms: Iterable[Form]) -> Ring:
    """The smallest ring for all the forms, so that a loop over them need not keep converting."""
    return ring_of(g for form in forms for g in form.generators)


def common_denominator(forms: Iterable[Form]) -> Form:
    """The least common multiple of the denominators."""
    result = ONE
    for form in forms:
        if not form.is_polynomial:
            result = result * (result / form.denominator).denominator
    return result


def clearing_factor(forms: Sequence[Form]) -> Form:
    """What turns all the forms into polynomials with whole coefficients."""
    below = common_denominator(forms)
    return below * math.lcm(*((form * below).terms().scale for form in forms))


def _restored(numerator: Terms, denominator: Terms) -> Form:
    return Form.from_terms(numerator) / Form.from_terms(denominator)


def _cancelled(ring: Ring, num: Any, den: Any) -> Form:
    if den.is_one():
        return Form(ring, num)
    common = num.gcd(den) * den.leading_coefficient()
    return Form(ring, num, den) if common.is_one() else Form(ring, num / common, den / common)


def _reduced(ring: Ring, num: Any, den: Any) -> Form:
    """Apply r^q = radicand for every root r, move roots out of the denominator, and cancel."""
    pending = bool(ring.roots)
    while pending:
        pending = False
        for i, q, radicand in ring.roots:
            if den.degrees()[i] > 0 and (excess := int(den.term_content().degrees()[i]) % q):
                lift = ring.context.gen(i) ** (q - excess)
                num, den = num * lift, den * lift
            if max(num.degrees()[i], den.degrees()[i]) >= q:
                power, value = ring.context.gen(i) ** q, radicand.within(ring)
                num, den = (
                    high * value.num + low * value.den
                    for high, low in (divmod(num, power), divmod(den, power))
                )
                pending = True
    if den.is_zero():
        raise ZeroDivisionError("division by a form that is zero")
    return _cancelled(ring, num, den)
