"""The mean and the covariance of a step with weak noise, from the equations of central moments.

Along the mean m of each start, D1 and D2 are expanded in X − m. Itô's formula then gives ordinary
equations for m and the central moments, which are closed by dropping those above an even order K.
Order 2 is the linear noise approximation with the shift of the mean; at order K the relative error
of the covariance goes as the noise to the power K. Each pair is solved by itself, so the moments
may vary with the start as sharply as they like. The series is only asymptotic: each pair takes the
lowest order that the next one confirms.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.integrate import DOP853

from itotaylor.export.program import Program
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import numeric_program
from itotaylor.numeric.transitions.covariances import Moments, pair_errors, root_mean_square
from itotaylor.numeric.transitions.lags import Indices
from itotaylor.runtime.arrays import Array

Powers = tuple[int, ...]

_HIGHEST_ORDER, _HIGHEST_GENERAL = 10, 8  # the second where derivatives swell: for no polynomial
_MOST_STEPS = 128
_TIME_SHARE = 0.3  # of the tolerance, for the error of the time steps
_SAFETY = 2.0  # the next order is taken to remove at least half of an error
_SAMPLE = 200  # pairs, which show at little cost whether the noise is weak enough
_CACHED = 60_000  # numbers in an array that stays in the processor's cache


def _taylor_terms(
    formula: sympy.Expr, states: Sequence[sympy.Symbol], powers: list[Powers]
) -> dict[Powers, sympy.Expr]:
    """The Taylor coefficients that are not 0, for powers in the order of their degree."""
    terms = {powers[0]: formula}
    for power in powers[1:]:
        i = next(i for i, p in enumerate(power) if p)
        terms[power] = terms[_lowered(power, i)].diff(states[i]) / power[i]
    return {power: term for power, term in terms.items() if term != 0}


def _lowered(power: Powers, i: int) -> Powers:
    return tuple(p - (k == i) for k, p in enumerate(power))


class _Hierarchy:
    """The equations through one order. Row α holds E (X − m)^α, but degree 1 holds m − start."""

    @exclusive
    def __init__(self, sde: SDE, order: int) -> None:
        d = self._dimension = sde.dimension
        every = itertools.product(range(order, -1, -1), repeat=d)
        powers = sorted((p for p in every if sum(p) <= order), key=sum)
        index = {power: k for k, power in enumerate(powers)}
        self._size = len(powers)
        self._covariance = [
            [index[tuple(a + b)] for b in np.eye(d, dtype=int)] for a in np.eye(d, dtype=int)
        ]
        formulas: list[sympy.Expr] = [sympy.S.Zero] * d  # room for minus the shift of the drift
        # Each term of an equation is a number, times one of the formulas, times a moment.
        terms: list[tuple[int, float, int, int]] = []
        shifts: list[tuple[int, int, int]] = []

        def add(axes: Powers, beta: Powers, formula: int) -> None:
            for alpha in powers[d + 1 :]:
                factor, rest = len(set(axes)), alpha
                for i in axes:
                    factor, rest = factor * rest[i], _lowered(rest, i)
                moment = tuple(map(sum, zip(rest, beta, strict=True)))
                if factor and sum(moment) != 1 and moment in index:
                    terms.append((index[alpha], factor, formula, index[moment]))

        generator: dict[Powers, sympy.Expr] = {(i,): sde.drift[i] for i in range(d)}
        generator |= {(i, j): sde.diffusion[i][j] for i in range(d) for j in range(i, d)}
        for axes, coefficient in generator.items():
            for beta, term in _taylor_terms(coefficient, sde.states, powers).items():
                formulas.append(term)
                if len(axes) == 2 or any(beta):
                    add(axes, beta, len(formulas) - 1)
                if len(axes) == 1 and sum(beta) != 1:
                    terms.append((1 + axes[0], 1, len(formulas) - 1, index[beta]))
                    shifts += [(axes[0], len(formulas) - 1, index[beta])] if any(beta) else []
        for i in sorted({shift[0] for shift in shifts}):
            add((i,), powers[0], i)
        rows, factors, self._formula, self._moment = map(np.array, zip(*terms, strict=True))
        self._sum = sparse.csr_array(
            (1.0 * factors, (rows, range(len(rows)))), (self._size, len(rows))
        )
        self._shifts = shifts
        program = Program((*sde.states, *sde.parameters))
        self._function = numeric_program(program, [program.expression(f) for f in formulas])

    def _rates(self, moments: Array, starts: Array, values: Sequence[float]) -> Array:
        formulas = self._function(*(starts + moments[1 : self._dimension + 1]), *values)
        for i, formula, moment in self._shifts:
            formulas[i] -= formulas[formula] * moments[moment]
        products = formulas[self._formula]
        products *= moments[self._moment]
        return np.asarray(self._sum @ products)

    def solve(self, starts: Array, lags: Array, steps: int, values: Sequence[float]) -> Moments:
        """By equal steps of Dormand and Prince's Runge–Kutta method of order 8."""
        found = np.zeros((self._size, len(lags)))
        found[0] = 1
        width = max(_CACHED // len(self._moment), 100)
        for first in range(0, len(lags), width):
            part = slice(first, first + width)
            moments, h = found[:, part].copy(), lags[part] / steps
            slopes = np.empty((len(DOP853.B), moments.size))
            for _ in range(steps):
                for k, row in enumerate(DOP853.A):
                    stage = moments + (row[:k] @ slopes[:k]).reshape(moments.shape)
                    slopes[k] = (h * self._rates(stage, starts[:, part], values)).ravel()
                moments += (DOP853.B @ slopes).reshape(moments.shape)
            found[:, part] = moments
        return found[1 : self._dimension + 1], found[self._covariance]


_hierarchy = lru_cache(maxsize=32)(_Hierarchy)


class SmallNoise:
    """The moments from `starts` (state, pair) over `lags`. Each has its own order and steps."""

    @exclusive
    def __init__(self, sde: SDE, starts: Array, lags: Array) -> None:
        self._sde, self._starts, self._lags = sde, starts, lags
        polynomial = all(
            f.is_polynomial(*sde.states) for f in itertools.chain(sde.drift, *sde.diffusion)
        )
        self._highest = _HIGHEST_ORDER if polynomial else _HIGHEST_GENERAL
        self._orders, self._steps = np.full(len(lags), 2), np.ones(len(lags), dtype=int)

    def __call__(self, values: Sequence[float]) -> Moments:
        """The mean increments (state, pair) and the covariances (state, state, pair)."""
        return self._solve(np.arange(len(self._lags)), self._orders, self._steps, values)

    def adapt(self, values: Sequence[float], tolerance: float) -> float:
        """Choose the orders and the steps, and give the error."""
        n = len(self._lags)
        if n >= 2 * _SAMPLE:
            some = slice(None, None, n // _SAMPLE)
            sample = SmallNoise(self._sde, self._starts[:, some], self._lags[some])
            if sample.adapt(values, tolerance) > 10 * tolerance:
                return math.inf
        pairs, moments = np.arange(n), self(values)
        while pairs.size and self._steps.max() < _MOST_STEPS:
            finer = self._solve(pairs, 2, 2 * self._steps[pairs], values)
            rough = pair_errors(_select(moments, pairs), finer) > _TIME_SHARE * tolerance
            pairs = pairs[rough]
            self._steps[pairs] *= 2
            moments[0][..., pairs], moments[1][..., pairs] = _select(finer, rough)
        pairs, errors = np.arange(n), np.full(n, np.inf)
        for order in range(2, self._highest, 2):
            finer = self._solve(pairs, order + 2, self._steps[pairs], values)
            found = _SAFETY * pair_errors(moments, finer)
            better = found < errors[pairs]
            errors[pairs[better]], self._orders[pairs[better]] = found[better], order
            if root_mean_square(errors) <= tolerance:
                break
            # The best pairs stay. They may use half of what is left of the squared tolerance.
            ranked = np.argsort(found)
            room = n * tolerance**2 / 2 ** (order // 2)
            going = ranked[np.cumsum(found[ranked] ** 2) > room]
            pairs, moments = pairs[going], _select(finer, going)
        return root_mean_square(errors)

    @np.errstate(all="ignore")
    def _solve(
        self, pairs: Indices, orders: Indices | int, steps: Indices, values: Sequence[float]
    ) -> Moments:
        d = len(self._starts)
        mean, covariance = np.empty((d, len(pairs))), np.empty((d, d, len(pairs)))
        orders = np.broadcast_to(orders, pairs.shape)
        for order, count in set(zip(orders.tolist(), steps.tolist(), strict=True)):
            group = (orders == order) & (steps == count)
            # Higher moments change faster. More steps for them also check the steps of the lower.
            count = math.ceil(count * (order + 2) / 4)
            mean[:, group], covariance[..., group] = _hierarchy(self._sde, order).solve(
                self._starts[:, pairs[group]], self._lags[pairs[group]], count, values
            )
        return mean, covariance


def _select(moments: Moments, pairs: Any) -> Moments:
    return moments[0][..., pairs], moments[1][..., pairs]
