"""Distances between parameters, measured by how much they change D1 and D2 on the data.

A distance of 1 changes the coefficients by about their own size. Steps, differences and ranks
in these terms depend neither on units nor on how the model is written.
"""

from typing import NamedTuple

import numpy as np

from itotaylor.errors import ConvergenceError, ModelError
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.moments import Moments
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.numeric.moments.differences import difference_quotient

_REDUNDANT = 1e-12
_DIFFERENCE = 1e-4


class Frame(NamedTuple):
    """Orthonormal directions at `theta`: a step z there changes θ by `basis @ z`."""

    theta: Array
    basis: Array
    inverse: Array  # from a change of θ to z
    gradient: Array  # of the coefficients, as `Family.gradient`
    idle: Array  # by row, combinations of parameters that change nothing


class Geometry:
    def __init__(self, family: Family, pairs: Pairs) -> None:
        self.family, self.pairs = family, pairs
        sketch = pairs.sketch
        # A group that sits on an end of the data may sit on a zero of the diffusion.
        inner = (sketch.x > pairs.span[0]) & (sketch.x < pairs.span[1])
        self.sketch = sketch = sketch[inner] if inner.sum() >= 3 else sketch
        reach = min(int(15 / sketch.count.mean()), (len(sketch.x) - 1) // 2)
        window = np.ones(2 * reach + 1)
        pooled = np.convolve(sketch.count * sketch.spread, window, "same")
        variance = pooled / np.convolve(sketch.count, window, "same")
        usable = variance > 1e-14 * sketch.mean**2
        spare = variance[usable].min() if usable.any() else 1e-14 * sketch.average(sketch.mean**2)
        self.variance = np.where(usable, variance, spare or np.ptp(pairs.span) ** 2)
        signal = np.sqrt(sketch.average(sketch.mean**2 / self.variance) + 1 / pairs.count)
        sizes = np.array([signal * np.sqrt(self.variance), self.variance / 2]) / pairs.tau
        self.weights = np.sqrt(sketch.count / sketch.count.sum()) / sizes

    def coefficients(self, theta: Array) -> Array:
        return self.family.coefficients(theta, self.sketch.x)

    def size(self, change: Array) -> float:
        """Of a change in the coefficients. It is infinite where they are undefined."""
        size = float(np.linalg.norm(self.weights * change))
        return np.inf if np.isnan(size) else size

    def distance(self, theta: Array, other: Array) -> float:
        return self.size(self.coefficients(theta) - self.coefficients(other))

    def frame(self, theta: Array) -> Frame:
        gradient = self.family.gradient(theta, self.sketch.x)
        columns = (self.weights[..., None] * gradient).reshape(-1, len(theta))
        norms = np.abs(columns).max(axis=0)
        norms[(norms == 0) | ~np.isfinite(norms)] = 1
        padded = np.vstack([np.nan_to_num(columns / norms), np.zeros((len(theta), len(theta)))])
        _, lengths, axes = np.linalg.svd(padded, full_matrices=False)
        kept = lengths > _REDUNDANT * lengths[0]
        basis = (axes[kept] / norms).T / lengths[kept]
        return Frame(theta, basis, lengths[kept, None] * axes[kept] * norms, gradient, axes[~kept])

    def require_distinct(self, frame: Frame) -> None:
        """Refuse parameters that the coefficients do not determine."""
        if not len(frame.idle):
            return
        involved = np.abs(frame.idle).max(axis=0) > 1e-4
        names = self.family.listed(involved)
        if involved.sum() == 1:
            raise ModelError(
                f"The parameter {names} cannot be determined: at "
                f"{self.family.describe(frame.theta)}, it has no effect on the drift or the "
                "diffusion over the range of the data. Remove it, or fix it with fixed= (--fix)."
            )
        raise ModelError(
            f"The parameters {names} cannot be told apart: over the range of the data, a change "
            "in one is undone by the others. Merge them, or fix one with fixed= (--fix)."
        )

    def move(self, frame: Frame, step: Array) -> Array:
        """θ + step, bent so that the coefficients change in a straight line where they can.

        This follows curved valleys, such as that of s and g in s x^g.
        """
        family = self.family
        straight = (frame.theta + step).clip(family.lower, family.upper)
        change = frame.gradient @ step
        target = self.coefficients(frame.theta) + change
        miss = self.size(self.coefficients(straight) - target)
        if miss <= 0.01 * self.size(change):
            return straight
        bent = family.project(straight[None], self.sketch.x, target[None], self.weights)[0, 0]
        held = (straight == family.lower) | (straight == family.upper)
        bent = np.where(held, straight, bent)

        def missed(theta: Array) -> float:
            return self.size(self.coefficients(theta) - target)

        best = min(straight, bent, key=missed)
        if held.any():
            return best
        # In k (m − x) near k = 0, the step overshoots in m, and bending would shrink k to match.
        # That leads into the pole at k = 0, m = ∞, and never out of it. So m follows k instead.
        led = frame.theta.copy()
        led[family.linear] = straight[family.linear]
        led = self._towards(self._towards(led, target), target)
        return led if missed(led) < missed(best) / 2 else best

    def _towards(self, theta: Array, target: Array) -> Array:
        """One Gauss–Newton step from θ to the coefficients `target`."""
        rest = (self.weights * (target - self.coefficients(theta))).ravel()
        if not np.isfinite(rest).all():
            return theta
        frame = self.frame(theta)
        axes = (self.weights[..., None] * frame.gradient).reshape(len(rest), -1) @ frame.basis
        moved = theta + frame.basis @ (rest @ axes)
        return np.asarray(moved.clip(self.family.lower, self.family.upper))

    def slopes(self, moments: Moments, frame: Frame, x: Array) -> Array:
        """The derivatives of the moments by (row of `Curves`, point, direction of the frame)."""
        columns = []
        for direction in frame.basis.T:

            def along(step: float, direction: Array = direction) -> Array | None:
                values = moments.at(frame.theta + step * direction)(x)
                return values if np.isfinite(values[:2]).all() else None

            slope = difference_quotient(along, self._difference(frame, direction))
            if slope is None:
                raise ConvergenceError(
                    f"The model is not defined around {self.family.describe(frame.theta)}."
                )
            columns.append(slope)
        return np.stack(columns, axis=-1)

    def _difference(self, frame: Frame, direction: Array) -> float:
        """A step for central differences, short enough for the coefficients to be linear in it."""
        expected, errors = frame.gradient @ direction, {}
        for step in _DIFFERENCE * 0.03 ** np.arange(5):
            ahead, behind = self.coefficients(frame.theta + np.outer([step, -step], direction))
            errors[step] = self.size((ahead - behind) / (2 * step) - expected)
            if errors[step] < 1e-6:
                break
        return float(min(errors, key=errors.__getitem__))
