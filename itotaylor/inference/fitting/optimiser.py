"""Gauss–Newton steps in a trust region, within bounds."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.criteria import Criterion
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.geometry import Frame, Geometry
from itotaylor.inference.fitting.moments import Moments

# In standard errors: the step that ends the search, and the largest that rounding may leave undone.
_SETTLED, _STALLED = 1e-3, 0.05
MOST_STEPS = 150


class Outcome(NamedTuple):
    theta: Array
    loss: float
    converged: bool
    travelled: float  # in standard errors
    blocked: bool = False  # the last steps met parameters that give no process


def minimise(
    criterion: Criterion,
    moments: Moments,
    geometry: Geometry,
    theta: Array,
    steps: int = MOST_STEPS,
) -> Outcome:
    """The nearest minimum within the bounds, or the best point on the way to it."""
    x, root, anchor = criterion.groups.x, np.sqrt(criterion.groups.count), theta
    loss, radius, travelled, blocked = criterion.of(moments, theta), 0.5, 0.0, False
    for _ in range(steps):
        frame = geometry.frame(theta)
        if not np.isfinite(loss) or not frame.basis.size:
            return Outcome(theta, loss, bool(np.isfinite(loss)), travelled, True)
        try:
            slopes = geometry.slopes(moments, frame, x)
            design, residual = criterion.linearised(moments.at(theta)(x), slopes)
        except ConvergenceError:
            return Outcome(theta, loss, False, travelled, True)
        design, residual = (
            (root[:, None] * design).reshape(2 * len(x), -1),
            (root * residual).ravel(),
        )
        if not np.isfinite(design).all():
            break
        full = frame.inverse @ _step(design, residual, np.inf, frame, geometry.family)
        remaining = float(np.linalg.norm(design @ full))
        if remaining < _SETTLED:
            return Outcome(theta, loss, True, travelled)
        blocked = False
        while True:
            step = _step(design, residual, radius, frame, geometry.family)
            change, length = design @ (frame.inverse @ step), np.linalg.norm(frame.inverse @ step)
            promised = change @ (2 * residual - change)
            if not promised > _SETTLED**2 / 100:
                return Outcome(theta, loss, remaining < _STALLED, travelled, blocked)
            trial = geometry.move(frame, step)
            gain = loss - criterion.of(moments, trial)
            blocked |= not np.isfinite(gain)
            if gain > 0.7 * promised:
                radius = max(radius, 2 * float(length))
            elif gain < 0.3 * promised:
                radius = min(radius, float(length)) / (2 if gain > 0 else 4)
            if gain > 0:
                break
        theta, loss, travelled = trial, loss - gain, travelled + float(np.linalg.norm(change))
        if geometry.distance(theta, anchor) > 1 + geometry.size(geometry.coefficients(anchor)) / 2:
            try:
                moments.prepare(anchor := theta)
            except ConvergenceError:
                return Outcome(theta, loss, False, travelled, True)
            loss = criterion.of(moments, theta)
    return Outcome(theta, loss, False, travelled, blocked)


def _step(design: Array, residual: Array, radius: float, frame: Frame, family: Family) -> Array:
    """The change of θ that best solves the linear problem, within the radius and the bounds."""
    left, values, right = np.linalg.svd(design, full_matrices=False)
    values, along = values.clip(min=1e-15 * values[0] + 1e-100), left.T @ residual
    dampings = np.append(0, values[0] ** 2 * np.logspace(-24, 24, 385))
    steps = values * along / (values**2 + dampings[:, None])
    within = np.linalg.norm(steps, axis=1) <= radius
    if not within.any():
        return np.zeros(len(frame.theta))
    choice = np.argmax(within)
    step = frame.basis @ right.T @ steps[choice]
    low, high = family.lower - frame.theta, family.upper - frame.theta
    if ((low <= step) & (step <= high)).all():
        return np.asarray(step)
    damped = np.sqrt(values**2 + dampings[choice])
    system = damped[:, None] * right @ frame.inverse
    units = np.abs(system).max(axis=0)
    units[units == 0] = 1
    found = lsq_linear(system / units, values * along / damped, (low * units, high * units), "bvls")
    # A little past a bound, so that rounding cannot stop the clipped step short of it.
    ends = np.where(found.active_mask < 0, low, high) * (1 + 1e-9)
    return np.asarray(np.where(found.active_mask == 0, found.x / units, ends))
