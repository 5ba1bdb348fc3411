"""The algebra of multiple Itô and Stratonovich integrals over an interval of length τ."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any

import sympy

from itotaylor.algebra.indices import MultiIndex, as_index, weight
from itotaylor.algebra.wick import Expectations
from itotaylor.errors import InputError, quoted
from itotaylor.limits import require, whole_number


class IntegralPolynomial:
    """A polynomial in multiple integrals, reduced to a linear combination of single ones.

    It holds integrals of one kind. Where both kinds meet, the result is in Itô integrals.
    """

    def __init__(self, terms: Iterable[tuple[MultiIndex, Any]], stratonovich: bool = False) -> None:
        sums: dict[MultiIndex, Any] = {}
        for index, coefficient in terms:
            sums[index] = sums.get(index, sympy.S.Zero) + coefficient
        ordered = sorted(sums, key=lambda index: (weight(index), -len(index), index))
        expanded = ((index, sympy.expand(sums[index])) for index in ordered)
        self._terms = {index: c for index, c in expanded if c != 0}
        self._stratonovich = stratonovich

    @property
    def terms(self) -> Mapping[MultiIndex, sympy.Expr]:
        """The coefficient of each multi-index; () stands for 1."""
        return MappingProxyType(self._terms)

    def to_ito(self) -> IntegralPolynomial:
        """The same in Itô integrals.

        >>> StratonovichIntegral(1, 1).to_ito()
        I(1,1) + 1/2*I(0)
        """
        return self._converted(stratonovich=False)

    def to_stratonovich(self) -> IntegralPolynomial:
        """The same in Stratonovich integrals."""
        return self._converted(stratonovich=True)

    def _converted(self, stratonovich: bool) -> IntegralPolynomial:
        if stratonovich == self._stratonovich:
            return self
        half = sympy.Rational(-1 if stratonovich else 1, 2)
        terms = (
            (merged, c * half ** (len(index) - len(merged)))
            for index, c in self._terms.items()
            for merged in _contractions(index)
        )
        return IntegralPolynomial(terms, stratonovich)

    def _pair(self, other: Any) -> tuple[IntegralPolynomial, IntegralPolynomial]:
        if not isinstance(other, IntegralPolynomial):
            return self, IntegralPolynomial([((), _scalar(other))], self._stratonovich)
        if self._stratonovich == other._stratonovich:
            return self, other
        return self.to_ito(), other.to_ito()

    def __add__(self, other: Any) -> IntegralPolynomial:
        a, b = self._pair(other)
        return IntegralPolynomial([*a._terms.items(), *b._terms.items()], a._stratonovich)

    def __mul__(self, other: Any) -> IntegralPolynomial:
        a, b = self._pair(other)
        require("products", len(a._terms) * len(b._terms), "The number of products of integrals")
        terms = (
            (index, count * c * d)
            for first, c in a._terms.items()
            for second, d in b._terms.items()
            for index, count in _product(first, second, a._stratonovich).items()
        )
        return IntegralPolynomial(terms, a._stratonovich)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> IntegralPolynomial:
        return self * -1

    def __sub__(self, other: Any) -> IntegralPolynomial:
        return self + -self._pair(other)[1]

    def __rsub__(self, other: Any) -> IntegralPolynomial:
        return -self + self._pair(other)[1]

    def __truediv__(self, other: Any) -> IntegralPolynomial:
        if _scalar(other) == 0:
            raise InputError("A polynomial in integrals cannot be divided by zero.")
        return self.__mul__(1 / _scalar(other))

    def __pow__(self, power: int) -> IntegralPolynomial:
        power = whole_number(power, "The power of an integral")
        heaviest = max(map(weight, self._terms), default=0)
        require("weight", power * max(heaviest, 1), "The total weight of the product")
        return math.prod([self] * power, start=self * 0 + 1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, IntegralPolynomial | numbers.Rational | sympy.Expr):
            return NotImplemented
        a, b = self._pair(other)
        return a._terms == b._terms

    def __hash__(self) -> int:
        terms = self.to_ito()._terms
        return hash(terms.get((), 0) if set(terms) <= {()} else frozenset(terms.items()))

    def _written(self, scalar: Any, integral: str, times: str) -> str:
        text = ""
        for index, coefficient in self._terms.items():
            negative = coefficient.could_extract_minus_sign() and not coefficient.is_Add
            size = -coefficient if negative else coefficient
            parts = [f"({scalar(size)})" if size.is_Add else scalar(size)]
            if index:
                name = ("J" if self._stratonovich else "I") + integral % ",".join(map(str, index))
                parts = [name] if size == 1 else [*parts, name]
            text += (" - " if negative else " + ") + times.join(parts)
        return ("-" if text.startswith(" -") else "") + text[3:] or "0"

    def __repr__(self) -> str:
        return self._written(str, "(%s)", "*")

    def latex(self) -> str:
        return self._written(sympy.latex, "_{(%s)}", r"\,")

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"


def _entries(arguments: tuple[Any, ...]) -> MultiIndex:
    packed = len(arguments) == 1 and isinstance(arguments[0], tuple | list)
    return as_index(arguments[0] if packed else arguments)


class ItoIntegral(IntegralPolynomial):
    """I_α, with 0 for dt, j for dW^j, and the outermost integral last.

    >>> ItoIntegral(1) * ItoIntegral(1)
    2*I(1,1) + I(0)
    """

    def __init__(self, *index: Any) -> None:
        super().__init__([(_entries(index), 1)])


class StratonovichIntegral(IntegralPolynomial):
    """J_α, with the indices of `ItoIntegral`.

    >>> StratonovichIntegral(1) ** 2
    2*J(1,1)
    """

    def __init__(self, *index: Any) -> None:
        super().__init__([(_entries(index), 1)], stratonovich=True)


def _scalar(value: Any) -> sympy.Expr:
    if isinstance(value, numbers.Rational):
        return sympy.Rational(int(value.numerator), int(value.denominator))
    if isinstance(value, float) and math.isfinite(value):
        return sympy.Rational(repr(float(value)))
    if isinstance(value, sympy.Expr):
        return value.xreplace({f: sympy.Rational(str(f)) for f in value.atoms(sympy.Float)})
    raise InputError(f"Expected an integral, a number or a SymPy expression; got {quoted(value)}.")


def _product(first: MultiIndex, second: MultiIndex, stratonovich: bool) -> Counter[MultiIndex]:
    """The shuffles of two multi-indices, and for Itô the terms from dW^j dW^j = dt."""
    above = [Counter({second[:j]: 1}) for j in range(len(second) + 1)]
    for i, a in enumerate(first, 1):
        row = [Counter({first[:i]: 1})]
        for j, b in enumerate(second, 1):
            sources = [(above[j], a), (row[j - 1], b)]
            if a == b != 0 and not stratonovich:
                sources.append((above[j - 1], 0))
            cell: Counter[MultiIndex] = Counter()
            for source, last in sources:
                cell.update({(*index, last): count for index, count in source.items()})
            require("indices", len(cell), "The number of integrals in the product")
            row.append(cell)
        above = row
    return above[-1]


def _contractions(index: MultiIndex) -> list[MultiIndex]:
    """Every way to replace neighbouring pairs of equal noises by a 0."""
    shorter: list[MultiIndex] = []
    current: list[MultiIndex] = [()]
    for i, entry in enumerate(index):
        longer = [(*start, entry) for start in current]
        if i and entry == index[i - 1] != 0:
            longer += [(*start, 0) for start in shorter]
        require("indices", len(longer), "The number of integrals in the conversion")
        shorter, current = current, longer
    return current


def expectation(*factors: Any, lag: str | sympy.Symbol = "tau") -> sympy.Expr:
    """E[Π factors]. Each is a multi-index of an Itô integral or a polynomial in integrals.

    >>> expectation((1, 0), (0, 1))
    tau**3/6
    """
    tau = sympy.Symbol(lag) if isinstance(lag, str) else lag
    sums = []
    for item in factors:
        polynomial = ItoIntegral(item) if isinstance(item, tuple | list) else item
        if not isinstance(polynomial, IntegralPolynomial):
            raise InputError(
                f"A factor is a multi-index such as (1, 0) or (1,), or a polynomial in "
                f"integrals; got {quoted(item)}."
            )
        sums.append(polynomial.to_ito().terms)
    # Equal products are merged as they form, so a power of a sum stays small.
    products: dict[tuple[MultiIndex, ...], Any] = {(): sympy.S.One}
    for terms in sums:
        require("products", len(products) * len(terms), "The number of products of integrals")
        merged: dict[tuple[MultiIndex, ...], Any] = {}
        for (product, c), (index, d) in itertools.product(products.items(), terms.items()):
            key = tuple(sorted((*product, index)))
            merged[key] = merged.get(key, 0) + c * d
        products = merged
    known = Expectations()
    parts = (
        c * _scalar(known.of(product)) * tau ** (sum(map(weight, product)) // 2)
        for product, c in products.items()
    )
    return sympy.expand(sympy.Add(*parts))
