"""The coefficients of D̃k as numbers, from the matrix of the generator on monomials.

That matrix is linear in a few combinations of the parameters, such as κθ, κ and s² for the CIR
model. These are the unknowns here: they pass smoothly through zero where θ or s would not.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.structure import Monomial, coefficients
from itotaylor.derive.operators import L0
from itotaylor.errors import ModelError
from itotaylor.inference.recovery.measured import Place
from itotaylor.limits import require
from itotaylor.model.sde import SDE

Array = NDArray[np.float64]
_NUDGE = 1e-40  # an imaginary step gives derivatives with no cancellation


@lru_cache(maxsize=4096)
def _image(sde: SDE, m: Monomial) -> dict[Monomial, sympy.Expr]:
    form = to_form(L0(sde, math.prod(x**p for x, p in zip(sde.states, m, strict=True))))
    if not form.is_polynomial_in(sde.states):
        raise ModelError(
            "Recovery compares polynomials, so the drift and the diffusion must be polynomials "
            "in the state. Use fit on the data instead."
        )
    return {n: c.as_expr() for n, c in coefficients(form, sde.states).items()}


def _lower(k: Monomial) -> list[Monomial]:
    return list(itertools.product(*(range(p + 1) for p in k)))


def _rows(sde: SDE, first: list[Monomial], order: int | None) -> dict[Monomial, Any]:
    """The generator on every monomial that matters; those of the last round stay empty."""
    rows: dict[Monomial, Any] = {}
    pending = first
    for _ in itertools.count() if order is None else range(order + 1):
        require("moments", len(rows) + len(pending), "The number of coupled moments")
        rows |= {m: _image(sde, m) for m in pending}
        if not (pending := sorted({n for m in pending for n in rows[m]} - set(rows))):
            break
    return rows | {m: {} for m in pending}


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


def _priority(place: Place) -> tuple[Any, ...]:
    """Low k first. Then the constant, then from the top down: those two never fold back."""
    k, m = place
    return sum(k), k, any(m), -sum(m), m


class Forward:
    """The map from the `unknowns` to the coefficients at `places`, in natural units.

    At τ = 0 it is affine, with the exact matrix `slope`.
    """

    def __init__(
        self,
        sde: SDE,
        bound: Mapping[sympy.Symbol, sympy.Expr],
        ks: Sequence[Monomial],
        given: Sequence[Place],
        sizes: Sequence[float],
        order: int | None,
    ) -> None:
        first = sorted({n for k in ks for n in _lower(k)})
        rows = _rows(sde, first, order)
        index = {m: i for i, m in enumerate(rows)}
        cells = [(m, n) for m in rows for n in rows[m]] or [(first[0], first[0])]
        self.unknowns, table = _linear(
            [rows[m].get(n, sympy.S.Zero).xreplace(bound) for m, n in cells]
        )

        # (X - x)^k is a sum of x^(k-n) X^n, and the mean of X^n is a sum of x^m.
        weights: dict[Place, dict[tuple[Monomial, Monomial], sympy.Expr]] = {p: {} for p in given}
        for k in ks:
            reach = [sum(k), *(sum(m) for j, m in given if j == k)]
            reach += [sum(k) - sum(n) + sum(m) for n in _lower(k) for m in rows[n]]
            for n, m in itertools.product(_lower(k), rows):
                rest = [a - b for a, b in zip(k, n, strict=True)]
                powers = tuple(a + b for a, b in zip(rest, m, strict=True))
                # A cut series of a nonlinear model has powers above any that were measured.
                if order is None or sum(powers) <= max(reach):
                    divisor = math.prod(map(math.factorial, (*rest, *n)))
                    weight = sympy.Rational((-1) ** sum(rest), divisor)
                    weights.setdefault((k, powers), {})[n, m] = weight
        self.places = sorted(weights, key=_priority)
        at_zero = sympy.Matrix([[weights[p].get(c, 0) for c in cells] for p in self.places])
        self.slope = at_zero * table[:, 1:]

        def unit(above: Monomial, below: Monomial) -> float:
            logs = (math.log(s) * (a - b) for s, a, b in zip(sizes, above, below, strict=True))
            return math.exp(sum(logs))

        self.order, self._first = order, len(first)
        self.units = np.array([unit(k, m) for k, m in self.places])
        self._weights = np.zeros((len(self.places), len(first), len(rows)))
        for i, place in enumerate(self.places):
            for (n, m), weight in weights[place].items():
                self._weights[i, index[n], index[m]] = weight
        self._parts = np.zeros((table.cols, len(rows), len(rows)))
        for (m, n), row in zip(cells, table.tolist(), strict=True):
            self._parts[:, index[m], index[n]] = np.array(row, dtype=float) * unit(n, m)
        self._reach = np.abs(self._parts[1:]).max(axis=(1, 2))

    def __call__(self, u: Array, tau: float) -> tuple[Array, Array]:
        """The coefficients, and their derivatives by the unknowns."""
        matrix = self._parts[0] + np.tensordot(u, self._parts[1:], 1)
        steps = _NUDGE * (np.abs(matrix).max() or 1) / self._reach
        nudged = [matrix + 1j * h * part for h, part in zip(steps, self._parts[1:], strict=True)]
        with np.errstate(all="ignore"):
            change = self._change(np.array([matrix, *nudged]), tau)
            values = np.einsum("pij,bij->pb", self._weights, change)
            return values[:, 0].real, values[:, 1:].imag / steps

    def _change(self, matrices: Any, tau: float) -> Any:
        """The first rows of (exp(τG) - 1)/τ, or of its cut series."""
        exact = self.order is None
        norm = tau * np.abs(matrices[0]).sum(axis=1).max()
        halvings = max(math.frexp(norm)[1] + 2, 0) if exact else 0
        h = math.ldexp(tau, -halvings)
        total = term = matrices if exact else matrices[:, : self._first]
        for j in range(13 if self.order is None else self.order):
            term = term @ matrices * (h / (j + 2))
            total = total + term
        for _ in range(halvings):
            total, h = total + total @ total * (h / 2), 2 * h
        return total[:, : self._first]
