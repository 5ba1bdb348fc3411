"""A model whose moments close, as a linear recursion from one sample to the next.

The matrices come from the engine's moment equations. An exposure adds one state for each observed
one, its mean over the time for which the shutter is open.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from scipy.linalg import expm

from itotaylor.algebra.structure import Monomial
from itotaylor.derive.result import Quantity, fresh_name
from itotaylor.derive.system import moment_equations
from itotaylor.errors import ModelError, NoClosedFormError, silenced
from itotaylor.export.program import Program
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import numeric_program
from itotaylor.runtime.arrays import Array

_FEW_LAGS = 12  # each gets a matrix exponential. More are Taylor steps from fewer:
_TAYLOR_TERMS, _TAYLOR_STEP = 16, 0.5
_FASTEST = 1e9  # rates per lag


class Step(NamedTuple):
    """The next state is `transition` · state + `offset`, plus noise with a covariance.

    That is `constant`, plus `linear` and `quadratic` in the state, where these are not None. The
    last two axes of each array are the set of parameters and the lag.
    """

    transition: Array
    offset: Array
    constant: Array
    linear: Array | None = None
    quadratic: Array | None = None

    def at(self, lags: Any) -> "Step":
        """With the lags of these numbers along the last axis."""
        return Step(*(part if part is None else part[..., lags] for part in self))  # type: ignore[arg-type]

    def covariance(self, mean: Array, spread: Any = 0.0) -> Array:
        """The mean covariance of the noise, for states with this mean and covariance."""
        total = self.constant
        if self.linear is not None:
            total = total + np.einsum("ijk...,k...->ij...", self.linear, mean)
        if self.quadratic is not None:
            square = mean[:, None] * mean + spread
            total = total + np.einsum("ijkl...,kl...->ij...", self.quadratic, square)
        return total


class _Generator:
    """The matrix of the generator on the monomials that some quantities need."""

    def __init__(self, sde: SDE, quantities: Sequence[Quantity], symbols: Sequence[Any]) -> None:
        rows = moment_equations(sde, quantities).rows
        self.monomials = list(rows)
        self.place = {powers: i for i, powers in enumerate(rows)}
        self._cells = tuple(
            zip(*((self.place[m], self.place[n]) for m in rows for n in rows[m]), strict=True)
        )
        program = Program(symbols)
        entries = [program.expression(c.as_expr()) for row in rows.values() for c in row.values()]
        self._entries = numeric_program(program, entries)

    def __call__(self, *values: Any) -> Array:
        """By (set of parameters, row, column)."""
        entries = self._entries(*values)
        matrix = np.zeros((entries.shape[1], len(self.place), len(self.place)))
        matrix[:, self._cells[0], self._cells[1]] = entries.T
        return matrix


def _exponentials(matrices: Array) -> Array:
    """NaN for a matrix that is not finite, or absurdly large."""
    usable = np.abs(matrices).max(axis=(-2, -1), keepdims=True) < _FASTEST
    return np.asarray(np.where(usable, expm(np.where(usable, matrices, 0)), np.nan))


def _propagated(rows: Array, generator: Array, times: Array, columns: Any) -> Array:
    """Some columns of rows · exp(generator × time), by (row, column, set of parameters, time).

    The `times` are by set too, and rise.
    """
    if times.shape[1] <= _FEW_LAGS:
        found = (
            rows[:, None] @ _exponentials(generator[:, None] * times[..., None, None])[..., columns]
        )
        return np.asarray(found.transpose(2, 3, 0, 1))
    result = np.full((*times.shape, rows.shape[1] * len(columns)), np.nan)
    for left, matrix, lags, out in zip(rows, generator, times, result, strict=True):
        rate = np.abs(np.linalg.matrix_power(matrix, 4)).sum(axis=1).max() ** 0.25
        if not rate * lags.max() < _FASTEST:
            continue
        step = min(_TAYLOR_STEP / rate, lags.max())
        anchors, first = np.unique(np.rint(lags / step), return_index=True)
        powers = [np.eye(len(matrix))[:, columns]]
        for k in range(1, _TAYLOR_TERMS):
            powers.append(matrix @ powers[-1] * (step / k))
        lefts = left @ _exponentials(matrix * step * anchors[:, None, None])
        tables = (lefts[:, None] @ np.array(powers)).reshape(len(anchors), _TAYLOR_TERMS, -1)
        rests = np.vander(lags / step - np.rint(lags / step), _TAYLOR_TERMS, increasing=True)
        for table, run in zip(tables, map(slice, first, [*first[1:], None]), strict=True):
            out[run] = rests[run] @ table
    return np.asarray(result.reshape(*times.shape, rows.shape[1], -1).transpose(2, 3, 0, 1))


def _unit(n: int, *places: int) -> Monomial:
    return tuple(places.count(i) for i in range(n))


def integrators(sde: SDE) -> list[int]:
    """The states that only accumulate the others: no drift of another kind of state holds them."""
    found: list[int] = []
    while True:
        rest = [i for i in range(sde.dimension) if i not in found]
        if not (
            more := [i for i in rest if not any(sde.drift[j].has(sde.states[i]) for j in rest)]
        ):
            return found
        found += more


class AffineSteps:
    """For a drift that is affine in the states, and a diffusion of degree 2 at most.

    The recursion is for the states, and then the mean over an exposure of each `averaged` one.
    """

    def __init__(self, sde: SDE, averaged: tuple[int, ...]) -> None:
        n, size = sde.dimension, sde.dimension + len(averaged)
        shutter = sympy.Symbol(fresh_name(["shutter"], sde.names))
        self.sources, self.size = [*range(n), *averaged], size
        whole = sde
        if averaged:
            means = [sympy.Symbol(fresh_name([f"mean{i}"], sde.names)) for i in averaged]
            noise = [[*row, *[0] * len(means)] for row in sde.diffusion] + [[0] * size] * len(means)
            drift = [*sde.drift, *(shutter * sde.states[i] for i in averaged)]
            with silenced():
                whole = SDE(drift, noise, state=[*sde.states, *means], time=sde.time, lag=sde.lag)
        self._pairs = list(itertools.combinations_with_replacement(range(size), 2))
        quantities = [Quantity("central", _unit(size, *pair)) for pair in self._pairs]
        quantities += [Quantity("moment", observable=x) for x in whole.states]
        self._generator = generator = _Generator(whole, quantities, [*sde.parameters, shutter])
        # The unknowns are the distances of the states and the time from their means, then the
        # means.
        width, first = 2 * size + 2, size + 1
        if max(map(sum, generator.monomials)) > 2:
            raise NoClosedFormError("The diffusion is of a degree above 2.")
        wanted = [_unit(width, first + i) for i in range(size)]
        self._rows = [
            generator.place[m] for m in [*wanted, *(_unit(width, *p) for p in self._pairs)]
        ]
        self._starts = [
            (places, generator.place[m])
            for degree in range(3)
            for places in itertools.combinations_with_replacement(range(n), degree)
            if (m := _unit(width, *(first + i for i in places))) in generator.place
        ]
        self._degrees = np.array(generator.monomials).reshape(-1, 2, first).sum(axis=1)[:, :-1]
        self.is_gaussian = not sde.jumps and not any(
            f.has(*sde.states) for row in sde.diffusion for f in row
        )

    def __call__(self, values: Array, lags: Array, exposure: Array, units: Array) -> Step:
        """For `values` by (set, parameter), rising `lags`, and the states in these `units`."""
        size, scales = self.size, np.exp(self._degrees @ np.log(units[self.sources]))
        closed, opened = (
            self._generator(*values.T, np.full(len(values), r)) * scales / scales[:, None]
            for r in (0, 1)
        )
        rows = np.broadcast_to(
            np.eye(len(scales))[self._rows], (len(values), len(self._rows), len(scales))
        )
        if size > len(units):
            # The shutter is open for the last part of the lag, and the mean gathers at 1/exposure.
            rows = rows @ _exponentials(closed * exposure[:, None, None] + opened - closed)
        columns = [column for _, column in self._starts]
        found = _propagated(rows, closed, lags - exposure[:, None], columns)
        means, shape = found[:size], found.shape[2:]
        covariances = np.zeros((size, size, *found.shape[1:]))
        for (i, j), row in zip(self._pairs, found[size:], strict=True):
            covariances[i, j] = covariances[j, i] = row
        transition = np.zeros((size, size, *shape))
        parts = {
            d: np.zeros((size,) * (2 + d) + shape)
            for d in {len(p) for p, _ in self._starts}
            if d and not self.is_gaussian
        }
        for column, (places, _) in enumerate(self._starts):
            if len(places) == 1:
                transition[:, places[0]] = means[:, column]
            if len(places) in parts:
                np.moveaxis(parts[len(places)], (0, 1), (-4, -3))[places] = covariances[
                    :, :, column
                ]
        return Step(transition, means[:, 0], covariances[:, :, 0], parts.get(1), parts.get(2))


class PolynomialSteps:
    """For any stationary model whose moments close, after Kallsen and Richert's polynomial filter.

    The recursion is for the `features`, which are monomials of the states, and for those that their
    means depend on. The covariance of its noise is the mean one. A state that nothing depends on is
    among the `increments`: it starts from 0 at each step.
    """

    def __init__(self, sde: SDE, features: tuple[Monomial, ...]) -> None:
        def means(monomials: Any) -> list[Quantity]:
            products = (math.prod(map(pow, sde.states, m)) for m in monomials if any(m))
            return [Quantity("moment", observable=f) for f in products]

        formulas = [*sde.drift, *itertools.chain(*sde.diffusion)]
        self.increments = [
            i for i, x in enumerate(sde.states) if not any(f.has(x) for f in formulas)
        ]
        closure = [m[:-1] for m in moment_equations(sde, means(features)).rows if any(m)]
        basis = np.array(
            [*features, *(m for m in closure if m not in features), (0,) * sde.dimension]
        )
        products = basis[:, None] + basis
        generator = _Generator(
            sde,
            means(set(map(tuple, products.reshape(-1, sde.dimension).tolist()))),
            sde.parameters,
        )
        self._generator, self._degrees = generator, np.array(generator.monomials)[:, :-1]
        self._products = np.array(
            [[generator.place[(*m, 0)] for m in row] for row in products.tolist()]
        )
        self._starts = np.flatnonzero(~self._degrees[:, self.increments].any(axis=1))
        self.size = len(basis) - 1

    def __call__(self, values: Array, lags: Array, units: Array) -> tuple[Step, Array, Array]:
        """The step, and the stationary mean and covariance. All is NaN where these do not exist."""
        scales = np.exp(self._degrees @ np.log(units))
        generator = self._generator(*values.T) * scales / scales[:, None]
        one, own = self._products[-1, -1], self._products[-1]
        moving = self._starts[self._starts != one]
        block = np.nan_to_num(generator[:, moving][:, :, moving], posinf=0, neginf=0)
        stable = (np.linalg.eigvals(block).real < 0).all(axis=1)
        block[~stable] = np.eye(len(moving))
        moments = np.zeros(generator.shape[:2])
        moments[:, moving] = -np.linalg.solve(block, generator[:, moving, one, None])[..., 0]
        moments[:, one], moments[~stable] = 1, np.nan
        rows = np.broadcast_to(np.eye(len(scales)), generator.shape)
        later = np.zeros((len(scales), len(scales), len(values), len(lags)))
        later[:, self._starts] = _propagated(
            rows, generator, np.tile(lags, (len(values), 1)), self._starts
        )
        means, squares = later[own][:, own], moments.T[self._products]
        covariance = np.einsum("ijkml,mk->ijml", later[self._products], moments)
        covariance -= np.einsum("iaml,abm,jbml->ijml", means, squares, means)
        mean = squares[-1, :-1]
        step = Step(means[:-1, :-1], means[:-1, -1], covariance[:-1, :-1])
        return step, mean, squares[:-1, :-1] - mean[:, None] * mean


@lru_cache(maxsize=64)
@exclusive
def affine_steps(sde: SDE, averaged: tuple[int, ...] = ()) -> AffineSteps | None:
    """None if the model is not of that kind."""
    try:
        return AffineSteps(sde, averaged)
    except (NoClosedFormError, ModelError):  # as for a kink
        return None


@lru_cache(maxsize=64)
@exclusive
def polynomial_steps(sde: SDE, features: tuple[Monomial, ...]) -> PolynomialSteps | None:
    """None if the moments do not close."""
    try:
        return PolynomialSteps(sde, features)
    except (NoClosedFormError, ModelError):  # as for a kink
        return None
