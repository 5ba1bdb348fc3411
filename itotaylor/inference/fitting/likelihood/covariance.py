"""The covariance of a maximum of a likelihood, and what limits it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from itotaylor.inference.fitting.checks import reliability
from itotaylor.inference.fitting.likelihood.maximiser import Local, totals
from itotaylor.inference.fitting.likelihood.problem import Likelihood
from itotaylor.inference.fitting.sandwich import block_count, larger, widened
from itotaylor.runtime.arrays import Array

# Unknowns whose slopes are dependent to this share of their size cannot be told apart.
_DEPENDENT = 1e-12
_SMALL_STEP = 0.01  # in standard errors, so that the slopes are exact enough to show that
_INACCURATE = 1.0  # the error of a log-likelihood that is worth a warning


class Errors(NamedTuple):
    covariance: Array  # of θ
    widening: float


def undetermined(likelihood: Likelihood, local: Local) -> NDArray[np.bool_]:
    """The unknowns in any combination that changes no term of the likelihood."""
    sizes, unknowns = np.sqrt(np.diag(local.information)), likelihood.unknowns
    if not (sizes > 0).all():
        return np.asarray(~(sizes > 0))
    scores = local.scores / sizes[:, None]
    if np.linalg.eigvalsh(scores @ scores.T)[0] < 1e-5:
        steps = np.minimum(
            _SMALL_STEP / sizes, 1e-4 * np.where(local.theta != 0, np.abs(local.theta), np.inf)
        )
        centre, moves = (
            local.theta.clip(unknowns.lower + steps, unknowns.upper - steps),
            np.diag(steps),
        )
        sharper = likelihood.terms(centre + moves) - likelihood.terms(centre - moves)
        if np.isfinite(sharper).all() and sharper.any(axis=1).all():
            scores = sharper / np.linalg.norm(sharper, axis=1, keepdims=True)
    shares, axes = np.linalg.eigh(scores @ scores.T)
    return np.asarray((np.abs(axes[:, shares < _DEPENDENT]) > 1e-3).any(axis=1))


def errors(likelihood: Likelihood, local: Local) -> Errors:
    """By the sandwich formula, with the scatter of the score from the model or the data."""
    sizes = np.sqrt(np.diag(local.curvature))
    curvature, scores = local.curvature / sizes / sizes[:, None], local.scores / sizes[:, None]
    inverse, count = np.asarray(np.linalg.inv(curvature), dtype=np.float64), scores.shape[1]
    scatter = larger(curvature, scores @ scores.T)
    sums = np.add.reduceat(
        scores, np.arange(block_count(count)) * count // block_count(count), axis=1
    ).T
    scatter, widening = widened(scatter, sums, inverse, always=not likelihood.is_conditional)
    covariance = inverse @ scatter @ inverse / sizes / sizes[:, None]
    return Errors((covariance + covariance.T) / 2, widening)


def reported_covariance(likelihood: Likelihood, theta: Array, covariance: Array) -> Array:
    """With each noise as a standard deviation. Near 0 its error is the root of its variance's."""
    least = np.diag(covariance) ** 0.25 / 2
    slopes = np.where(
        likelihood.unknowns.is_noise, 0.5 / np.maximum(np.sqrt(np.abs(theta)), least), 1
    )
    return np.asarray(covariance * slopes * slopes[:, None])


def _lopsided(likelihood: Likelihood, local: Local, covariance: Array) -> NDArray[np.bool_]:
    """Go two standard errors each way along each unknown's profile, and compare the fall.

    Where the fall is too steep, the others are moved by factors instead, as along a power law.
    """
    unknowns, flagged = likelihood.unknowns, np.zeros(len(local.theta), dtype=bool)
    sizes = np.sqrt(np.diag(local.curvature))
    inverse = np.linalg.inv(local.curvature / sizes / sizes[:, None]) / sizes / sizes[:, None]
    steps = inverse * (2 * np.sqrt(np.diag(covariance)) / np.diag(inverse))[:, None]
    expected = np.einsum("ij,jk,ik->i", steps, local.curvature, steps) / 2
    for side in (1, -1):
        straight = local.theta + side * steps
        bent = local.theta * np.exp(side * steps / local.theta)
        bent[np.diag_indices(len(bent))] = np.diag(straight)
        inside = ((unknowns.lower <= straight) & (straight <= unknowns.upper)).all(axis=1)
        fall = local.value - totals(likelihood, straight.clip(unknowns.lower, unknowns.upper))
        if len(steep := np.flatnonzero(inside & (fall > reliability.LOPSIDED**2 * expected))):
            curved = np.nan_to_num(bent[steep]).clip(unknowns.lower, unknowns.upper)
            fall[steep] = np.minimum(fall[steep], local.value - totals(likelihood, curved))
        ratio = np.sqrt(fall / expected)
        flagged |= inside & ~((ratio > 1 / reliability.LOPSIDED) & (ratio < reliability.LOPSIDED))
    return flagged


def caveats(likelihood: Likelihood, local: Local, found: Errors) -> Iterator[str]:
    unknowns, theta = likelihood.unknowns, local.theta
    at_bound = unknowns.at_bound(theta)
    for index in np.flatnonzero(at_bound):
        side = "lower" if theta[index] == unknowns.lower[index] else "upper"
        yield reliability.bound_reached(
            unknowns.names[index], side, unknowns.reported(theta)[index]
        )
    yield from reliability.of_sample(
        len(likelihood.data.later), found.widening if likelihood.is_conditional else 1
    )
    if not at_bound.any() and (flagged := _lopsided(likelihood, local, found.covariance)).any():
        yield reliability.lopsided(unknowns.listed(flagged))
    if likelihood.error > _INACCURATE:
        size = (
            f"by {likelihood.error:.2g}"
            if np.isfinite(likelihood.error)
            else "by an unknown amount"
        )
        yield (
            f"The log-likelihood may be off {size}, as when a few steps lie very far in the tails. "
            "The estimates may then be off by a good part of their errors."
        )
