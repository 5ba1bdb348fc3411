"""What a search minimises: measures of the misfit of the mean and the variance of a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.moments import Moments
from itotaylor.inference.fitting.pairs import Groups


@dataclass(frozen=True, eq=False)
class Criterion(ABC):
    """It rises by about 1 at one standard error from its minimum."""

    groups: Groups

    @abstractmethod
    def terms(self, moments: Array) -> Array:
        """The loss of one pair in each group."""

    @abstractmethod
    def linearised(self, moments: Array, slopes: Array) -> tuple[Array, Array]:
        """A and e by (mean or variance, group): a step z changes a term by |A z − e|² − |e|²."""

    def loss(self, moments: Array) -> Array:
        """Infinite where a variance is not positive. Axes between the first and the last stay."""
        total = self.terms(moments) @ self.groups.count
        return np.where(np.isfinite(total) & (moments[1] > 0).all(axis=-1), total, np.inf)

    def of(self, moments: Moments, theta: Array) -> float:
        try:
            return float(self.loss(moments.at(theta)(self.groups.x)))
        except ConvergenceError:
            return np.inf


def _both(on_mean: Array, on_variance: Array, slopes: Array) -> Array:
    return np.asarray(np.array([on_mean, on_variance])[..., None] * slopes[:2])


class Gaussian(Criterion):
    """−2 log L, as if the steps were normal."""

    def _ratio(self, moments: Array) -> Array:
        return np.asarray((self.groups.spread + (self.groups.mean - moments[0]) ** 2) / moments[1])

    def terms(self, moments: Array) -> Array:
        return np.asarray(np.log(moments[1]) + self._ratio(moments))

    def linearised(self, moments: Array, slopes: Array) -> tuple[Array, Array]:
        weight = moments[1] ** -0.5
        misses = [weight * (self.groups.mean - moments[0]), (self._ratio(moments) - 1) / np.sqrt(2)]
        return _both(weight, weight**2 / np.sqrt(2), slopes), np.array(misses)


@dataclass(frozen=True, eq=False)
class Cushioned(Gaussian):
    """With `cushion` added to the measured variance and to the model's, which keeps the minimum.

    Near a zero of D2, a step scatters far more than 2 D2 τ. This bounds the pull of such groups.
    """

    cushion: Array

    def _raised(self, moments: Array) -> Array:
        return np.array([moments[0], moments[1] + self.cushion])

    def _ratio(self, moments: Array) -> Array:
        return np.asarray(super()._ratio(moments) + self.cushion / moments[1])

    def terms(self, moments: Array) -> Array:
        return super().terms(self._raised(moments))

    def linearised(self, moments: Array, slopes: Array) -> tuple[Array, Array]:
        return super().linearised(self._raised(moments), slopes)


@dataclass(frozen=True, eq=False)
class Weighted(Criterion):
    """Least squares for z and z² − 1, with the covariance that the law of a step gives them.

    Where `reference` holds the moments of the minimum itself, that minimum solves the optimal
    quadratic estimating equation. For normal steps it is the maximum of the likelihood.
    """

    reference: Array  # the mean and the variance that define z
    skewness: Array
    kurtosis: Array

    @property
    def _rest(self) -> Array:
        """The deviation of the part of z² that z does not predict. No group gets a huge weight."""
        return np.sqrt(np.maximum(self.kurtosis - 1 - self.skewness**2, 1.0))

    def _whitened(self, of_mean: Array, of_variance: Array) -> Array:
        """Changes of the two moments, with the group as the last axis, as independent parts."""
        first = of_mean / np.sqrt(self.reference[1])
        second = of_variance / self.reference[1] - self.skewness * first
        return np.array([first, second / self._rest])

    def _misses(self, moments: Array) -> Array:
        square = self.groups.spread + (self.groups.mean - self.reference[0]) ** 2
        return self._whitened(self.groups.mean - moments[0], square - moments[1])

    def terms(self, moments: Array) -> Array:
        return np.asarray((self._misses(moments) ** 2).sum(axis=0))

    def linearised(self, moments: Array, slopes: Array) -> tuple[Array, Array]:
        return self._whitened(slopes[0].T, slopes[1].T).swapaxes(1, 2), self._misses(moments)

    def factors(self, slopes: Array) -> tuple[Array, Array]:
        """a and b by (group, direction): the score of one pair is a z + b (z² − 1)."""
        first, second = self._whitened(slopes[0].T, slopes[1].T)
        return (first - self.skewness * second / self._rest).T, (second / self._rest).T
