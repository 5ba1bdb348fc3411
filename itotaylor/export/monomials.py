"""A form as a table of monomials, ready for Horner's rule."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import Monomial, factor
from itotaylor.model.sde import SDE


class Monomials(NamedTuple):
    """Σ terms[m] Π_j bases[j]^m[j]. The bases that depend on the state come first."""

    bases: list[sympy.Expr]
    terms: dict[Monomial, Fraction]


def _absorb(columns: dict[sympy.Expr, Any], base: sympy.Expr, net: NDArray[np.int64]) -> None:
    """Merge x^g and 1/x into x^(g - 1), which has a value at x = 0 where their product has none."""
    for power in [key for key in columns if key.is_Pow and key.base == base]:
        counts = columns[power] = columns[power].copy()
        chosen = (net < 0) & (counts > 0)
        for m, n in sorted(set(zip(counts[chosen].tolist(), net[chosen].tolist(), strict=True))):
            rows = chosen & (counts == m) & (net == n)
            counts[rows], net[rows] = 0, 0
            merged = base ** (m * power.exp + n)
            columns[merged] = columns.get(merged, 0) + rows.astype(np.int64)


def monomials(form: Form, sde: SDE) -> Monomials:
    """Each factor of the denominator becomes a base of its own, inverted."""
    number, divisors = (1, []) if form.is_polynomial else factor(form.denominator)
    generators, exponents, numerators, scale = (form.numerator / number).terms()
    columns = {g.expr: exponents[:, i] for i, g in enumerate(generators)}
    for divisor, power in divisors:
        base = divisor.as_expr()
        net = columns.pop(base, np.zeros(len(numerators), dtype=np.int64)) - power
        _absorb(columns, base, net)
        for key, part in ((base, np.maximum(net, 0)), (1 / base, np.maximum(-net, 0))):
            columns[key] = columns.get(key, 0) + part
    used = [base for base, column in columns.items() if column.any()]
    bases = sorted(used, key=lambda base: (not base.has(*sde.variables), str(base)))
    rows = np.array([columns[base] for base in bases]).reshape(len(bases), len(numerators)).T
    terms: dict[Monomial, Fraction] = {}
    for powers, numerator in zip(map(tuple, rows.tolist()), numerators, strict=True):
        terms[powers] = terms.get(powers, 0) + Fraction(numerator, scale)
    return Monomials(bases, terms)
