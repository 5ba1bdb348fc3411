"""Warnings about the estimate itself, and about its standard errors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.uncertainty import Uncertainty

_SHORT = 200
# By this factor, the likelihood may differ from the parabola that an error stands for.
LOPSIDED = 1.5


def bound_reached(name: str, side: str, value: float) -> str:
    return (
        f"{name} is at its {side} bound, {value:g}: the data pull it further. Its interval is "
        "one-sided, and all errors are those of a fit without the bound."
    )


def of_sample(pairs: int, widening: float) -> Iterator[str]:
    """That the series is short, or its steps dependent."""
    if pairs < _SHORT:
        yield (
            f"There are only {pairs} pairs. The errors and the checks rest on large samples, so "
            "take them as a rough guide."
        )
    if widening > 1:
        yield (
            "The residuals are not independent from step to step, as when the strength of the "
            "noise or the parameters change with time. The standard errors allow for that, and "
            f"are up to {widening:.1f} times larger for it."
        )


def sign_note(names: str) -> str:
    return f"The model is the same with another sign of {names}. The positive choice is shown."


def lopsided(names: str) -> str:
    return (
        f"The likelihood is far from a parabola in {names}, so ± 2 standard errors is not a 95% "
        "interval there: the true interval is lopsided, and may be open."
    )


def caveats(found: Estimate, errors: Uncertainty) -> Iterator[str]:
    family = found.family
    for index in np.flatnonzero(found.at_bound):
        side = "lower" if found.theta[index] == family.lower[index] else "upper"
        yield bound_reached(family.names[index], side, found.theta[index])
    yield from of_sample(found.pairs.count, errors.widening)
    if found.moments.frozen:
        low, high = found.moments.frozen
        yield (
            "The fitted model holds only near the data: farther out it explodes, leaves its domain "
            "or has no finite variance. For the fit, its coefficients were held constant below "
            f"{low:.4g} and above {high:.4g}."
        )
    if (place := negative_diffusion(found, errors, margin=2)) is not None:
        yield (
            f"The fitted diffusion is clearly negative at {place:.4g}, a value of the series, so "
            "no such process could have given these data. Try another form, or bounds= (--bound)."
        )
    if (flagged := _lopsided(found, errors)).any():
        yield lopsided(family.listed(flagged))


def negative_diffusion(found: Estimate, errors: Uncertainty, margin: float) -> float | None:
    """A value of the series at which D2 is more than `margin` standard errors below zero."""
    x = np.append(found.pairs.span, found.groups.x)
    slopes = found.family.gradient(found.theta, x)[1] @ errors.basis
    spread = np.sqrt(np.einsum("ij,jk,ik->i", slopes, errors.covariance, slopes))
    below = found.family.coefficient(2, found.theta, x) < -margin * spread
    return float(x[below][0]) if below.any() else None


def _lopsided(found: Estimate, errors: Uncertainty) -> NDArray[np.bool_]:
    """Go two standard errors each way along each parameter's profile, and compare the loss."""
    family, (mean, variance) = found.family, found.values
    # Against data that the fit meets exactly: a misfit is the business of the checks.
    criterion = replace(found.criterion, groups=replace(found.groups, mean=mean, spread=variance))
    flagged = np.zeros(len(found.theta), dtype=bool)
    if found.at_bound.any():
        return flagged
    for index, row in enumerate(errors.basis):
        direction = errors.response @ row
        direction *= 2 * errors.stderr[index] / (row @ direction)
        expected = direction @ errors.information @ direction
        for step in (errors.basis @ direction, -errors.basis @ direction):
            if ((found.theta + step < family.lower) | (found.theta + step > family.upper)).any():
                continue
            trial = found.geometry.move(found.frame, step)
            rise = criterion.of(found.moments, trial)
            stretch = (trial[index] - found.theta[index]) / step[index]
            flagged[index] |= not 1 / LOPSIDED < np.sqrt(rise / expected) / stretch < LOPSIDED
    return flagged
