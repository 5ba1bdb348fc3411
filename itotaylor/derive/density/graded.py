"""Series in √τ whose coefficients are polynomials in the residuals of a step.

The coefficients of the polynomials may be of any kind: exact forms for the formula, or the nodes
of a program for generated code.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from operator import add
from typing import Any, Generic, TypeVar

import sympy

from itotaylor.algebra.structure import Monomial

T = TypeVar("T")
Rational = int | Fraction
Polynomial = dict[Monomial, T]
Graded = list[dict[Monomial, T]]  # the polynomial of each power of √τ, from 0 on


class Polynomials(Generic[T]):
    """The arithmetic of polynomials in `size` variables.

    `value` turns a formula into a coefficient. `combine` gives Σ weight × a × b for a list of such
    triples, or None if that is known to be 0.
    """

    def __init__(
        self,
        size: int,
        value: Callable[[sympy.Expr], T],
        combine: Callable[[list[tuple[Rational, T, T]]], T | None],
    ) -> None:
        self.size, self.value, self.combine = size, value, combine
        self.origin = (0,) * size
        self.one = self.constant(sympy.S.One)

    def constant(self, expr: sympy.Expr) -> Polynomial[T]:
        return {} if expr == 0 else {self.origin: self.value(expr)}

    def linear(self, factors: Iterable[sympy.Expr]) -> Polynomial[T]:
        """The sum of each variable times its factor."""
        return {self.raised(self.origin, i): self.value(c) for i, c in enumerate(factors) if c != 0}

    @staticmethod
    def raised(powers: Monomial, i: int, by: int = 1) -> Monomial:
        return (*powers[:i], powers[i] + by, *powers[i + 1 :])

    def sum(
        self, products: Iterable[tuple[Rational, Polynomial[T], Polynomial[T]]]
    ) -> Polynomial[T]:
        """Σ weight × a × b."""
        triples: dict[Monomial, list[tuple[Rational, T, T]]] = {}
        for weight, a, b in products:
            for first, x in a.items():
                for second, y in b.items():
                    triples.setdefault(tuple(map(add, first, second)), []).append((weight, x, y))
        sums = ((powers, self.combine(terms)) for powers, terms in triples.items())
        return {powers: c for powers, c in sums if c is not None}

    def derivative(self, a: Polynomial[T], i: int) -> Polynomial[T]:
        terms = ((m[i], {self.raised(m, i, -1): c}, self.one) for m, c in a.items() if m[i])
        return self.sum(terms)

    def series(
        self, products: Iterable[tuple[Rational, Graded[T], Graded[T]]], degree: int
    ) -> Graded[T]:
        """Σ weight × a × b for series, through this power of √τ."""
        listed = list(products)
        return [
            self.sum(
                (weight, a[j], b[n - j])
                for weight, a, b in listed
                for j in range(max(n + 1 - len(b), 0), min(n + 1, len(a)))
            )
            for n in range(degree + 1)
        ]

    def taylor(
        self,
        f: Any,
        increments: Sequence[tuple[sympy.Symbol, Graded[T]]],
        degree: int,
        differentiate: Callable[[Any, sympy.Symbol], Any],
        value: Callable[[Any], T],
    ) -> Graded[T]:
        """f with each variable moved by its increment, by Taylor's formula.

        `differentiate` gives None for a derivative that is 0, and `value` any other at the start.
        """
        if not increments:
            return [{self.origin: value(f)}]
        (variable, step), *others = increments
        terms: list[tuple[Rational, Graded[T], Graded[T]]] = []
        power, k = [self.one], 0
        while f is not None and any(power):
            lowest = next(n for n, part in enumerate(power) if part)
            inner = self.taylor(f, others, degree - lowest, differentiate, value)
            terms.append((Fraction(1, math.factorial(k)), power, inner))
            if (f := differentiate(f, variable) if k < degree else None) is not None:
                power, k = self.series([(1, power, step)], degree), k + 1
        return self.series(terms, degree)
