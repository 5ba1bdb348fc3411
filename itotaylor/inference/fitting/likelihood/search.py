"""Starting values: the best of random draws about the sizes that the dimensions suggest."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.likelihood.direct import Euler, Transitions
from itotaylor.inference.fitting.likelihood.maximiser import maximise, totals
from itotaylor.inference.fitting.likelihood.problem import Likelihood, Observations, Unknowns
from itotaylor.inference.fitting.likelihood.scales import Scales
from itotaylor.runtime.arrays import Array

_EXCERPT = 1000  # values, on which the draws are compared
_DRAWS, _COSTLY_DRAWS, _ELITE, _GENERATIONS = 48, 10, 6, 2
_SPREAD = 1.0  # of the logarithm of a draw
_NEGATIVE = 0.12  # the chance that a draw has the other sign
_ROUGH = 1.0  # twice the gain at which a search for a start ends
_MOST_ROUNDS, _ROUGH_ITERATIONS = 4, 30
_MIXTURE_STARTS = 3  # jumps give a likelihood with several maxima


def _draws(
    unknowns: Unknowns, guesses: list[Scales], count: int, rng: np.random.Generator
) -> Array:
    """The centres themselves come first."""
    centres, sizes, levels = (
        np.array([guesses[i % len(guesses)][k] for i in range(count)]) for k in range(3)
    )
    noise = rng.normal(size=centres.shape) * (np.arange(count) >= len(guesses))[:, None]
    negative = (rng.random(centres.shape) < _NEGATIVE) & (noise != 0) & (unknowns.lower < 0) | (
        unknowns.upper <= 0
    )
    multiples = centres * np.exp(_SPREAD * noise - 0.2) * np.where(negative, -1, 1)
    drawn = np.where(levels, centres + sizes * noise / 2, multiples)
    # What falls outside its bounds goes inside by a random part of its size or of the room.
    inset = np.minimum(sizes, unknowns.upper - unknowns.lower) * rng.uniform(
        0.05, 0.95, drawn.shape
    )
    return np.asarray(
        np.select(
            [drawn < unknowns.lower, drawn > unknowns.upper],
            [unknowns.lower + inset, unknowns.upper - inset],
            drawn,
        )
    )


def _values(likelihood: Likelihood, thetas: Array) -> Array:
    if likelihood.is_quick:
        return totals(likelihood, thetas)
    found = np.full(len(thetas), -np.inf)
    for i, theta in enumerate(thetas):
        with contextlib.suppress(ConvergenceError):
            likelihood.prepare(theta, rough=True)
            found[i] = totals(likelihood, theta[None])[0]
    return found


def _evolved(
    likelihood: Likelihood, guesses: list[Scales], rng: np.random.Generator, most: int = 1
) -> list[Array]:
    """The best of a few generations, each drawn about the best of those before."""
    unknowns, (_, sizes, levels, _) = likelihood.unknowns, guesses[0]
    count = _DRAWS if likelihood.is_quick else _COSTLY_DRAWS
    thetas = _draws(unknowns, guesses, count, rng)
    values = _values(likelihood, thetas)
    for generation in range(_GENERATIONS if likelihood.is_quick else 0):
        parents = thetas[
            np.argsort(-values)[np.arange(count) % min(_ELITE, max(np.isfinite(values).sum(), 1))]
        ]
        noise = rng.normal(size=parents.shape) * _SPREAD / (2 + 2 * generation)
        children = np.where(levels, parents + sizes * noise / 2, parents * np.exp(noise))
        children = (
            children.clip(unknowns.lower, unknowns.upper)
            if np.isfinite(values).any()
            else _draws(unknowns, guesses, count, rng)
        )
        thetas, values = (
            np.vstack([thetas, children]),
            np.append(values, _values(likelihood, children)),
        )
    return [thetas[i] for i in np.argsort(-values)[:most] if np.isfinite(values[i])]


def _polished(likelihood: Likelihood, thetas: list[Array], sizes: Array) -> list[Array]:
    found = []
    for theta in thetas:
        with contextlib.suppress(ConvergenceError):
            found.append(maximise(likelihood, theta, sizes, _ROUGH, _ROUGH_ITERATIONS).local.theta)
    return found


def starts(
    make: Callable[[Observations], Likelihood],
    unknowns: Unknowns,
    data: Observations,
    guesses: list[Scales],
) -> Iterator[Array]:
    """One start after another, each from new draws. `make` gives the likelihood of any data."""
    rng, excerpt, sde = np.random.default_rng(0), data.excerpt(_EXCERPT), unknowns.sde
    likelihood, sizes = make(excerpt), guesses[0].sizes
    whole = len(unknowns.record.observed) == sde.dimension
    centres = _draws(unknowns, guesses, len(guesses), rng)
    for attempt in range(_MOST_ROUNDS):
        found = []
        if whole and not sde.jumps and attempt % 2 == 0:
            euler = Euler(unknowns, excerpt)
            found = [
                np.where(unknowns.of_record, centres[0], theta)
                for theta in _polished(euler, _evolved(euler, guesses, rng), sizes)
            ]
            # Noise can turn Euler's drift the wrong way round.
            if any(unknowns.record.noise) and not likelihood.is_quick:
                found += list(np.unique(centres, axis=0))
        if not found:
            # With jumps the search is blind to the noise, which would make it many times slower.
            blind = Transitions(unknowns, excerpt) if sde.jumps else likelihood
            found = _evolved(blind, guesses, rng, _MIXTURE_STARTS if sde.jumps else 1)
            if sde.jumps:
                found = [
                    np.where(unknowns.of_record, centres[0], theta)
                    for theta in _polished(blind, found, sizes)
                ]
        if len(found) > 1:
            found = [found[_values(likelihood, np.array(found)).argmax()]]
        yield from found
