"""Are the measured D̃3 and D̃4 those that the finite lag alone would give?

The test sums the cubic and the quartic that are orthonormal under the model's own law of a step.
These are uncorrelated with the score, and their variance needs the model's moments up to the
eighth. A variance taken from the data would grow with the very jumps that it should expose.
"""

from contextlib import suppress

import numpy as np
from scipy.special import chdtrc

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.checks.verdict import LEVEL, Check, chance
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.moments import increments, standardised
from itotaylor.inference.fitting.uncertainty import Uncertainty

_NAME = "higher_moments"
# The skewness of the sum of z⁴, as extrapolated from the lower moments, up to which it is normal.
_MOST_SKEW = 20
_SHIFTS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 6])  # standard errors


def higher_check(found: Estimate, errors: Uncertainty) -> Check:
    moments = found.moments.further(order=8)
    try:
        values = moments.at(found.theta)(found.groups.x)
        slopes = found.geometry.slopes(moments, found.frame, found.groups.x)
    except ConvergenceError as error:
        return _untested(f"the model's higher moments cannot be computed. {error}")
    polynomials = _orthonormal(standardised(values))
    usable = np.isfinite(polynomials).all(axis=(0, 1)) & np.isfinite(slopes).all(axis=(0, 2))
    totals = found.tally.totals[:, usable]
    count = totals[0]
    if count.sum() < found.pairs.count / 2:
        return _untested("the model's higher moments cannot be computed at most of the values.")
    values, slopes, polynomials = values[:, usable], slopes[:, usable], polynomials[..., usable]
    law = standardised(values)

    # D̃3 is odd in a symmetric model, so a trend in the state is tested besides the level.
    trend = np.array([np.ones(len(count)), found.groups.rank[usable] - 0.5])
    variance = np.kron(np.eye(2), trend * count @ trend.T)

    def summed(polynomials: Array) -> Array:
        return np.asarray(np.einsum("hkg,kg,ig->hi", polynomials, totals, trend).ravel())

    def misfit(step: Array) -> float:
        """The statistic, if the true parameters were known to lie this far from the fitted."""
        other = moments.at(found.geometry.move(found.frame, step))(found.groups.x[usable])
        other[0] -= values[0]
        scaled = increments(other) / values[1] ** (np.arange(1, 9)[:, None] / 2)
        sums = summed(_orthonormal(np.vstack([law[0], scaled])))
        return float(sums @ np.linalg.pinv(variance) @ sums)

    sums = summed(polynomials)
    pull = np.einsum(
        "hkg,kgd,ig->hid", polynomials, _power_slopes(values, slopes), trend * count
    ).reshape(len(sums), -1)
    doubt = errors.response @ errors.scatter @ errors.response
    weighted = np.linalg.pinv(variance + pull @ doubt @ pull.T) @ sums
    statistic = float(sums @ weighted)
    # The kurtosis can grow so fast with a parameter that this linear allowance is too small.
    excuse = doubt @ pull.T @ weighted
    length = np.sqrt(weighted @ pull @ excuse)
    for shift in _SHIFTS[(length > _SHIFTS) & (statistic > len(sums))]:
        with suppress(ConvergenceError):
            other = shift**2 + misfit(errors.basis @ excuse * shift / length)
            statistic = float(np.fmin(statistic, other))

    measured, expected = totals[3:].sum(axis=1) / count.sum(), law[3:] @ count / count.sum()
    figures = (
        ("skewness", float(measured[0])),
        ("expected_skewness", float(expected[0])),
        ("kurtosis", float(measured[1])),
        ("expected_kurtosis", float(expected[1])),
    )
    shapes = (
        f"the residuals have skewness {measured[0]:.2f} and kurtosis {measured[1]:.2f}, against "
        f"{expected[0]:z.2f} and {expected[1]:.2f} from the model"
    )
    p = float(chdtrc(len(sums), statistic))
    infinite = moments.frozen and not found.moments.frozen
    heavy = expected[-1] ** 1.5 / expected[1] ** 3 > _MOST_SKEW * np.sqrt(count.sum())
    if heavy:
        # Markov's inequality holds whatever the tails are, as long as the variance exists.
        p = len(sums) / statistic
    if infinite or (heavy and p >= LEVEL):
        return _untested(
            "the tails of the fitted model are so heavy that a few rare steps decide these "
            f"moments, which makes the test invalid. For what it is worth, {shapes}.",
            figures,
        )
    if p >= LEVEL:
        message = f"The measured D̃3 and D̃4 are explained by the finite τ ({chance(p)}): {shapes}."
        return Check(_NAME, "ok", message, p, figures)
    message = (
        f"The measured D̃3 and D̃4 are not explained by the finite τ ({chance(p)}): {shapes}. The "
        "usual causes are jumps, outliers, a strength of noise that changes with time, and a "
        "diffusion of the wrong form."
    )
    return Check(_NAME, "failed", message, p, figures)


def _untested(reason: str, figures: tuple[tuple[str, float], ...] = ()) -> Check:
    return Check(_NAME, "untested", f"D̃3 and D̃4 cannot be tested: {reason}", None, figures)


def _orthonormal(law: Array) -> Array:
    """By (cubic or quartic, power of z, group). NaN where these are the moments of no law."""
    products = law[np.add.outer(np.arange(5), np.arange(5))]
    found: list[Array] = []
    for power in np.eye(5):
        polynomial = np.outer(power, np.ones(law.shape[1]))
        for other in found:
            polynomial -= other * np.einsum("ig,ijg,jg->g", polynomial, products, other)
        square = np.einsum("ig,ijg,jg->g", polynomial, products, polynomial)
        found.append(polynomial / np.sqrt(square))
    return np.array(found[3:])


def _power_slopes(values: Array, slopes: Array) -> Array:
    """How E z^k changes with the true parameters while z is defined by the fitted ones."""
    k = np.arange(1, 5)[:, None, None]
    central = np.vstack([np.ones_like(values[:1]), np.zeros_like(values[:1]), values[1:3]])
    change = k * central[..., None] * slopes[0]
    change[1:] += slopes[1:4]
    return np.concatenate([0 * change[:1], change / values[1, :, None] ** (k / 2)])
