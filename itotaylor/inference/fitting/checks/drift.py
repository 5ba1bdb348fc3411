"""Whether the series determines the drift, and sits where that drift would hold it."""

import math

import numpy as np

from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.uncertainty import Uncertainty

# Standard errors. The drift of an Ornstein–Uhlenbeck process reaches this in 50 relaxation times.
_CLEAR = 5
# A ratio of drift to noise that scatters by less than this share of itself is that of a walk.
_EVEN = 0.2


def drift_check(found: Estimate, errors: Uncertainty, step: Check) -> Check:
    """Is the series long enough for the drift, and any rate in it, to stand out from the noise?"""
    groups, (mean, variance) = found.groups, found.values
    involved = found.frame.gradient[0].any(axis=0)
    if not involved.any():
        return Check("drift", "ok", "The drift has no free parameter.")
    strength = math.sqrt(groups.count @ (mean**2 / variance))
    rate = _rate_strength(found, errors) if _has_rate(found) else None
    duration, level = found.pairs.count * found.pairs.tau, _missed_level(found)
    figures = (("strength", strength), ("rate_strength", rate), ("duration", duration))
    if level is not None:
        return Check(
            "drift", "failed", _lacks_level(found, level), None, (*figures, ("level", level))
        )
    if strength >= _CLEAR and (rate is None or rate >= _CLEAR):
        also = "" if rate is None else f", and its rate of relaxation {rate:.0f}"
        message = f"The drift stands {strength:.0f} standard errors clear of none{also}."
        return Check("drift", "ok", message, None, figures)
    if rate is None:
        verdict = "not significant" if strength < 2 else "only weakly determined"
        message = f"The drift is {verdict}: it is {strength:.1f} standard errors from none."
        return Check("drift", "failed", message, None, figures)
    walks = step.details["correlation"] > 0.9
    message = (
        f"The rate of relaxation is barely determined: it is only {min(rate, strength):.1f} "
        "standard errors from none"
        f"{', and the series is close to a random walk (a unit root)' if walks else ''}. It then "
        f"comes out too high, by some 4/duration = {4 / duration:.2g}, and the errors of "
        f"{found.family.listed(involved)} are only a rough guide. A longer series would help; a "
        "shorter step would not."
    )
    return Check("drift", "failed", message, None, figures)


def _has_rate(found: Estimate) -> bool:
    """Whether the parameters set a pull that varies with the state, also in units of the noise.

    Those of Brownian motion with a drift, plain or geometric, do not.
    """
    diffusion = found.geometry.coefficients(found.theta)[1]
    gradient = found.frame.gradient[0][diffusion > 0]
    if not len(gradient) or not np.ptp(gradient, axis=0).any():
        return False
    ratios = gradient[:, gradient.any(axis=0)] / np.sqrt(diffusion[diffusion > 0, None])
    axes, sizes, _ = np.linalg.svd(ratios / np.abs(ratios).max(axis=0), full_matrices=False)
    axes = axes[:, sizes > 1e-10 * sizes[0]]
    return bool((axes.std(axis=0) > _EVEN * np.abs(axes.mean(axis=0))).any())


def _centred(values: Array, weights: Array) -> Array:
    return np.asarray(values - weights @ values / weights.sum())


def _rate_strength(found: Estimate, errors: Uncertainty) -> float:
    """The part of the mean step that varies with the state, in its standard errors."""
    mean, weights = found.values[0], found.groups.count / found.values[1]
    varying = _centred(mean, weights)
    response = (weights * varying) @ found.slopes[0]
    error = math.sqrt(max(response @ errors.covariance @ response, 0))
    return float(weights @ varying**2 / error) if error else 0.0


def _missed_level(found: Estimate) -> float | None:
    """The level to which the data clearly return, if the fitted drift has no zero near it."""
    groups, (mean, variance) = found.groups, found.values
    low, high = found.pairs.quantiles[[10, 90]]
    bulk = mean[(low <= groups.x) & (groups.x <= high)]
    if not len(bulk) or bulk.min() < 0 < bulk.max():
        return None
    weights = groups.count / variance
    offset, steps = _centred(groups.x, weights), _centred(groups.mean, weights)
    slope = weights @ (offset * steps) / (weights @ offset**2)
    gain = weights @ ((groups.mean - mean) ** 2 - (steps - slope * offset) ** 2)
    if not (slope * math.sqrt(weights @ offset**2) < -_CLEAR and gain > _CLEAR**2):
        return None
    level = float(weights @ (groups.x - groups.mean / slope) / weights.sum())
    return level if low < level < high else None


def _lacks_level(found: Estimate, level: float) -> str:
    state = found.family.sde.states[0]
    at_zero = found.family.coefficient(1, found.theta, np.zeros(1))[0] == 0
    model = "can only relax to 0" if at_zero and found.family.closes else "has no level there"
    held = ", or loosen what holds it" if found.at_bound.any() or found.family.fixed else ""
    return (
        f"The data sit around {state} = {level:.4g} and return to it, but the model {model}, so "
        f"its parameters do not describe them. Give the drift a free level, as in k*(m - {state})"
        f"{held}."
    )
