"""Following a root from τ = 0, where the measured coefficients are the true ones."""

from collections.abc import Callable
from functools import partial

import numpy as np

from itotaylor.runtime.arrays import Array

# The misfit, as a share of the measured coefficients, and its derivatives.
Misfit = Callable[..., tuple[Array, Array]]
SOLVED = 1e-13


def column_sizes(jacobian: Array) -> Array:
    sizes: Array = np.abs(jacobian).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1)


def newton(misfit: Misfit, start: Array, sizes: Array, square: bool = True) -> Array | None:
    """The nearest root, or the least misfit if not `square`. None unless the steps contract."""
    u, last = start, np.inf
    gap, jacobian = misfit(u)
    for _ in range(100):
        if not (np.isfinite(gap).all() and np.isfinite(jacobian).all()):
            return None
        step = np.linalg.lstsq(jacobian / sizes, -gap, rcond=1e-14)[0]
        length = float(np.linalg.norm(step))
        if length >= 0.7 * last or np.linalg.norm(gap) <= 1e-16:
            break
        trials = [u + step / sizes]
        if length > 0.4 * last:  # towards a double root, each step goes half of the way
            trials.append(u + 2 * step / sizes)
        tried = [(*misfit(trial), trial) for trial in trials]
        best = min(tried, key=lambda t: np.nan_to_num(np.abs(t[0]).max(), nan=np.inf))
        if np.linalg.norm(gap) <= SOLVED and not np.abs(best[0]).max() < np.abs(gap).max():
            break
        (gap, jacobian, u), last = best, length
    return u if np.linalg.norm(gap) <= SOLVED or (not square and length < 1e-8) else None


def follow(misfit: Misfit, count: int, tau: float, rate: float) -> tuple[Array, float]:
    """The root of misfit(u, lag), and the lag up to `tau` at which its branch ends."""
    gap, jacobian = misfit(np.zeros(count), lag=0.0)
    sizes = column_sizes(jacobian)
    u = np.linalg.lstsq(jacobian / sizes, -gap, rcond=1e-14)[0] / sizes
    lag, step, speed = 0.0, 0.1 / rate, np.zeros(count)
    for _ in range(2000):
        if lag == tau or step < 1e-13 * (lag or 1 / rate):
            break
        ahead = min(lag + step, tau)
        guess = u + speed * (ahead - lag)
        found = newton(partial(misfit, lag=ahead), guess, sizes)
        # A long leap may have landed on another branch.
        leash = 0.25 * np.linalg.norm(u * sizes) + 0.1 / max(rate * ahead, 1)
        if found is None or np.linalg.norm((found - guess) * sizes) > leash:
            step = (ahead - lag) / 2
        else:
            u, lag, step, speed = found, ahead, 1.5 * step, (found - u) / (ahead - lag)
    return u, lag
