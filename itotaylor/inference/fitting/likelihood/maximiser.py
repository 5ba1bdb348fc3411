"""The maximum of a likelihood, by Newton's method with derivatives from differences.

Far from it, the curvature has the shape of the outer products of the terms' slopes (Berndt, Hall,
Hall and Hausman, 1974). Steps are damped after Levenberg and Marquardt, and are measured in
standard errors, so no unit enters.
"""

import itertools
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.likelihood.problem import Likelihood
from itotaylor.runtime.arrays import Array

_LOG = logging.getLogger(__name__)

_STEP = 0.1  # of a difference, in standard errors with the other unknowns held
_FIRST_STEP, _LONGEST_STEP = 1e-4, 0.02  # as shares of an unknown's size
_RESOLVED = 1e-7  # a second difference below this may be rounding
# Twice the gain that the next step promises: near the maximum, and at it.
_NEAR, _CONVERGED = 30.0, 1e-3
_WIDEST_FACTOR = 7.0  # the logarithm of what one step may multiply an unknown by
_SLIP = 2.0  # the fall that a new, rough discretisation may bring
_MOST_ITERATIONS, _PATIENCE = 100, 8
# Shares of the largest information: the least that counts, and that below which second differences
# are too rough.
_FLATTEST, _WEAK = 1e-12, 1e-5
_DAMPINGS = 0, 1e-4, 1e-2, 0.3, 3, 30, 300, 1e4, 1e6
_MOST_NUMBERS = 1 << 25  # terms that are held at once


class Local(NamedTuple):
    """The likelihood near `theta`. `scores` are the slopes by (unknown, term), and `curvature` is
    minus the matrix of second derivatives, made positive."""

    theta: Array
    value: float
    gradient: Array
    scores: Array
    curvature: Array
    is_resolved: bool

    @property
    def information(self) -> Array:
        return np.asarray(self.scores @ self.scores.T)


class Maximum(NamedTuple):
    local: Local
    converged: bool


def totals(likelihood: Likelihood, thetas: Array) -> Array:
    """The log-likelihood of each θ, or minus infinity."""
    size = _MOST_NUMBERS // len(likelihood.data.lags) + 1
    parts = (
        likelihood.terms(thetas[i : i + size]).sum(axis=1) for i in range(0, len(thetas), size)
    )
    found = np.concatenate(list(parts))
    return np.where(np.isfinite(found), found, -np.inf)


def _positive(curvature: Array, information: Array) -> Array:
    """The curvature with its signs mended, and nowhere far below the information."""
    sizes = np.sqrt(np.diag(information)).clip(min=1e-300)
    shares, axes = np.linalg.eigh(information / sizes / sizes[:, None])
    root = sizes[:, None] * axes * np.sqrt(shares.clip(min=_FLATTEST))
    inverse = (axes / np.sqrt(shares.clip(min=_FLATTEST))).T / sizes
    relative, weak = inverse @ curvature @ inverse.T, shares < _WEAK
    relative[weak], relative[:, weak] = 0, 0
    relative[weak, weak] = np.median(np.abs(np.diag(relative))[~weak]) if not weak.all() else 1
    ratios, axes = np.linalg.eigh(relative)
    ratios = np.abs(ratios).clip(min=min(np.median(np.abs(ratios)), 1) / 30)
    return np.asarray((root @ axes * ratios) @ (root @ axes).T)


def _differences(likelihood: Likelihood, theta: Array, steps: Array, full: bool) -> Local | None:
    """None if the model is not defined at `theta`. The `steps` shrink where it ends nearby."""
    unknowns, count = likelihood.unknowns, len(theta)
    for _ in range(6):
        centre = theta.clip(unknowns.lower + steps, unknowns.upper - steps)
        moves = np.diag(steps)
        terms = likelihood.terms(np.vstack([centre, centre + moves, centre - moves]))
        sums = terms.sum(axis=1)
        if np.isfinite(sums).all():
            break
        steps[~np.isfinite(sums[0] + sums[1 : count + 1] + sums[count + 1 :])] /= 10
    else:
        return None
    scores = (terms[1 : count + 1] - terms[count + 1 :]) / (2 * steps[:, None])
    information, drops = scores @ scores.T, 2 * sums[0] - sums[1 : count + 1] - sums[count + 1 :]
    expected = np.diag(information) * steps**2
    resolved = expected > _RESOLVED * (1 + abs(sums[0]) / 1e4)
    factors = np.sqrt(np.where(resolved, (drops / expected).clip(1e-3, 1e3), 1))
    factors[drops <= 0] = 1
    curvature = information * factors * factors[:, None]
    if full and count > 1 and resolved.all():
        rows, columns = np.array(list(itertools.combinations(range(count), 2))).T
        both = moves[rows] + moves[columns]
        corners = totals(likelihood, np.vstack([centre + both, centre - both])).reshape(2, -1)
        mixed = (2 * sums[0] - corners.sum(axis=0) - drops[rows] - drops[columns]) / 2
        if np.isfinite(mixed).all():
            curvature = np.diag(drops)
            curvature[rows, columns] = curvature[columns, rows] = mixed
            curvature = curvature / steps / steps[:, None]
    curvature, shift = _positive(curvature, information), theta - centre
    gradient = scores.sum(axis=1) - curvature @ shift
    value = totals(likelihood, theta[None])[0] if shift.any() else sums[0]
    return Local(theta, float(value), gradient, scores, curvature, bool(resolved.all()))


def _proposal(likelihood: Likelihood, local: Local, damping: float) -> Array:
    """The step to the top of the damped parabola, within the bounds."""
    unknowns, sizes = likelihood.unknowns, np.sqrt(np.diag(local.curvature)).clip(min=1e-300)
    matrix = local.curvature / sizes / sizes[:, None] + (damping + 1e-13) * np.eye(len(sizes))
    low, high = ((bound - local.theta) * sizes for bound in (unknowns.lower, unknowns.upper))
    step = np.linalg.solve(matrix, local.gradient / sizes)
    if ((step < low) | (step > high)).any():
        root = np.linalg.cholesky(matrix).T
        step = lsq_linear(root, root @ step, (low, high), "bvls").x
    ends = [step <= low * (1 - 1e-12), step >= high * (1 - 1e-12)]
    return np.asarray(
        np.select(ends, [unknowns.lower, unknowns.upper], local.theta + step / sizes) - local.theta
    )


def _climbed(likelihood: Likelihood, local: Local, sizes: Array) -> Array | None:
    """A higher point. Each step is tried straight and as factors, which follows power laws."""
    theta, unknowns = local.theta, likelihood.unknowns
    # A long step can switch jumps off, and their law then has no slope to come back by.
    cautious = bool(unknowns.sde.jumps)
    reach = np.maximum(np.abs(theta), sizes) * (1 if cautious else np.inf)
    widest = 1.0 if cautious else _WIDEST_FACTOR

    def along(step: Array, lengths: list[float]) -> Array:
        moves = np.multiply.outer(lengths, step).clip(-reach, reach)
        factors = np.where(theta != 0, theta * np.exp((moves / theta).clip(-widest, widest)), moves)
        trials = np.stack([theta + moves, factors], axis=1).reshape(-1, len(theta))
        # The difference of a bound and a value may not add up to the bound again.
        trials[np.isclose(trials, unknowns.lower, 1e-13, 0)] = -np.inf
        trials[np.isclose(trials, unknowns.upper, 1e-13, 0)] = np.inf
        return np.asarray(trials.clip(unknowns.lower, unknowns.upper))

    for damping in _DAMPINGS:
        step = _proposal(likelihood, local, damping)
        if (np.abs(step) > reach).any() and damping < _DAMPINGS[-1]:
            continue
        promised = step @ local.gradient - step @ local.curvature @ step / 2
        near = promised < _NEAR / 2
        trials = along(step, [1.0] if near or not likelihood.is_quick else [1.0, 0.4, 2.5])
        values = totals(likelihood, trials[:1] if near else trials)
        if near and not values[0] - local.value > promised / 2:
            values = np.append(values, totals(likelihood, trials[1:]))
        best, length = int(values.argmax()), 2.5 if len(trials) > 2 else 1.0
        if values[best] > local.value:
            found, top = trials[best], values[best]
            while top - local.value > 1.3 * promised and length < 1e4:
                length *= 2.5
                values = totals(likelihood, trials := along(step, [length]))
                if not values.max() > top:
                    break
                found, top = trials[values.argmax()], values.max()
            return np.asarray(found)
    return None


def maximise(
    likelihood: Likelihood,
    theta: Array,
    sizes: Array,
    tolerance: float = _CONVERGED,
    iterations: int = _MOST_ITERATIONS,
    progress: Callable[[], None] = lambda: None,
) -> Maximum:
    """From `theta`, whose entries have about these `sizes`. A loose tolerance keeps it rough."""
    unknowns, polished = likelihood.unknowns, tolerance <= _CONVERGED
    room = (unknowns.upper - unknowns.lower) / 4
    steps = np.minimum(
        _FIRST_STEP * np.where(theta != 0, np.minimum(np.abs(theta), sizes), sizes), room
    )
    local, promised, prepared, stalled = None, np.inf, None, 0
    for iteration in range(iterations):
        progress()
        near = promised < _NEAR
        # A discretisation holds for a few standard errors, and only the last must be fine.
        fine = near and polished
        if (
            prepared is None
            or not near
            or prepared[1] != fine
            or _distance(local, theta, prepared[0]) > _NEAR
        ):
            theta = _prepared(likelihood, theta, local, rough=not fine)
            prepared = theta, fine
        found = _differences(
            likelihood, theta, steps, near or likelihood.is_quick or iteration >= _PATIENCE
        )
        if found is None or not np.isfinite(found.curvature).all():
            break
        gain, local = found.value - (-np.inf if local is None else local.value), found
        step = _proposal(likelihood, local, 0)
        promised = float(2 * step @ local.gradient - step @ local.curvature @ step)
        errors = np.maximum(np.diag(local.information), np.diag(local.curvature)) ** -0.5
        _LOG.debug(
            "%s: %.3f, and %.3g to gain, at %s",
            likelihood.name,
            local.value,
            promised / 2,
            unknowns.describe(theta),
        )
        before = steps
        steps = np.minimum.reduce(
            [_STEP * errors, _LONGEST_STEP * np.maximum(np.abs(theta), sizes), room]
        )
        settled = local.is_resolved or (steps < 2 * before).all()
        if promised < tolerance and (fine or not polished) and settled:
            # So short a step needs no new derivatives.
            last = (theta + step).clip(unknowns.lower, unknowns.upper)
            return Maximum(local._replace(theta=last, value=local.value + promised / 2), True)
        stalled = stalled + 1 if abs(gain) < tolerance / 10 else 0
        if stalled > 3:
            break
        if promised >= tolerance and (higher := _climbed(likelihood, local, sizes)) is not None:
            theta = higher
            if near or promised < 10 * _NEAR:
                promised = min(promised, _NEAR / 2)
    if local is None:
        raise ConvergenceError(f"The likelihood is not defined at {unknowns.describe(theta)}.")
    return Maximum(local, False)


def _distance(local: Local | None, theta: Array, other: Array) -> float:
    return np.inf if local is None else float((theta - other) @ local.curvature @ (theta - other))


def _prepared(likelihood: Likelihood, theta: Array, local: Local | None, rough: bool) -> Array:
    """`theta`, or a point on the way back to the last one if the likelihood cannot be had there."""
    for _ in range(4):
        try:
            likelihood.prepare(theta, rough)
        except ConvergenceError:
            if local is None:
                raise
        else:
            # A rise that was seen with the last point's discretisation may be only its error.
            if local is None or likelihood.is_quick or not rough:
                return theta
            if totals(likelihood, theta[None])[0] > local.value - _SLIP:
                return theta
        theta = (theta + local.theta) / 2
    assert local is not None
    likelihood.prepare(local.theta, rough)
    return local.theta
