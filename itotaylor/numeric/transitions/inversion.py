"""The part of a step's law that has at least one jump, by Fourier inversion.

A discrete transform has an absolute error, which would swamp the tails. So a pair far out takes the
density times exp(θy), for a tilt θ near its saddle point, where that product is near its peak. Its
transform is the generating function along Re z = θ. Pairs that can share a tilt share a `Window`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from itotaylor.numeric.transitions.jump_step import JumpStep
from itotaylor.numeric.transitions.lags import Indices, lagrange_weights
from itotaylor.runtime.arrays import Array

_SLACK = 8.0  # a pair may lose a factor exp(8) of accuracy against its best tilt
_TILTS = np.geomspace(1e-3, 1e7, 400)  # over the standard deviation
_TILT_NODES = 16
_NEAREST_POLE = 1e-3  # a tilt stays this share short of where the generating function ends
_WIDTHS = 12.0  # standard deviations in the first period
_FIRST_POINTS, _MOST_POINTS, _MOST_NODES, _MOST_LAGS = 256, 2**20, 512, 64
_MOST_WORK = 2**24  # points × nodes in time × lags
_LONGER = 1.7  # no whole number, so that the images of a longer period fall elsewhere
_ROUNDING = 4e-16  # of the transform's values, as a share of the sum of their sizes
_FILTER_DEPTH, _FILTER_ORDER = 36.0, 12  # so an unresolved kink harms only its neighbourhood
_ALWAYS_JUMPS = 40.0  # exp(−40) is below rounding


class Inverted(NamedTuple):
    """The logarithms of the density and of the rounding error in it."""

    density: Array
    rounding: Array


@dataclass(frozen=True)
class Window:
    """A discretisation for some pairs. `pole` is the bound on the tilt when that was chosen."""

    pairs: Indices
    lags: Array
    tilt: float
    pole: float
    period: float
    points: int = _FIRST_POINTS
    time_nodes: int = 4
    lag_nodes: int = 4

    def refinements(self, step: JumpStep) -> Iterator["Window"]:
        """Windows that each reduce one source of error."""
        yield replace(self, points=2 * self.points)
        points = fft.next_fast_len(math.ceil(_LONGER * self.points), real=True)
        yield replace(self, period=self.period * points / self.points, points=points)
        if step.slope:
            yield replace(self, time_nodes=2 * self.time_nodes)
        if len(np.unique(self.lags)) > self.lag_nodes:
            yield replace(self, lag_nodes=self.lag_nodes * 3 // 2)

    def is_affordable(self, share: float = 1.0) -> bool:
        """Whether it takes no more than this share of the most work that a window may."""
        sizes = self.points, self.time_nodes, min(self.lag_nodes, len(np.unique(self.lags)))
        limits = _MOST_POINTS, _MOST_NODES, _MOST_LAGS
        return math.prod(sizes) <= share * _MOST_WORK and bool(np.less_equal(sizes, limits).all())

    def density(self, step: JumpStep, y: Array) -> Inverted:
        """At the residuals y of this window's pairs."""
        tilt = self.tilt
        if tilt and math.isfinite(self.pole):  # it follows the pole, which it must not cross
            pole = step.steepest_tilt(math.copysign(1, tilt), self.lags.max())
            tilt *= pole / self.pole if math.isfinite(pole) else 1
        total, scale, rounding = np.zeros((3, len(y)))
        for lag, weights in self._lag_weights():
            spectrum, log_mass = self._spectrum(step, tilt, lag)
            total += weights * self._series(spectrum, y)
            scale += weights * log_mass
            noise = _ROUNDING * (1 + abs(log_mass) + step.rate * lag) * np.abs(spectrum).sum()
            rounding += np.abs(weights) * 2 * noise / self.period
        scale -= tilt * y
        # Where rounding is all that is left, this keeps the logarithm finite.
        return Inverted(np.log(np.hypot(total, rounding)) + scale, np.log(rounding) + scale)

    def distribution(self, step: JumpStep, y: Array) -> Array:
        """P(Y ≤ y) given a jump, in a window without a tilt."""
        total = np.zeros(len(y))
        for lag, weights in self._lag_weights():
            spectrum = self._spectrum(step, 0.0, lag)[0]
            spectrum[0], spectrum[1:] = 0, spectrum[1:] / (-1j * self._frequencies[1:])
            ends = np.append(y, step.extent(lag)[0] - self.period / 2)
            primitive = self._series(spectrum, ends) + (ends - ends[-1]) / self.period
            total += weights * (primitive[:-1] - primitive[-1])
        return total

    @property
    def _frequencies(self) -> Array:
        return 2 * np.pi / self.period * np.arange(self.points // 2 + 1, dtype=np.float64)

    def _lag_weights(self) -> Iterator[tuple[float, Array]]:
        """The distinct lags if they are few, or else Chebyshev's nodes, with each pair's weight."""
        nodes = np.unique(self.lags)
        if len(nodes) <= self.lag_nodes:
            return ((lag, (self.lags == lag).astype(np.float64)) for lag in nodes)
        places = np.polynomial.chebyshev.chebpts1(self.lag_nodes)
        middle, half = (nodes[-1] + nodes[0]) / 2, (nodes[-1] - nodes[0]) / 2
        weights = lagrange_weights(places, (self.lags - middle) / half)
        return zip(middle + half * places, weights.T, strict=True)

    def _spectrum(self, step: JumpStep, tilt: float, lag: float) -> tuple[Any, float]:
        """The characteristic function of the tilted law given a jump, and the log of its norm."""
        u = self._frequencies
        exponent = step.exponent(tilt + 1j * u, lag, self.time_nodes)
        peak = exponent[0].real
        if peak < _ALWAYS_JUMPS:
            jumps = np.expm1(exponent) / np.expm1(peak)
        else:
            jumps = np.exp(exponent - peak)
        normal = np.exp(step.variance(lag) * u * (1j * tilt - u / 2))
        return jumps * normal, step.log_generating(tilt, peak, lag)

    def _series(self, spectrum: Any, y: Array) -> Array:
        """The periodic function with this transform at y, through a quintic spline."""
        share = np.arange(len(spectrum)) / self.points
        factor = np.exp(-_FILTER_DEPTH * (2 * share) ** _FILTER_ORDER) / np.sinc(share) ** 6
        knots = fft.irfft(spectrum.conj() * factor, self.points) * self.points / self.period
        places = (y / self.period * self.points)[None]
        return np.asarray(
            ndimage.map_coordinates(knots, places, order=5, mode="grid-wrap", prefilter=False)
        )


def plain_window(step: JumpStep, pairs: Indices, lags: Array, y: Array) -> Window:
    """The first window without a tilt, for pairs with these lags and residuals."""
    mean, deviation = step.extent(lags.max())
    return Window(pairs, lags, 0.0, 0.0, 2 * np.abs(y - mean).max() + _WIDTHS * deviation)


def tilted_windows(
    step: JumpStep, pairs: Indices, lags: Array, y: Array, known: Array
) -> Iterator[Window]:
    """First windows for pairs of similar lags. `known` is their log density with no jump."""
    lag = float(np.median(lags))
    deviation = step.extent(lag)[1]
    poles = {side: step.steepest_tilt(side, lags.max()) for side in (-1.0, 1.0)}
    tilts = np.concatenate(
        [[0], *(side * _ladder(pole, deviation) for side, pole in poles.items())]
    )
    tilts.sort()
    levels = step.log_generating(tilts, step.exponent(tilts + 0j, lag, _TILT_NODES).real, lag)
    tilts, levels = tilts[np.isfinite(levels)], levels[np.isfinite(levels)]
    # Chernoff's bound exp(level − θy) measures the rounding error at y. The levels are convex.
    means = np.maximum.accumulate(np.diff(levels) / np.diff(tilts))
    best = np.searchsorted(means, y)
    needed = np.maximum(levels[best] - tilts[best] * y, known + math.log(deviation))
    left, k = np.ones(len(y), dtype=bool), int(np.abs(tilts).argmin())
    while True:
        served = left & (levels[k] - tilts[k] * y <= needed + _SLACK)
        if served.any():
            window = plain_window(step, pairs[served], lags[served], y[served])
            if tilts[k]:
                period = 2 * np.ptp(y[served]) + _WIDTHS * deviation
                period += 2 * np.abs(y[served] - means[min(k, len(means) - 1)]).max()
                window = replace(
                    window, tilt=tilts[k], pole=poles[np.sign(tilts[k])], period=period
                )
            yield window
        left &= ~served
        if not left.any():
            return
        # The gentlest tilt that serves the furthest pair well, since steep ones need long periods.
        i = np.flatnonzero(left)[np.abs(tilts[best[left]]).argmax()]
        good = np.flatnonzero(levels - tilts * y[i] <= needed[i] + _SLACK / 2)
        k = good[np.abs(tilts[good]).argmin()]


def _ladder(pole: float, deviation: float) -> Array:
    """Sizes of tilts to choose from, which crowd towards the pole."""
    tilts = _TILTS / deviation
    if math.isinf(pole) or not pole:
        return tilts[tilts < pole]
    return np.append(tilts[tilts < pole / 2], pole * (1 - np.geomspace(0.5, _NEAREST_POLE, 60)))
