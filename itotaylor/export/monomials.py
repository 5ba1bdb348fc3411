"""A sum of forms times powers of the lag, as one table of monomials with double coefficients."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.form import Form, Terms
from itotaylor.algebra.structure import factor
from itotaylor.export.program import Node, Program, horner, to_double
from itotaylor.model.sde import SDE

_SMALLEST, _LARGEST = 1e-290, 1e290


class Monomials(NamedTuple):
    """Σ_i coefficients[i] × 2^doublings[i] × Π_j bases[j]^powers[i, j].

    The lag comes first among the bases, then whatever depends on the state. `doublings` is zero
    except for coefficients beyond the range of doubles.
    """

    bases: list[sympy.Expr]
    powers: NDArray[np.int64]
    coefficients: list[float]
    doublings: NDArray[np.int64]

    def rows(self) -> tuple[int, NDArray[np.int64]]:
        """The least of the doublings, and for each term its doublings above that and its powers."""
        lowest = int(self.doublings.min())
        return lowest, np.column_stack([self.doublings - lowest, self.powers])


def _doubles(terms: Terms) -> tuple[list[float], NDArray[np.int64]]:
    numerators, scale = terms.numerators, terms.scale
    try:
        values = [numerator / scale for numerator in numerators]
        sizes = np.abs(values)
        if np.all((sizes > _SMALLEST) & (sizes < _LARGEST)):
            return values, np.zeros(len(values), dtype=np.int64)
    except OverflowError:
        pass
    shifts = [numerator.bit_length() - scale.bit_length() for numerator in numerators]
    pairs = zip(numerators, shifts, strict=True)
    values = [(n << max(-s, 0)) / (scale << max(s, 0)) for n, s in pairs]
    return values, np.array(shifts, dtype=np.int64)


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


def monomials(forms: Sequence[Form], sde: SDE) -> Monomials:
    """Σ_n forms[n] τ^n. Each factor of a denominator becomes a base of its own, inverted."""
    blocks, doublings = [], []
    coefficients: list[float] = []
    for n, form in enumerate(forms):
        number, divisors = (1, []) if form.is_polynomial else factor(form.denominator)
        terms = form.terms() if number == 1 else (form.numerator / number).terms()
        count = len(terms.numerators)
        columns = {g.expr: terms.exponents[:, i] for i, g in enumerate(terms.generators)}
        columns[sde.lag] = np.full(count, n)
        for divisor, power in divisors:
            base = divisor.as_expr()
            net = columns.pop(base, np.zeros(count, dtype=np.int64)) - power
            _absorb(columns, base, net)
            for key, part in ((base, np.maximum(net, 0)), (1 / base, np.maximum(-net, 0))):
                columns[key] = columns.get(key, 0) + part
        values, shifts = _doubles(terms)
        blocks.append((len(coefficients), count, columns))
        coefficients += values
        doublings.append(shifts)
    found = dict.fromkeys(b for _, _, columns in blocks for b in columns if columns[b].any())
    bases = sorted(found, key=lambda b: (b != sde.lag, not b.has(*sde.variables), str(b)))
    powers = np.zeros((len(coefficients), len(bases)), dtype=np.int64)
    for start, count, columns in blocks:
        for j, base in enumerate(bases):
            powers[start : start + count, j] = columns.get(base, 0)
    return Monomials(bases, powers, coefficients, np.concatenate(doublings))


def nested(program: Program, table: Monomials) -> Node:
    """The sum in Horner form."""
    rows = zip(table.powers.tolist(), table.coefficients, table.doublings.tolist(), strict=True)
    terms: dict[tuple[int, ...], float] = {}
    for powers, c, doublings in rows:
        value = to_double(Fraction(c) * Fraction(2) ** doublings) if doublings else c
        terms[tuple(powers)] = terms.get(tuple(powers), 0.0) + value
    return horner(program, terms, [program.expression(base) for base in table.bases])
