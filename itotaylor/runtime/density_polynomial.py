"""The quick way to a log density at many points, where its terms are plainly small.

The terms are one polynomial in the squares of the standardised residuals and in a few atoms.
Atoms that are the same at every point go into its coefficients once. A majorant, the same
polynomial with every sign dropped, bounds both the rounding and the error of the expansion.
"""

import math
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.arithmetic import RelativeArithmetic
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.formulas import plain_values
from itotaylor.runtime.points import Points
from itotaylor.runtime.tape import Tape, run_tape

_DENSITY_CHUNK = 12_000  # points, so that the arrays stay in the cache
_MODERATE_EXPONENT = 10  # an atom within this many octaves of 1 needs no unit
_USUAL_SQUARE = 4.0  # of a step, in standard deviations
_RELATIVE = RelativeArithmetic()


class DensityPolynomial(NamedTuple):
    """`tape` gives the variance of the residual of each of the `states`, and then the atoms.

    The first atoms are the residuals themselves. Each row of `powers` is a term: its order in √τ,
    then the powers of the squares and of the atoms. The last two of the `orders` are omitted from
    the sum. `error` gives its estimate from 1 + Σ squares, and the size of each order over that.
    """

    states: int
    orders: int
    tape: Tape
    powers: tuple[tuple[int, ...], ...]
    coefficients: tuple[float, ...]
    error: Tape


class _Arrangement(NamedTuple):
    """Each term's monomial of the atoms that vary, and its monomial of the squares.

    A monomial of the first kind is an earlier one times one atom, which `steps` name.
    """

    table: Any
    steps: list[tuple[int, int]]
    columns: Any
    monomials: list[list[int]]
    rows: Any


@lru_cache(maxsize=32)
def _arranged(
    powers: tuple[tuple[int, ...], ...], states: int, last: int, moving: tuple[int, ...]
) -> _Arrangement:
    table, steps, places = np.array(powers), [], {(0,) * len(moving): 0}

    def place(monomial: tuple[int, ...]) -> int:
        if monomial not in places:
            lower = {
                i: (*monomial[:i], p - 1, *monomial[i + 1 :]) for i, p in enumerate(monomial) if p
            }
            atom = max(lower, key=lambda i: (lower[i] in places, monomial[i]))
            steps.append((place(lower[atom]), atom))
            places[monomial] = len(steps)
        return places[monomial]

    wanted = list(map(tuple, table[:, 1 + states :][:, moving].tolist()))
    for monomial in sorted(set(wanted), key=sum):
        place(monomial)
    monomials, rows = np.unique(
        table[table[:, 0] <= last, 1 : 1 + states], axis=0, return_inverse=True
    )
    return _Arrangement(
        table, steps, np.array(list(map(place, wanted))), monomials.tolist(), rows.ravel()
    )


class _Folded:
    """The polynomial in what varies, with each such atom in units of a power of 2."""

    def __init__(self, polynomial: DensityPolynomial, atoms: list[Any], count: int) -> None:
        states, orders = polynomial.states, polynomial.orders
        self._moving = [i for i, atom in enumerate(atoms) if np.ndim(atom)]
        table, self._steps, columns, self._monomials, rows = _arranged(
            polynomial.powers, states, orders - 2, tuple(self._moving)
        )
        order, powers = table[:, 0], table[:, 1 + states :]
        # Mantissas and exponents go apart, so that no choice of units can overflow.
        mantissas, exponents = np.frexp([np.ravel(atom)[0] for atom in atoms])
        mantissas[self._moving] = 1
        exponents[self._moving] *= abs(exponents[self._moving]) > _MODERATE_EXPONENT
        self._scales = np.ldexp(1.0, -exponents[self._moving])
        terms = np.ldexp(
            polynomial.coefficients * (mantissas**powers).prod(axis=1), powers @ exponents
        )
        size, kept = len(self._steps) + 1, order <= orders - 2
        self._matrix = np.zeros((len(self._monomials), columns[kept].max(initial=0) + 1))
        np.add.at(self._matrix, (rows, columns[kept]), terms[kept])
        self._basis, self._sums = np.empty((size, count)), np.empty((len(self._matrix), count))
        self._basis[0] = 1
        # By order and then for the rounding; by degree past the first; by monomial.
        degree = table[:, 1 : 1 + states].sum(axis=1)
        beyond, roundings = np.maximum(degree - 1, 0), 4 + 2 * (degree + powers.sum(axis=1))
        self._majorants = np.zeros((orders + 1, beyond.max() + 1, size))
        np.add.at(self._majorants, (order - 1, beyond, columns), abs(terms))
        np.add.at(self._majorants, (orders, beyond, columns), abs(terms) * roundings * kept)

    def at(self, atoms: list[Any], squares: list[Any], count: int) -> tuple[Any, Array]:
        """The sum, and the monomials of the atoms. The next call overwrites both."""
        basis, sums = self._basis[:, :count], self._sums[:, :count]
        factors = [
            atoms[i] if s == 1 else atoms[i] * s
            for i, s in zip(self._moving, self._scales, strict=True)
        ]
        for row, (earlier, atom) in zip(basis[1:], self._steps, strict=True):
            np.multiply(basis[earlier], factors[atom], out=row)
        np.matmul(self._matrix, basis[: self._matrix.shape[1]], out=sums)
        return _nested_sum(self._monomials, sums, squares) if len(sums) else 0.0, basis

    def bounds(self, sizes: Array, spread: Any) -> Array:
        """On each order and on the rounding, over `spread`, which is 1 + Σ squares."""
        by_degree = self._majorants @ sizes
        total = by_degree[:, -1]
        for degree in range(by_degree.shape[1] - 2, -1, -1):
            total = total * spread + by_degree[:, degree]
        return np.asarray(total)


def _nested_sum(powers: list[list[int]], coefficients: Any, variables: list[Any]) -> Any:
    """Horner's rule, for distinct powers in rising order. It overwrites the coefficients."""
    if not variables:
        return coefficients[0]
    firsts, total = [row[0] for row in powers], None
    for power in range(firsts[-1], -1, -1):
        if total is not None:
            total *= variables[0]
        if power in firsts:
            run = slice(start := firsts.index(power), start + firsts.count(power))
            inner = _nested_sum([row[1:] for row in powers[run]], coefficients[run], variables[1:])
            total = inner if total is None else np.add(total, inner, out=total)
    return total


def polynomial_values(
    polynomial: DensityPolynomial, points: Points, accuracy: float, error: float, excess: float
) -> Array:
    """The log density, or NaN where it may be past one of three limits.

    These are on its rounding, on the error of the expansion, and on its height above the peak.
    """
    values, states = np.empty(points.count), polynomial.states
    folded: Any = None

    def evaluate(part: Any) -> list[Any]:
        """Write the values at these points, and give what `is_sure` needs."""
        nonlocal folded
        with np.errstate(under="raise"):  # the relative errors know nothing of underflow
            inputs = [_RELATIVE.numbers(column) for column in points.at(part)]
            outputs, blurs = zip(*run_tape(polynomial.tape, _RELATIVE, inputs), strict=True)
        spreads, atoms, count = outputs[:states], list(outputs[states:]), len(values[part])
        squares = [y / v * y for v, y in zip(spreads, atoms, strict=False)]
        folded = folded or _Folded(polynomial, atoms, count)
        total, basis = folded.at(atoms, squares, count)
        square = reduce(np.add, squares)
        height = total - 0.5 * square
        logarithm = reduce(np.add, map(np.log, spreads))
        logarithm += states * math.log(2 * math.pi)
        values[part] = height - 0.5 * logarithm
        # Near 0 a residual has no relative accuracy, so its error counts through its square.
        shifts = (a * b for a, b in zip(squares, blurs[states:], strict=False))
        return [basis, square, height, *shifts, *blurs[:states], *blurs[2 * states :]]

    def is_sure(sizes: Array, others: Any, allowed: Any) -> Any:
        square, height, *blurs = others
        *orders, rounding = folded.bounds(sizes, spread := 1 + square)
        shifted = 2 * sum(blurs[:states])
        relative = reduce(np.maximum, [shifted / spread, *blurs[states:]]) + _RELATIVE.unit
        rounded = shifted + (rounding + 2) * spread * relative
        small = plain_values(polynomial.error, spread, orders) <= error
        return small & (rounded <= allowed) & (height <= excess)

    # One bound for a whole chunk is far cheaper. Where it is too rough, it mostly holds for all but
    # the long steps.
    parts, sizes, largest, long = [], [], [], np.zeros(points.count, dtype=bool)
    with _RELATIVE.active():
        for start in range(0, points.count, _DENSITY_CHUNK):
            try:
                basis, *others = evaluate(part := slice(start, start + _DENSITY_CHUNK))
            except FloatingPointError:
                values[part] = np.nan
                continue
            parts.append(part)
            # A maximum and a minimum are quicker than absolute values.
            sizes.append(np.maximum(basis.max(axis=1), -basis.min(axis=1)))
            largest.append([a.max() if type(a) is np.ndarray else a for a in others])
            long[part] = others[0] > _USUAL_SQUARE
        if not parts:
            return values
        whole = np.array(largest).T
        usual = np.array([np.minimum(whole[0], _USUAL_SQUARE), *whole[1:]])
        verdicts = is_sure(np.tile(np.array(sizes).T, 2), np.hstack([whole, usual]), accuracy)
        for part, sure, mostly in zip(parts, *verdicts.reshape(2, -1), strict=True):
            if not sure and len(chosen := part.start + np.flatnonzero(long[part] | ~mostly)):
                basis, *others = evaluate(chosen)
                sure = is_sure(abs(basis), others, accuracy * (1 + abs(values[chosen])))
                values[chosen[~sure]] = np.nan
    return values
