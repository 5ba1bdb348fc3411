"""The data and the unknowns of a fit, as every likelihood sees them."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from itotaylor.data import Sample
from itotaylor.errors import ConvergenceError, InputError
from itotaylor.inference.fitting.parameters import Parameters
from itotaylor.inference.fitting.record import Record, Setting
from itotaylor.model.sde import SDE
from itotaylor.runtime.arrays import Array

# An exposure may pass the shortest lag by this share, as when both were rounded.
_ROUNDED = 1e-3


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` by (time, observed state), and the lag before each, which is infinite at a start."""

    values: Array
    lags: Array

    @staticmethod
    def of(sample: Sample) -> "Observations":
        return Observations(sample.values.reshape(len(sample.values), -1), sample.lags)

    @cached_property
    def age(self) -> Any:
        """For each pair, how many come before it in its path."""
        places = np.arange(len(self.lags))
        return (places - np.maximum.accumulate(places * np.isinf(self.lags)))[self.later] - 1

    @cached_property
    def later(self) -> Any:
        """The places of the values that follow another."""
        return np.flatnonzero(np.isfinite(self.lags))

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The starts, the ends and the lags."""
        return self.values[self.later - 1], self.values[self.later], self.lags[self.later]

    @cached_property
    def typical_lag(self) -> float:
        return float(np.median(self.pairs[2]))

    def without_gaps(self, step: float) -> "Observations":
        """With a new path wherever two values are not one step apart."""
        return Observations(self.values, np.where(self.lags == step, step, np.inf))

    def excerpt(self, count: int, pieces: int = 8) -> "Observations":
        """About `count` values, in a few stretches from all over the record."""
        if len(self.values) <= 1.5 * count:
            return self
        length = count // pieces
        firsts = np.linspace(0, len(self.values) - length, pieces).astype(int)
        chosen = (firsts[:, None] + np.arange(length)).ravel()
        lags = self.lags[chosen]
        lags[::length] = np.inf
        return Observations(self.values[chosen], lags)


class Settings(NamedTuple):
    """By set of parameters: the model's values, the variance of each noise, and the exposure."""

    model: Array
    noise: Array
    exposure: Array


class Unknowns(Parameters):
    """Those of the model and of the record. In θ a noise is a variance, which is regular at 0."""

    def __init__(
        self,
        sde: SDE,
        record: Record,
        fixed: Mapping[Any, Any] | None,
        bounds: Mapping[Any, Any] | None,
        shortest: float,
    ) -> None:
        super().__init__(sde, fixed, bounds, record.names)
        self.record, self.is_noise = record, np.isin(self.names, record.noise_names)
        self.of_record, self._shortest = np.isin(self.names, record.names), shortest
        self.lower[self.of_record] = self.lower[self.of_record].clip(min=0)
        if record.exposure in self.names:
            self.upper[-1] = min(self.upper[-1], shortest)
        held = (
            self.fixed.get(record.exposure, 0)
            if isinstance(record.exposure, str)
            else record.exposure
        )
        if held > shortest * (1 + _ROUNDED):
            raise InputError(
                f"The exposure {held:g} is longer than the shortest time between two values, "
                f"{shortest:g}. It is a time, in the unit of tau."
            )
        if (self.lower >= self.upper).any() or any(self.fixed.get(n, 0) < 0 for n in record.names):
            raise InputError("A noise cannot be negative, and an exposure lies from 0 to the lag.")
        self.lower, self.upper = (
            np.where(self.is_noise, b**2, b) for b in (self.lower, self.upper)
        )

    def settings(self, thetas: Array) -> Settings:
        """For θ by (set, unknown)."""

        def column(setting: Setting, power: int = 1) -> Array:
            if setting in self.names:
                return np.asarray(thetas[:, self.names.index(setting)])
            number = self.fixed[setting] if isinstance(setting, str) else setting
            return np.full(len(thetas), number**power)

        model = np.array([column(p.name) for p in self.sde.parameters]).reshape(-1, len(thetas)).T
        noise = np.array([column(size, 2) for size in self.record.noise]).T
        return Settings(model, noise, np.minimum(column(self.record.exposure), self._shortest))

    def at(self, theta: Array) -> Settings:
        """For one θ."""
        return Settings(*(part[0] for part in self.settings(theta[None])))

    def with_exposure(self, time: float, theta: Array) -> tuple["Unknowns", Array]:
        """The same unknowns, and θ, with this exposure in place of any other."""
        other = copy.copy(self)
        other._shortest = np.inf
        if self.record.exposure in self.names:
            return other, np.append(theta[:-1], time)
        if self.record.exposure:
            other.record = replace(self.record, exposure=time)
        return other, theta

    def reported(self, theta: Array) -> Array:
        """With each noise as a standard deviation."""
        return np.where(self.is_noise, np.sqrt(np.abs(theta)), theta)

    def describe(self, theta: Array) -> str:
        return super().describe(self.reported(theta))


class Likelihood(ABC):
    """The logarithms of the densities of the values of a record, each given the earlier ones.

    `name` says how they are found. If not `is_exact`, they are normal densities with the right
    first two moments. If not `is_conditional`, those are right only on average over the past.
    """

    name: str
    is_exact = True
    is_conditional = True
    has_normal_residuals = False
    settling = 0  # pairs at the start of a path whose residuals may depend on where it began
    is_quick = False  # many sets of parameters cost little more than one
    error = 0.0  # of their sum, by the last `prepare`

    def __init__(self, unknowns: Unknowns, data: Observations) -> None:
        self.unknowns, self.data = unknowns, data

    def prepare(self, theta: Array, rough: bool = False) -> None:  # noqa: B027
        """Make the terms accurate near this θ. Until the next call they are smooth."""

    def terms(self, thetas: Array) -> Array:
        """By (set of parameters, pair of values). NaN for a set that gives no process."""
        found = np.full((len(thetas), len(self.data.later)), np.nan)
        for row, *settings in zip(found, *self.unknowns.settings(thetas), strict=True):
            try:
                row[:] = self._terms(Settings(*settings))
            except ConvergenceError:
                continue
        return found

    def _terms(self, settings: Settings) -> Array:
        """For one set of parameters."""
        raise NotImplementedError

    @abstractmethod
    def residuals(self, theta: Array) -> Array:
        """The errors of prediction in standard deviations, by (pair of values, component)."""
