"""The Kalman filter, for any model whose moments close.

For a linear model it gives the exact likelihood (Kalman, J. Basic Eng. 82, 35 (1960)). Where the
noise depends on the state, it gives a normal quasi-likelihood. A path starts in the stationary law
if there is one, and is diffuse otherwise. Its first value is taken as given.
"""

import itertools
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from itotaylor.algebra.structure import Monomial
from itotaylor.inference.fitting.likelihood.lanes import (
    FIRST_WARM_UP,
    Block,
    blocks,
    enough_warm_up,
)
from itotaylor.inference.fitting.likelihood.problem import (
    Likelihood,
    Observations,
    Settings,
    Unknowns,
)
from itotaylor.inference.fitting.record import Record
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import coefficient_function
from itotaylor.numeric.transitions.state_space import (
    AffineSteps,
    PolynomialSteps,
    Step,
    integrators,
)
from itotaylor.runtime.arrays import Array

_FORGOTTEN = 1e-7  # the summed change of the terms that a longer warm-up may make
_DOUBLINGS = 27  # of the time for which the prior has run: a diffuse one is 1e8 steps wide
_DIFFUSE = 2.0**_DOUBLINGS
_SETTLING = 5  # pairs, over which a diffuse start shows in the residuals
_STEADY = 1e-15  # the relative change at which the covariance has stopped moving


class Prior(NamedTuple):
    """The law at the first value, and a typical covariance of a step. The last axis is the set."""

    mean: Array
    covariance: Array
    typical: Array


def _sandwich(outer: Array, inner: Array) -> Array:
    return np.asarray(
        np.einsum("ik...,jk...->ij...", np.einsum("ij...,jk...->ik...", outer, inner), outer)
    )


def _diagonal(matrix: Array) -> Array:
    return np.asarray(np.einsum("ii...->i...", matrix))


class _Filter(Likelihood):
    """The recursion itself. It sees `signals` by (component, time), which are the entries `rows` of
    its state in `units`, and leaves out the first `burn_in` of each path."""

    is_quick = True

    def __init__(
        self,
        unknowns: Unknowns,
        data: Observations,
        signals: Array,
        lags: Array,
        rows: list[int],
        units: Array,
        burn_in: int,
    ) -> None:
        super().__init__(unknowns, data)
        self._signals, self._lags, self._rows, self._units = (
            signals / units[:, None],
            lags,
            rows,
            units,
        )
        self._shortest = np.array([data.pairs[2].min()])
        age = np.arange(len(lags)) - np.maximum.accumulate(np.arange(len(lags)) * np.isinf(lags))
        # There is a term for each pair of the record, which is 0 while the state is still diffuse.
        self._kept = np.flatnonzero(age >= min(burn_in, 1))
        self._idle = np.flatnonzero(age[self._kept] < burn_in)
        self._sources = np.zeros(0, dtype=int)  # the model's state behind each of the filter's
        self._free: list[tuple[int, int]] = []  # each diffuse state that is seen, with its signal
        self._divided: dict[int, list[tuple[Block, Array, Array, Any]]] = {}
        self._warm_up = 1 if unknowns.record.is_direct(unknowns.sde) else FIRST_WARM_UP

    @abstractmethod
    def _step(self, settings: Settings, lags: Array) -> Step: ...

    @abstractmethod
    def _prior(self, settings: Settings) -> Prior: ...

    def _blocks(self, warm_up: int) -> list[tuple[Block, Array, Array, Any]]:
        """Each block with its signals, its distinct lags, and which of them each step has."""
        if warm_up not in self._divided:
            self._divided[warm_up] = []
            for block in blocks(self._lags, warm_up):
                lags = self._lags[block.places[1:]]
                lags[np.isinf(lags)] = lags.min(initial=self._lags.min())
                distinct, which = np.unique(
                    np.append(lags, lags.min(initial=self._lags.min())), return_inverse=True
                )
                signals = self._signals[:, block.places].swapaxes(0, 1)
                self._divided[warm_up].append(
                    (block, signals, distinct, which[:-1].reshape(lags.shape))
                )
        return self._divided[warm_up]

    def _run(
        self, signals: Array, step: Step, which: Any, prior: Prior, noise: Array
    ) -> tuple[Array, Array]:
        """The innovations and their variances, by (component, set, step, lane)."""
        steps, _, lanes = signals.shape
        even, varies = (
            step.offset.shape[-1] == 1,
            step.linear is not None or step.quadratic is not None,
        )
        shape = len(self._rows), len(noise[0]), steps
        errors, variances = (
            np.empty((*shape, lanes)),
            np.empty((*shape, 1 if even and not varies else lanes)),
        )
        mean, spread = np.repeat(prior.mean[..., None], lanes, axis=-1), prior.covariance[..., None]
        for state, signal in self._free:
            mean[self._sources == state] = signals[0, signal]
        typical, own, steady = prior.typical[..., None], step, False
        gains: list[Any] = [None] * len(self._rows)
        for t, seen in enumerate(signals):
            before = spread
            if t:
                own = step if even else step.at(which[t - 1])
                if not steady:
                    added = own.covariance(mean, spread)
                    if varies and self._warm_up > 1:
                        # A filtered state may leave the model's domain, and have a negative noise.
                        lack = -_diagonal(added) / _diagonal(typical)
                        added = added + typical * np.fmax.reduce(lack, axis=0).clip(min=0)
                    spread = _sandwich(own.transition, spread) + added
                mean = np.einsum("ij...,j...->i...", own.transition, mean) + own.offset
            for i, row in enumerate(self._rows):
                if steady:
                    variances[i, :, t] = variances[i, :, t - 1]
                else:
                    variances[i, :, t] = variance = spread[row, row] + noise[i]
                    column, gains[i] = spread[row], spread[row] / variance
                    spread = spread - gains[i][:, None] * column
                    # Written so, the observed row does not cancel under a diffuse prior.
                    spread[row] = spread[:, row] = gains[i] * noise[i]
                errors[i, :, t] = error = seen[i] - mean[row]
                mean += gains[i] * error
            if even and not (varies or steady) and t % 4 == 3:
                steady = not (np.abs(spread - before) > _STEADY * np.abs(before)).any()
        return errors, variances

    def _innovations(self, thetas: Array, warm_up: int, standard: bool = False) -> Array:
        """The terms by (set, time), or the `standard` innovations by (component, set, time)."""
        settings = self.unknowns.settings(thetas)
        prior, noise = self._prior(settings), np.zeros((len(self._rows), len(thetas), 1))
        noise[: len(settings.noise.T), :, 0] = (
            settings.noise.T / self._units[: len(settings.noise.T), None] ** 2
        )
        found = np.empty((len(self._rows) if standard else 1, len(thetas), len(self._lags)))
        step, known = None, np.zeros(0)
        for block, signals, lags, which in self._blocks(warm_up):
            if step is None or not np.array_equal(lags, known):
                step, known = self._step(settings, lags), lags
            errors, variances = self._run(signals, step, which, prior, noise)
            if standard:
                values = errors / np.sqrt(variances)
            else:
                scaled = variances * (2 * np.pi * self._units**2)[:, None, None, None]
                values = (errors * errors / variances + np.log(scaled)).sum(
                    axis=0, keepdims=True
                ) / -2
            found[..., block.targets] = values.reshape(*found.shape[:2], -1)[..., block.counted]
        return found if standard else found[0]

    def prepare(self, theta: Array, rough: bool = False) -> None:
        if self._warm_up > 1:
            self._warm_up = enough_warm_up(
                lambda warm_up: self._innovations(theta[None], warm_up)[0, self._kept],
                FIRST_WARM_UP if self._warm_up < 64 else self._warm_up // 4,
                min(len(self._lags), 256 if rough else len(self._lags)),
                1e-1 if rough else _FORGOTTEN * (1 + len(self._lags) / 1e4),
            )

    def terms(self, thetas: Array) -> Array:
        found = self._innovations(thetas, self._warm_up)[:, self._kept]
        found[:, self._idle] = 0
        return found

    def residuals(self, theta: Array) -> Array:
        found = self._innovations(theta[None], self._warm_up, standard=True)[:, 0, self._kept]
        found[:, self._idle] = np.nan
        return np.asarray(found.T)


class AffineFilter(_Filter):
    """For an affine drift. `units` are typical sizes of the states."""

    def __init__(
        self, unknowns: Unknowns, data: Observations, steps: AffineSteps, units: Array
    ) -> None:
        sde, record = unknowns.sde, unknowns.record
        observed, diffuse = list(record.observed), integrators(sde)
        rows = list(range(sde.dimension, steps.size)) if record.exposure else observed
        burn_in = max(-(-len(diffuse) // len(observed)), 1)
        super().__init__(unknowns, data, data.values.T, data.lags, rows, units[observed], burn_in)
        self._steps, self._scales, self._sources = steps, units, np.array(steps.sources)
        self._held = [i for i in range(sde.dimension) if i not in diffuse]
        self._free = [(state, i) for i, state in enumerate(observed) if state in diffuse]
        if diffuse and not record.is_direct(sde):
            self.settling = _SETTLING
        self.is_exact = self.has_normal_residuals = steps.is_gaussian
        self.name = "Kalman filter" if self.is_exact or not record.is_direct(sde) else "closed form"

    def _step(self, settings: Settings, lags: Array) -> Step:
        return self._steps(settings.model, lags, settings.exposure, self._scales)

    def _is_diffusion(self, settings: Settings, mean: Array) -> Any:
        """Whether D2 is positive semidefinite at the mean, for each set."""
        states = mean[: len(self._scales)] * self._scales[:, None]
        diffusion = coefficient_function(self.unknowns.sde)(*states, *settings.model.T)[1]
        scaled = (diffusion / np.outer(self._scales, self._scales)[..., None]).T
        finite = np.isfinite(scaled).all(axis=(1, 2))
        sizes = np.linalg.eigvalsh(np.where(finite[:, None, None], scaled, 0))
        return np.asarray(finite & (sizes[:, 0] >= -1e-12 * sizes[:, -1]))

    def _prior(self, settings: Settings) -> Prior:
        step, held = self._step(settings, self._shortest), self._held
        transition, offset = step.transition[..., 0], step.offset[..., 0]
        mean = np.zeros_like(offset)
        if held:
            decay = np.nan_to_num(
                np.eye(len(held)) - transition[np.ix_(held, held)].transpose(2, 0, 1),
                posinf=0,
                neginf=0,
            )
            mean[held] = (np.linalg.pinv(decay, rcond=1e-12) @ offset[held].T[..., None])[..., 0].T
        usual = mean.copy()
        usual[list(self.unknowns.record.observed)] = self._signals.mean(axis=1)[:, None]
        typical = step.covariance(usual[..., None])[..., 0]
        typical[..., ~self._is_diffusion(settings, usual)] = np.nan
        spread, power = typical.transpose(2, 0, 1), transition.transpose(2, 0, 1)
        limit = _DIFFUSE * _diagonal(typical).T
        for _ in range(_DOUBLINGS):
            wider = spread + power @ spread @ power.swapaxes(1, 2)
            grows = ~(np.einsum("mii->mi", wider) > limit).any(axis=1)[:, None, None]
            spread, power = np.where(grows, wider, spread), np.where(grows, power @ power, 0)
            if not (np.abs(power) > 1e-9).any():
                break
        return Prior(mean[self._sources], spread.transpose(1, 2, 0), typical)

    def first_terms(self, theta: Array) -> float | None:
        """The log density of the first values under the stationary law, if there is one."""
        settings = self.unknowns.settings(theta[None])
        transition = self._step(settings, self._shortest).transition[..., 0, 0]
        if not self.is_exact or np.abs(np.linalg.eigvals(transition)).max() > 1 - 100 / _DIFFUSE:
            return None
        return float(self._innovations(theta[None], self._warm_up)[0, np.isinf(self._lags)].sum())


def features(sde: SDE, record: Record) -> tuple[Monomial, ...]:
    """The observed states, and their products if a hidden state sets the size of their noise."""
    hidden = [x for i, x in enumerate(sde.states) if i not in record.observed]
    squared = any(sde.diffusion[i][i].has(*hidden) for i in record.observed) if hidden else False
    pairs = itertools.combinations_with_replacement(record.observed, 2) if squared else ()
    groups = [*((i,) for i in record.observed), *pairs]
    return tuple(tuple(group.count(i) for i in range(sde.dimension)) for group in groups)


class PolynomialFilter(_Filter):
    """The best linear prediction of the `features` of the record from their own past."""

    name, is_exact, is_conditional = "polynomial filter", False, False

    def __init__(
        self, unknowns: Unknowns, data: Observations, steps: PolynomialSteps, units: Array
    ) -> None:
        observed, (starts, ends, lags) = list(unknowns.record.observed), data.pairs
        powers = np.array(features(unknowns.sde, unknowns.record))[:, observed]
        values = ends - starts * np.isin(observed, steps.increments)
        self._scales = units.copy()
        self._scales[observed] = np.sqrt((values**2).mean(axis=0))
        # Each pair gives one signal, so a path begins at its second value.
        lags = np.where(np.isinf(data.lags[data.later - 1]), np.inf, lags)
        signals = (values[:, None] ** powers).prod(axis=2).T
        sizes = (self._scales[observed] ** powers).prod(axis=1)
        super().__init__(unknowns, data, signals, lags, list(range(len(powers))), sizes, 0)
        self._steps, self._idle = steps, np.flatnonzero(np.isinf(lags))

    def _step(self, settings: Settings, lags: Array) -> Step:
        return self._steps(settings.model, lags, self._scales)[0]

    def _prior(self, settings: Settings) -> Prior:
        step, mean, spread = self._steps(
            settings.model, np.array([self.data.typical_lag]), self._scales
        )
        transition, typical = step.transition[..., 0], step.constant[..., 0]
        real = np.isfinite(
            coefficient_function(self.unknowns.sde)(*self._scales, *settings.model.T)[1]
        ).all(axis=(0, 1))
        mean = np.einsum("ijm,jm->im", transition, mean) + step.offset[..., 0]
        return Prior(mean, _sandwich(transition, spread) + np.where(real, typical, np.nan), typical)
