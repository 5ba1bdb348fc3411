"""Arranging a form as a physicist would: grouped by powers, with common factors pulled out."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import sympy

from itotaylor.algebra.form import Form
from itotaylor.algebra.ring import Generator
from itotaylor.algebra.structure import collect, common_factor, factor

# A base is a SymPy expression or a Sum. An exponent is an int or a SymPy expression.
Power = tuple[Any, Any]


@dataclass(frozen=True, slots=True)
class Product:
    """number × factors × tail. The tail, which holds the states, is written last."""

    number: Fraction
    factors: tuple[Power, ...] = ()
    tail: tuple[Power, ...] = ()


Sum = tuple[Product, ...]


def _powers(pairs: Iterable[tuple[Generator, int]]) -> tuple[Power, ...]:
    """Powers of generators, with those of one base merged: x^g/x is x^(g-1)."""
    merged: dict[sympy.Expr, Any] = {}
    for generator, count in pairs:
        if not count:
            continue
        base, exponent = generator.base, count
        if generator.root > 1:
            exponent = sympy.Rational(count, generator.root)
        elif not base.is_Symbol:
            base, inner = base.as_base_exp()
            exponent = count * inner
        merged[base] = merged.get(base, 0) + exponent
    return tuple(
        (base, e if isinstance(e, int) or not e.is_Integer else int(e))
        for base, e in merged.items()
        if e != 0
    )


def size(terms: Sum) -> int:
    """Roughly how many symbols and numbers it takes to write."""
    return sum(
        1 + sum(size(base) if isinstance(base, tuple) else 1 for base, _ in p.factors + p.tail)
        for p in terms
    )


def _positive(terms: Sum) -> tuple[int, Sum]:
    if terms[0].number > 0:
        return 1, terms
    return -1, tuple(Product(-p.number, p.factors, p.tail) for p in terms)


class Layout:
    """The arrangement for one model.

    `variables` are the states and the time. `rising` are the named exponentials and then the lag,
    whose powers run upwards, as in 1 - Z.
    """

    def __init__(
        self, variables: Collection[sympy.Symbol] = (), rising: Sequence[sympy.Symbol] = ()
    ) -> None:
        self._variables = frozenset(variables)
        self._rising = [Generator(symbol) for symbol in rising]

    def _varies(self, generator: Generator) -> bool:
        return not self._variables.isdisjoint(generator.symbols)

    def _place(self, generator: Generator) -> tuple[Any, ...]:
        """Parameters first, then the exponentials, then the variables."""
        rank = self._rising.index(generator) if generator in self._rising else -1
        return self._varies(generator), rank, generator.key

    def expanded(self, polynomial: Form) -> Sum:
        """Term by term."""
        generators, exponents, numerators, scale = polynomial.terms()
        up = [i for i, g in enumerate(generators) if g in self._rising]
        up += [i for i, g in enumerate(generators) if self._varies(g) and g.is_symbol]
        rows = list(zip(exponents.tolist(), numerators, strict=True))
        if up:
            rows.sort(key=lambda row: (sum(row[0][i] for i in up), [-row[0][i] for i in up]))
        places = sorted(range(len(generators)), key=lambda i: self._place(generators[i]))
        return tuple(
            Product(Fraction(numerator, scale), _powers((generators[i], row[i]) for i in places))
            for row, numerator in rows
        )

    def bracketed(self, terms: Sum) -> Product:
        """A sum as a factor, with its sign in front."""
        sign, terms = _positive(terms)
        return Product(Fraction(sign), ((terms, 1),))

    def factored(self, form: Form) -> Product:
        """As one product."""
        number, factors = factor(form)
        singles: list[tuple[Generator, int]] = []
        sums: list[Power] = []
        for part, power in factors:
            if len(part) == 1:
                singles.append((part.generators[0], power))
            else:
                sign, terms = _positive(self.expanded(part))
                number *= sign ** (power % 2)
                sums.append((terms, power))
        singles.sort(key=lambda pair: self._place(pair[0]))
        sums.sort(key=lambda pair: (len(pair[0]), [(abs(p.number), p.number) for p in pair[0]]))
        front = [pair for pair in singles if pair[0] not in self._rising]
        back = [pair for pair in singles if pair[0] in self._rising]
        return Product(number, (*_powers(front), *sums, *_powers(back)))

    def compact(self, form: Form) -> Product:
        """As one product, or as a common factor times a sum over the exponentials."""
        whole = self.factored(form)
        ((below, divisor),) = collect(form.denominator, self._rising).items()
        groups = {m: c / divisor for m, c in collect(form.numerator, self._rising).items()}
        if len(groups) < 2:
            return whole
        # A power of the lag below the bar stays outside. Those of exponentials go to each term.
        inside = (*below[:-1], 0)
        common = common_factor(list(groups.values()))
        inner, numeric = [], True
        for powers in sorted(groups, key=lambda m: m[::-1]):
            shifted = (p - q for p, q in zip(powers, inside, strict=True))
            tail = _powers(zip(self._rising, shifted, strict=True))
            product = self.factored(groups[powers] / common)
            inner.append(replace(product, factors=product.factors + tail))
            numeric &= not product.factors
        outer = self.factored(common / Form.of(self._rising[-1]) ** below[-1])
        split = _times(outer, self.bracketed(tuple(inner)))
        shorter = not numeric and size((split,)) < 1.1 * size((whole,))
        return split if shorter or any(inside) else whole

    def shortest(self, form: Form) -> Sum:
        """Grouped or factored, whichever is shorter."""
        return min((self.factored(form),), self.grouped(form), key=size) if form else ()

    def grouped(self, form: Form) -> Sum:
        """By powers of the variables, each with its coefficient in compact form."""
        if not form:
            return ()
        moving = [g for g in form.generators if self._varies(g)]
        if moving and not any(g.is_symbol for g in moving) and moving == list(form.generators):
            return (self.factored(form),)
        below = collect(form.denominator, moving)
        if len(below) > 1:
            outer = common_factor(list(collect(form.numerator, moving).values()))
            inner = self.grouped(form.numerator / outer)
            lone = inner[0] if len(inner) == 1 else self.bracketed(inner)
            return (_times(self.factored(outer / form.denominator), lone),)
        ((shift, divisor),) = below.items()
        groups = collect(form.numerator, moving)
        products = []
        for powers in sorted(groups, key=lambda m: (sum(m), [-p for p in m])):
            coefficient = groups[powers] if form.is_polynomial else groups[powers] / divisor
            product = self.compact(coefficient) if self._rising else self.factored(coefficient)
            tail = _powers((g, p - q) for g, p, q in zip(moving, powers, shift, strict=True))
            products.append(replace(product, tail=tail))
        if self._rising and len(products) > 1 and len(form) <= 30:
            whole = (self.factored(form),)
            if size(whole) < 0.85 * size(tuple(products)):
                return whole
        return tuple(products)


def _times(first: Product, second: Product) -> Product:
    return Product(first.number * second.number, first.factors + second.factors, second.tail)
