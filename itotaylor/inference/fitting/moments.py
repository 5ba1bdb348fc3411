"""The conditional mean and central moments of the increment, as functions of θ and x."""

from functools import cached_property
from math import comb

import numpy as np

from itotaylor.errors import ConvergenceError, InputError
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.numeric.backward.solver import adapt
from itotaylor.numeric.moments.smooth import Curves, closed_curves, solved_curves
from itotaylor.runtime.backward.problem import Coefficient
from itotaylor.runtime.backward.solution import Discretisation


class Moments:
    """Moments up to `order`, over `lag` steps, on the range of the data."""

    # Where the coefficients had to be held constant beyond an interval, that interval.
    frozen: tuple[float, float] | None = None
    must_freeze = False

    def __init__(self, family: Family, pairs: Pairs, order: int = 2, lag: int = 1) -> None:
        self.family, self.pairs, self.order, self.tau = family, pairs, order, lag * pairs.tau

    def at(self, theta: Array) -> Curves:
        """Smooth in θ. A ConvergenceError means that this θ gives no process."""
        raise NotImplementedError

    def prepare(self, theta: Array) -> None:
        """Make `at` accurate near this θ."""

    def further(self, order: int = 2, lag: int = 1) -> "Moments":
        """Higher moments, or those at a longer lag, which exist only if these do."""
        other = type(self)(self.family, self.pairs, order, lag)
        other.frozen, other.must_freeze = self.frozen, bool(self.frozen)
        return other


def exact_moments(family: Family, pairs: Pairs, order: int = 2) -> Moments:
    return (ClosedMoments if family.closes else SolvedMoments)(family, pairs, order)


class EulerMoments(Moments):
    """D1 τ and 2 D2 τ: no correction for the lag."""

    def at(self, theta: Array) -> Curves:
        return lambda x: self.family.coefficients(theta, x) * [[self.tau], [2 * self.tau]]


class ClosedMoments(Moments):
    """For an affine drift and a quadratic diffusion, whose moments are polynomials in x."""

    def at(self, theta: Array) -> Curves:
        low, high = self.pairs.span
        # Neither an offset nor a diffusion that vanishes at 0 cancels about this centre.
        centre = float(np.clip(0, low, high))
        taylor = self.family.taylor(theta, centre)
        return closed_curves(taylor, centre, high - low, self.tau, self.order)


class SolvedMoments(Moments):
    """From the backward equation, on a discretisation that `prepare` chooses."""

    _grid: Discretisation | None = None

    @cached_property
    def tolerance(self) -> float:
        """Far below the sampling error of the variance, even where a large mean cancels in it."""
        sketch = self.pairs.sketch
        cancellation = 1 + 10 * sketch.average(sketch.mean**2) / sketch.average(sketch.spread)
        return float(np.clip(1e-3 / np.sqrt(self.pairs.count) / cancellation, 1e-12, 1e-6))

    def prepare(self, theta: Array) -> None:
        low, high = self.pairs.span
        points = np.append(self.pairs.groups.x, self.pairs.span).clip(low, high)
        # A cubic term that noise has tipped the wrong way explodes, but only far from the data.
        wide = (2 * low - high, 2 * high - low)
        refusals = []
        for frozen in (None, wide, (low, high))[self.must_freeze :]:
            try:
                model = self._coefficients(theta, frozen)
                found = adapt(*model, self.order, points, self.tau, tolerance=self.tolerance)
            except InputError as error:
                raise ConvergenceError(str(error)) from error
            except ConvergenceError as error:
                refusals.append(error)
            else:
                self._grid, self.frozen = found.discretisation, frozen
                return
        # The solver's advice is about arguments that a fit does not have.
        raise ConvergenceError(refusals[0].cause)

    def _coefficients(
        self, theta: Array, frozen: tuple[float, float] | None
    ) -> tuple[Coefficient, Coefficient]:
        def coefficient(k: int) -> Coefficient:
            return lambda x, t: self.family.coefficient(k, theta, x.clip(*frozen) if frozen else x)

        return coefficient(1), coefficient(2)

    def at(self, theta: Array) -> Curves:
        if self._grid is None:
            self.prepare(theta)
        assert self._grid is not None
        try:
            solution = self._grid.solve(*self._coefficients(theta, self.frozen))
        except ConvergenceError:  # an edge of the model has moved into the mesh
            self.prepare(theta)
            solution = self._grid.solve(*self._coefficients(theta, self.frozen))
        return solved_curves(solution, self.order, self.pairs.span, self.tolerance)


def standardised(moments: Array) -> Array:
    """E z^k by (k, point), from k = 0 on, for the rows that `Curves` give."""
    ks = np.arange(2, len(moments) + 1)[:, None]
    ones = np.ones((1, moments.shape[1]))
    return np.concatenate([ones, 0 * ones, moments[1:] / moments[1] ** (ks / 2)])


def law_shape(fourth: Moments, theta: Array, x: Array) -> tuple[Array, Array]:
    """The skewness and the kurtosis of a step; those of a normal law where it has none."""
    try:
        skewness, kurtosis = standardised(fourth.at(theta)(x))[3:]
    except ConvergenceError:
        return np.zeros(len(x)), np.full(len(x), 3.0)
    valid = np.isfinite(kurtosis) & (kurtosis > 1 + skewness**2)
    return np.where(valid, skewness, 0), np.where(valid, kurtosis, 3)


def increments(moments: Array) -> Array:
    """E (ΔX)^k by (k − 1, point), for the rows that `Curves` give."""
    central = [1, 0, *moments[1:]]
    return np.array(
        [
            sum(comb(k, j) * central[j] * moments[0] ** (k - j) for j in range(k + 1))
            for k in range(1, len(moments) + 1)
        ]
    )
