"""Conditional moments as polynomials in the state, with exact derivatives in the parameters.

The matrix of the generator is linear in a few combinations of the parameters, such as κθ, κ and s²
for the CIR model. These are the unknowns here: they pass smoothly through zero where θ or s would
not. This is the quick and smooth form that a search needs, and it makes no error estimate.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from itotaylor.algebra.structure import Monomial, coefficients
from itotaylor.derive.result import Quantity
from itotaylor.derive.system import moment_equations
from itotaylor.model.sde import SDE
from itotaylor.runtime.arrays import Array

# The coefficient of x^m in a quantity stands at (quantity, m).
Term = tuple[Quantity, Monomial]

_NUDGE = 1e-40  # an imaginary step gives derivatives with no cancellation (Squire and Trapp, 1998)
_TAYLOR_TERMS = 13  # enough for a matrix of norm 1/4


def _linear(entries: list[sympy.Expr]) -> tuple[list[sympy.Expr], sympy.Matrix]:
    """The fewest unknowns u such that entries = matrix · (1, u)."""
    split: list[dict[sympy.Expr, sympy.Expr]] = []
    for entry in entries:
        split.append({})
        for part in sympy.Add.make_args(sympy.expand(entry)):
            number, term = (part, sympy.S.One) if part.is_number else part.as_coeff_Mul()
            split[-1][term] = split[-1].get(term, 0) + number
    terms = sorted({t for parts in split for t in parts} - {1}, key=sympy.default_sort_key)
    table = sympy.Matrix(len(split), len(terms), lambda i, j: split[i].get(terms[j], 0))
    reduced, pivots = table.rref()
    unknowns = [reduced.row(i).dot(terms) for i in range(len(pivots))]
    constants = sympy.Matrix([parts.get(sympy.S.One, 0) for parts in split])
    return unknowns, constants.row_join(table[:, list(pivots)])


class MomentPolynomials:
    """D̃k, and central moments over τ, of a model without explicit time.

    They are exact if the moments close, or with an `order` the series cut there. The parameters in
    `bound` are replaced by their formulas. Each state counts in units of its entry in `sizes`.
    """

    def __init__(
        self,
        sde: SDE,
        quantities: Sequence[Quantity],
        order: int | None = None,
        bound: Mapping[sympy.Symbol, sympy.Expr] | None = None,
        sizes: Sequence[float] | None = None,
    ) -> None:
        steps = None if order is None else order + 1
        rows, weights, start = moment_equations(sde, quantities, steps=steps)
        self.order, self._logs = order, np.log(sizes or [1.0] * sde.dimension)
        index = {m: i for i, m in enumerate(rows)}
        # The powers of the states, whether they stand for means or for distances from them.
        degrees = {m: np.reshape(m, (-1, len(sde.variables))).sum(axis=0)[:-1] for m in rows}
        cells = [(m, n) for m in rows for n in rows[m]]
        entries = [rows[m][n].as_expr().xreplace(bound or {}) for m, n in cells]
        self.unknowns, self._table = _linear(entries)
        self._cells = {(index[m], index[n]): i for i, (m, n) in enumerate(cells)}
        self._parts = np.zeros((self._table.cols, len(rows), len(rows)))
        for (m, n), row in zip(cells, self._table.tolist(), strict=True):
            unit = self.unit(degrees[n], degrees[m])
            self._parts[:, index[m], index[n]] = np.array(row, dtype=float) * unit
        self._reach = np.abs(self._parts[1:]).max(axis=(1, 2))
        self._first = 1 + max(index[m] for row in weights for m in row)
        # A quantity is a sum of weights times means, and each mean a sum of powers of the start.
        started = [m for m in rows if all(s or not p for s, p in zip(start, m, strict=True))]
        self._summands: dict[Term, dict[tuple[int, int], Fraction]] = {}
        for quantity, row in zip(quantities, weights, strict=True):
            divisor = quantity.factorial if quantity.kind == "km" else 1
            for m, weight in row.items():
                parts = coefficients(weight / divisor, sde.states).items()
                for (own, c), n in itertools.product(parts, started):
                    term = quantity, tuple((degrees[n] + own).tolist())
                    summands = self._summands.setdefault(term, {})
                    summands[index[m], index[n]] = c.as_fraction() or Fraction()
        self.terms = list(self._summands)

    def select(self, terms: Sequence[Term]) -> None:
        """Choose the coefficients to give, and their order. This comes before any values."""
        self.terms = list(terms)
        self._weights = np.zeros((len(terms), self._first, self._parts.shape[1]))
        for row, term in zip(self._weights, terms, strict=True):
            for cell, weight in self._summands.get(term, {}).items():
                row[cell] = weight

    def unit(self, above: Any, below: Any) -> float:
        """The size of x^above / x^below."""
        return math.exp(self._logs @ np.subtract(above, below))

    def acts_at_once(self, term: Term) -> bool:
        """Whether the generator itself reaches this coefficient, without its powers."""
        return any(cell in self._cells for cell in self._summands.get(term, ()))

    def slope_at_zero(self) -> sympy.Matrix:
        """The exact derivatives of the coefficients at τ = 0, where they are affine."""
        weights = sympy.zeros(len(self.terms), len(self._cells))
        for i, term in enumerate(self.terms):
            for cell, weight in self._summands.get(term, {}).items():
                if cell in self._cells:
                    weights[i, self._cells[cell]] = sympy.Rational(weight)
        return weights * self._table[:, 1:]

    def values(self, u: Array, tau: float) -> Array:
        """The coefficients, for these values of the unknowns."""
        return np.asarray(self._coefficients(self._matrix(u)[None], tau)[:, 0])

    def with_slopes(self, u: Array, tau: float) -> tuple[Array, Array]:
        """The coefficients, and their derivatives by (coefficient, unknown)."""
        matrix = self._matrix(u)
        steps = _NUDGE * (np.abs(matrix).max() or 1) / self._reach
        nudged = [matrix + 1j * h * part for h, part in zip(steps, self._parts[1:], strict=True)]
        values = self._coefficients(np.array([matrix, *nudged]), tau)
        return values[:, 0].real, values[:, 1:].imag / steps

    def _matrix(self, u: Array) -> Array:
        return np.asarray(self._parts[0] + np.einsum("i,ijk->jk", u, self._parts[1:]))

    def _coefficients(self, matrices: Any, tau: float) -> Any:
        """From (exp(τG) - 1)/τ, by a Taylor step and repeated doubling, or from its cut series."""
        exact = self.order is None
        with np.errstate(all="ignore"):
            norm = tau * np.abs(matrices[0]).sum(axis=1).max()
            halvings = max(math.frexp(norm)[1] + 2, 0) if exact else 0
            h = math.ldexp(tau, -halvings)
            total = term = matrices if exact else matrices[:, : self._first]
            for j in range(_TAYLOR_TERMS if self.order is None else self.order):
                term = term @ matrices * (h / (j + 2))
                total = total + term
            for _ in range(halvings):
                total, h = total + total @ total * (h / 2), 2 * h
            return np.einsum("pij,bij->pb", self._weights, total[:, : self._first])
