"""Starting values: the model's coefficients laid over the measured ones.

Parameters that enter linearly, or as a power such as s² or 1/T, come from least squares. The
others are scanned over values made from the scales of the data.
"""

import itertools

import numpy as np

from itotaylor.inference.fitting.criteria import Cushioned
from itotaylor.inference.fitting.domain import outside_domain
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.geometry import Geometry
from itotaylor.inference.fitting.moments import EulerMoments
from itotaylor.inference.fitting.optimiser import minimise

_DRAWS, _CHAINS, _SWEEPS = 1500, 5, 2
_MOST_STARTS = 3
_MOST_SIGNS, _MOST_LIFT = 8, 16
_CUSHION = 0.1  # of the measured variance


def starts(geometry: Geometry) -> list[Array]:
    """A few distinct points, the most promising first."""
    family, pairs = geometry.family, geometry.pairs
    criterion, euler = _criterion(geometry), EulerMoments(family, pairs)
    scanned = [i for i in range(len(family.names)) if i not in family.linear]
    base = np.where(family.upper <= 0, -1.0, 1.0).clip(family.lower, family.upper)
    found, losses = _scan(geometry, base, scanned) if scanned else _completed(geometry, base[None])
    if not np.isfinite(losses).any():
        defined = family.coefficients(base, pairs.sample.values)
        raise outside_domain(
            family.sde, pairs.sample, ~(np.isfinite(defined[0]) & (defined[1] > 0))
        )
    ranked = []
    for theta, loss in zip(found[np.isfinite(losses)], losses[np.isfinite(losses)], strict=True):
        better = minimise(criterion, euler, geometry, theta, steps=40 if scanned else 3)
        usable = _defined(geometry, better.theta[None])[0]
        ranked.append((better.loss, better.theta) if usable else (loss, theta))
    # Of two ways to write one model, such as a Hill function and its mirror, the more positive.
    # No search leaves a point where parameters have merged, such as k = 0, m = ∞ in k (m − x).
    ranked.sort(key=lambda e: e[0] + 0.01 * (e[1] < 0).sum() + len(geometry.frame(e[1]).idle))
    chosen: list[Array] = []
    for loss, theta in ranked:
        # The lag distorts the coefficients, so a near miss here may be the best in the end.
        close = loss < ranked[0][0] + 20 + 0.005 * pairs.count
        if close and all(geometry.distance(theta, other) > 0.02 for other in chosen):
            chosen.append(theta)
    return chosen[:_MOST_STARTS]


def _criterion(geometry: Geometry) -> Cushioned:
    return Cushioned(geometry.sketch, _CUSHION * geometry.variance)


def _defined(geometry: Geometry, thetas: Array) -> Array:
    """Whether each θ gives a diffusion out to the ends of the data."""
    ends = geometry.family.coefficients(thetas, geometry.pairs.span)
    return np.asarray(np.isfinite(ends).all(axis=(1, 2)) & (ends[:, 1] >= 0).all(axis=1))


def _completed(geometry: Geometry, thetas: Array, lift: float = 1) -> tuple[Array, Array]:
    """Each θ with its best linear parameters, and its loss."""
    family, sketch, tau = geometry.family, geometry.sketch, geometry.pairs.tau
    # Least squares may make the diffusion negative in a tail. A flatter target does not.
    level = np.median(geometry.variance)
    variances = [geometry.variance, (geometry.variance + level) / 2, level + 0 * sketch.x]
    targets = np.array([[sketch.mean, lift * variance / 2] for variance in variances]) / tau
    trials = family.project(thetas, sketch.x, targets, geometry.weights)
    flat = trials.reshape(-1, thetas.shape[1])
    moments = geometry.coefficients(flat) * [[tau], [2 * tau]]
    losses = _criterion(geometry).loss(moments.swapaxes(0, 1))
    losses = np.where(_defined(geometry, flat), losses, np.inf).reshape(len(targets), -1)
    if lift < _MOST_LIFT and not np.isfinite(losses).any():
        # A coarse step shows too little of D2, maybe less than a fixed term of it.
        return _completed(geometry, thetas, 4 * lift)
    return trials[losses.argmin(axis=0), np.arange(len(thetas))], losses.min(axis=0)


def _candidates(geometry: Geometry, index: int) -> Array:
    """Values that a parameter could have: an exponent, a place, a length, a rate, a strength."""
    pairs, sketch = geometry.pairs, geometry.sketch
    width = np.sqrt(sketch.average((sketch.x - sketch.average(sketch.x)) ** 2))
    size, variance = np.sqrt(sketch.average(sketch.x**2)), np.median(geometry.variance)
    rate, noise = variance / width**2 / pairs.tau, np.sqrt(variance / pairs.tau)
    scales = [1, size, rate, rate**0.5, rate * width, rate / width, rate / width**2, noise]
    scales += [noise**2, noise / size, noise**2 / size, noise / size**0.5, width**2, size**2]
    sizes = np.concatenate(
        [
            np.outer(scales, [0.1, 0.3, 1, 3, 10]).ravel(),
            width * np.geomspace(0.03, 30, 37),
        ]
    )
    sizes = np.concatenate([sizes, 1 / sizes, np.arange(0.25, 4.1, 0.25)])
    places = np.append(pairs.quantiles[::5], np.add.outer(pairs.span, [-width, width]))
    # Whatever else its unit may be, some power of ten is near.
    decades = np.log10(sizes[np.isfinite(sizes) & (sizes > 0)])
    sizes = np.append(sizes, 10 ** np.linspace(decades.min() - 3, decades.max() + 3, 40))
    logarithms = np.log(scales)  # for a parameter in an exponent, as in exp(l)
    values = np.concatenate([sizes, -sizes, places, -places, logarithms, -logarithms, [0]])
    low, high = geometry.family.lower[index], geometry.family.upper[index]
    if np.isfinite(high - low):
        values = np.append(values, np.linspace(low, high, 41))
    values = np.concatenate([values, low + sizes[::8], high - sizes[::8]])
    return np.unique(values[np.isfinite(values)].clip(low, high))


def _scan(geometry: Geometry, base: Array, scanned: list[int]) -> tuple[Array, Array]:
    """Promising points and their losses, from a scan along one parameter after the other."""
    values = {index: _candidates(geometry, index) for index in scanned}

    def along(theta: Array, index: int) -> tuple[Array, Array]:
        thetas = np.tile(theta, (len(values[index]), 1))
        thetas[:, index] = values[index]
        return _completed(geometry, thetas)

    if len(scanned) == 1:
        thetas, losses = along(base, scanned[0])
        padded = np.pad(losses, 1, constant_values=np.inf)
        dips = np.flatnonzero((losses <= padded[:-2]) & (losses <= padded[2:]))
        best = dips[np.argsort(losses[dips])[:_MOST_STARTS]]
        return thetas[best], losses[best]
    rng = np.random.default_rng(0)  # the same data always give the same fit
    thetas = np.tile(base, (_DRAWS, 1))
    for index in scanned:
        thetas[1:, index] = rng.choice(values[index], _DRAWS - 1)
    thetas, losses = _completed(geometry, thetas)
    best = np.argsort(losses)[:_CHAINS]
    for chain, _, index in itertools.product(best, range(_SWEEPS), scanned):
        line, along_line = along(thetas[chain], index)
        if along_line.min() < losses[chain]:
            thetas[chain], losses[chain] = line[along_line.argmin()], along_line.min()
    return thetas[best], losses[best]


def positive_twin(geometry: Geometry, theta: Array) -> tuple[Array, Array]:
    """Of the θ that differ only in sign and give one model, the positive; and which signs vary."""
    family = geometry.family
    signs = np.ones((2 ** min(len(theta), _MOST_SIGNS), len(theta)))
    signs[:, :_MOST_SIGNS] = list(itertools.product((1, -1), repeat=min(len(theta), _MOST_SIGNS)))
    twins = theta * signs
    same = np.isclose(geometry.coefficients(twins), geometry.coefficients(theta), 1e-13, 0)
    twins = twins[
        same.all(axis=(1, 2)) & ((family.lower <= twins) & (twins <= family.upper)).all(1)
    ]
    if not len(twins):
        return theta, np.zeros(len(theta))
    return max(twins, key=tuple), np.ptp(twins, axis=0)
