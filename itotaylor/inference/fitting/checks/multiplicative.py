"""Is a multiplicative term real, or made by the sampling?"""

import itertools

import numpy as np
from scipy.special import chdtrc

from itotaylor.inference.fitting.checks.residuals import one_step, p_value
from itotaylor.inference.fitting.checks.verdict import LEVEL, Check, chance, too_short
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.sandwich import FEWEST_BLOCKS
from itotaylor.inference.fitting.uncertainty import Uncertainty

_NAME = "multiplicative"
_MOST_TERMS = 8


def multiplicative_check(found: Estimate, errors: Uncertainty) -> Check:
    """The figure `real` is None where the model leaves no choice."""
    x = found.pairs.quantiles[5::10]
    diffusion = found.family.coefficient(2, found.theta, x)
    if np.ptp(diffusion) <= 1e-12 * diffusion.max():
        return _additive(found, errors)
    x, diffusion = x[diffusion > 0], diffusion[diffusion > 0]
    if len(x) < 2 or not _can_be_level(found, x, diffusion):
        return _imposed(found)
    # A Wald test that log D2 is level, along the directions in which the parameters can tilt it.
    tilt = np.log(diffusion) - np.log(diffusion).mean()
    slopes = found.family.gradient(found.theta, x)[1] @ errors.basis / diffusion[:, None]
    axes, sizes, directions = np.linalg.svd(slopes - slopes.mean(axis=0), full_matrices=False)
    kept = sizes > 1e-6 * np.abs(slopes).max()
    along = tilt @ axes[:, kept]
    if along @ along < 0.75 * tilt @ tilt:
        return _imposed(found)
    response = sizes[kept, None] * directions[kept]
    statistic = along @ np.linalg.solve(response @ errors.covariance @ response.T, along)
    p, ratio = float(chdtrc(kept.sum(), statistic)), float(diffusion.max() / diffusion.min())
    message = (
        f"The multiplicative term is real ({chance(p)}): after the correction for τ, D2 still "
        f"varies by a factor of {ratio:.3g} over the middle 90% of the data."
        if p < LEVEL
        else f"The multiplicative term is not significant ({chance(p)}): the sampling alone could "
        "have bent D̃2 this much, and additive noise would do."
    )
    return Check(_NAME, "ok", message, p, (("real", p < LEVEL), ("ratio", ratio)))


def _imposed(found: Estimate) -> Check:
    family = found.family
    held = family.fixed or np.isfinite([family.lower, family.upper]).any()
    message = (
        f"The model{', with its fixed values and bounds,' if held else ' itself'} imposes "
        "multiplicative noise, so the fit is no evidence for it. The check of its shape tests that "
        "form."
    )
    return Check(_NAME, "ok", message, figures=(("real", None),))


def _can_be_level(found: Estimate, x: Array, diffusion: Array) -> bool:
    """Whether some θ within the bounds gives additive noise. If none does, there is no test."""
    family, geometry = found.family, found.geometry
    thetas = _switched_off(found, x, diffusion).clip(family.lower, family.upper)
    target = geometry.coefficients(found.theta)
    target[1] = np.median(diffusion)
    refitted = family.project(thetas, geometry.sketch.x, target[None], geometry.weights)[0]
    trials = family.coefficients(np.vstack([thetas, refitted]), x)[:, 1]
    # A term that is merely drowned by a huge constant, or noise that vanishes, does not count.
    sized = (trials > 1e-6 * diffusion.min()) & (trials < 1e6 * diffusion.max())
    level = np.ptp(trials, axis=1) <= 1e-6 * np.ptp(diffusion) + 1e-14 * diffusion.max()
    return bool((sized.all(axis=1) & level).any())


def _switched_off(found: Estimate, x: Array, diffusion: Array) -> Array:
    """θ with any of the parameters of D2 at 0, or one far out, or one where log D2 is flattest."""
    theta, slopes = found.theta, found.family.gradient(found.theta, x)[1] / diffusion[:, None]
    involved = np.flatnonzero(slopes.any(axis=0))[:_MOST_TERMS]
    zeroed = np.tile(theta, (2 ** len(involved), 1))
    zeroed[:, involved] *= np.array(list(itertools.product((1, 0), repeat=len(involved))))
    slopes -= slopes.mean(axis=0)
    flattest = theta - np.nan_to_num(np.log(diffusion) @ slopes / (slopes**2).sum(axis=0))
    alone = np.eye(len(theta), dtype=bool)[involved]
    moved = [np.where(alone, values, theta) for values in (1e9 * theta, -1e9 * theta, flattest)]
    return np.vstack([zeroed, *moved])


def _additive(found: Estimate, errors: Uncertainty) -> Check:
    """A score test for the slope and the curvature that the fitted diffusion lacks."""
    groups = found.groups
    offset = groups.x - groups.average(groups.x)
    y = (offset / np.sqrt(groups.average(offset**2))).clip(-3, 3)
    bends = np.column_stack([y, y**2 - groups.average(y**2)])
    p = p_value(found, errors, one_step(found), bends[:, :0], bends)
    if p is None or found.pairs.blocks < FEWEST_BLOCKS:
        return too_short(_NAME, "for multiplicative noise")
    if p >= LEVEL:
        message = (
            f"There is no sign of multiplicative noise ({chance(p)}): any curvature of the "
            "measured D̃2 is made by the sampling."
        )
        return Check(_NAME, "ok", message, p, (("real", False),))
    message = (
        f"The noise is multiplicative, which this fit is not ({chance(p)}): the variance of a step "
        "depends on the state more than the sampling explains. Let the diffusion depend on the "
        f"state {found.family.sde.states[0]}."
    )
    return Check(_NAME, "failed", message, p, (("real", True),))
