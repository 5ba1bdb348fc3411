"""The checks of a fit by a likelihood, from its errors of prediction and its rates."""

import itertools
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from itotaylor.algebra.convert import to_form
from itotaylor.inference.fitting.checks.correlation import NAME, correlation_check
from itotaylor.inference.fitting.checks.verdict import LEVEL, Check, chance, least_of, too_short
from itotaylor.inference.fitting.likelihood.problem import Likelihood
from itotaylor.inference.fitting.replica import Process
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.runtime.arrays import Array

_FEWEST, _FIFTHS = 300, 5
_RELAXATIONS = 50  # in the whole record, for a rate to stand 5 standard errors clear of 0
_CLEAR = 4  # standard errors, by which the memory of a step must exceed 0

# The starts and residuals of a record that the model fits, where these are not quite standard.
Reference = tuple[Array, Array] | None


def _by_fifths(starts: Array, residuals: Array) -> Iterator[tuple[str, Array, Array]]:
    """The means of z and of z² in each fifth of each state, and their squared standard errors."""
    known = np.isfinite(residuals).all(axis=1)
    for state in starts[known].T:
        part = np.searchsorted(np.quantile(state, np.arange(1, _FIFTHS) / _FIFTHS), state)
        counts = np.bincount(part, minlength=_FIFTHS)
        for name, columns in (
            ("drift", residuals[known]),
            ("diffusion", residuals[known] ** 2 - 1),
        ):
            for column in columns.T:
                means, squares = (
                    np.bincount(part, c, _FIFTHS) / counts for c in (column, column**2)
                )
                yield name, means, np.maximum(squares, column.var()) / counts


def shape_check(starts: Array, residuals: Array, reference: Reference) -> Check:
    """Do the residuals have the mean 0 and the variance 1 in each fifth of every state?"""
    if np.isfinite(residuals).all(axis=1).sum() < _FEWEST:
        return too_short("shape", "the form of the drift and the diffusion")
    tests: dict[str, list[float]] = {"drift": [], "diffusion": []}
    expected: Iterator[tuple[str, Any, Any]] = (
        _by_fifths(*reference) if reference else itertools.repeat(("", 0, 0))
    )
    for (name, means, spread), (_, wanted, own) in zip(
        _by_fifths(starts, residuals), expected, strict=False
    ):
        squares = (means - wanted) ** 2 / (spread + own)
        tests[name].append(float(chdtrc(np.isfinite(squares).sum(), np.nansum(squares))))
    each = {name: least_of(found) for name, found in tests.items()}
    p, figures = least_of(list(each.values())), tuple((f"p_{n}", v) for n, v in each.items())
    if p >= LEVEL:
        message = (
            "The mean and the variance of a step depend on the state as the model says "
            f"({chance(p)})."
        )
        return Check("shape", "ok", message, p, figures)
    wrong = " and the ".join(name for name, value in each.items() if least_of([value, 1]) < LEVEL)
    message = (
        f"The model has the wrong form for the {wrong}: its misfit changes with the state "
        f"({chance(p)})."
    )
    return Check("shape", "failed", message, p, figures)


def normality_check(residuals: Array) -> Check:
    """Jarque and Bera's test, for residuals that the model makes normal."""
    z = residuals[np.isfinite(residuals).all(axis=1)]
    if len(z) < _FEWEST:
        return too_short("higher_moments", "the tails of the steps")
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    skewness, kurtosis = (z * z * z).mean(axis=0), ((z * z) ** 2).mean(axis=0)
    statistics = len(z) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    worst, p = statistics.argmax(), float(chdtrc(2 * len(statistics), statistics.sum()))
    figures = (("skewness", float(skewness[worst])), ("kurtosis", float(kurtosis[worst])))
    message = (
        f"The steps {'have' if p >= LEVEL else 'do not have'} the tails of the model "
        f"({chance(p)}): the residuals have skewness {skewness[worst]:z.2f} and kurtosis "
        f"{kurtosis[worst]:.2f}, against 0 and 3."
    )
    return Check("higher_moments", "ok" if p >= LEVEL else "failed", message, p, figures)


@exclusive
def _has_rates(sde: SDE, free: Collection[str]) -> bool:
    """Whether a free parameter sets a rate. Brownian motion, plain or geometric, has none."""
    slopes = (rate.diff(x) for rate in sde.drift for x in sde.states)
    if not any(p.name in free for slope in slopes for p in slope.free_symbols):
        return False
    ratio = (
        sde.drift[0] ** 2 / sde.diffusion[0][0]
        if sde.dimension == 1 and sde.diffusion[0][0] != 0
        else None
    )
    return ratio is None or sde.states[0] in to_form(ratio).symbols


def rate_checks(likelihood: Likelihood, process: Process) -> list[Check]:
    """Is the step short enough for the fastest rate, and the record long for the slowest?"""
    lags, unknowns = likelihood.data.pairs[2], likelihood.unknowns
    if not len(found := process.rates(likelihood.data)) or not _has_rates(
        unknowns.sde, unknowns.names
    ):
        return []
    fastest = np.abs(found.real).max()
    memory, error = float(np.sqrt(np.exp(-2 * fastest * lags).mean())), 1 / math.sqrt(len(lags))
    step = Check(
        "step",
        "ok",
        "The step is fine enough for the fastest rate.",
        None,
        (("correlation", memory), ("error", error)),
    )
    if memory < min(_CLEAR * error, 0.5) or np.abs(found.imag).max() * lags.min() > math.pi:
        message = (
            "The step is too coarse: the fitted model relaxes or turns so fast that other rates "
            "would look much the same. Sample more often."
        )
        step = Check("step", "failed", message, None, step.figures)
    count = process.relaxations(likelihood.data)
    figures = (("rate_strength", math.sqrt(count / 2)), ("duration", float(lags.sum())))
    if count >= _RELAXATIONS:
        return [
            step,
            Check(
                "drift", "ok", f"The record is worth {count:.0f} relaxation times.", None, figures
            ),
        ]
    message = (
        f"The rate of relaxation is barely determined: the record lasts only {count:.2g} "
        "relaxation times. The rate then comes out too high, by some 4/duration = "
        f"{4 / lags.sum():.2g}, and its error is only a rough guide. A longer record would help; "
        "a shorter step would not."
    )
    return [step, Check("drift", "failed", message, None, figures)]


def residual_checks(
    likelihood: Likelihood, residuals: Array, wanted: Collection[str], reference: Reference = None
) -> list[Check]:
    """Those of the wanted checks that this likelihood allows."""
    unknowns, (starts, ends, _) = likelihood.unknowns, likelihood.data.pairs
    names, checks = [unknowns.sde.states[i].name for i in unknowns.record.observed], []
    if NAME in wanted or "lags" in wanted:
        checks.append(correlation_check(residuals, starts, ends, likelihood.data.age, names))
    if likelihood.is_conditional and ("shape" in wanted or "multiplicative" in wanted):
        settled = likelihood.data.age >= likelihood.settling
        checks.append(shape_check(starts[settled], residuals[settled], reference))
    if likelihood.has_normal_residuals and "higher_moments" in wanted:
        checks.append(normality_check(residuals))
    return checks
