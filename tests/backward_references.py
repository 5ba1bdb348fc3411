"""Independent values for the backward-equation solver, by methods that it does not use."""

from math import factorial

import numpy as np
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import expm

KS = [1, 2, 3, 4]


def coefficients(means, xs, tau):
    """D̃k by (k, point), from `means(i, g)`: the mean of g(X) for the start xs[i]."""
    return np.array(
        [
            [
                means(i, lambda y, x=x, k=k: (y - x) ** k) / factorial(k) / tau
                for i, x in enumerate(xs)
            ]
            for k in KS
        ]
    )


def chebyshev_means(drift, diffusion, xs, tau, ends, size=240):
    """One Chebyshev grid with reflecting ends, and a matrix exponential."""
    index = np.arange(size + 1)
    y = np.mean(ends) + np.ptp(ends) / 2 * np.cos(np.pi * index / size)
    weights = (-1.0) ** index * np.where(index % size, 1, 0.5)
    slope = weights / weights[:, None] / (y[:, None] - y + np.eye(size + 1))
    slope -= np.diag(slope.sum(axis=1))
    operator = drift(y, 0)[:, None] * slope + diffusion(y, 0)[:, None] * (slope @ slope)
    extend = np.eye(size + 1)[:, 1:-1]
    extend[[0, -1]] = -np.linalg.solve(slope[np.ix_([0, -1], [0, -1])], slope[[0, -1], 1:-1])
    rows = weights / (np.array(xs)[:, None] - y + 1e-300)
    rows = rows / rows.sum(axis=1, keepdims=True) @ extend @ expm(tau * operator[1:-1] @ extend)
    return lambda i, g: rows[i] @ g(y[1:-1])


def running(values, y):
    return cumulative_simpson(values, x=y, initial=0)


def stationary_means(drift, diffusion, y):
    """Quadrature of exp(∫ D1/D2) / D2 on the grid y."""
    # Summed outwards, so that the large potential at the ends leaves no rounding in the middle.
    force, middle = drift(y, 0) / diffusion(y, 0), len(y) // 2
    below = -running(force[middle::-1], -y[middle::-1])[:0:-1]
    logs = np.append(below, running(force[middle:], y[middle:])) - np.log(diffusion(y, 0))
    density = np.exp(logs - logs.max())
    return lambda i, g: simpson(g(y) * density, x=y) / simpson(density, x=y)


def metastable_means(noise, xs, tau):
    """For D1 = x − x³, once only the slowest mode is left. It is found by inverse iteration."""
    y = np.linspace(0, 2.5, 50_001)
    potential = (y * y - 1) ** 2 / 4 / noise
    density, mode = np.exp(-potential), np.ones_like(y)
    for _ in range(12):
        beyond = running((mode * density)[::-1], -y[::-1])[::-1]
        near = potential < potential[0] + 40  # further out, the mode does not matter
        mode = running(np.where(near, beyond * np.exp(potential * near - potential[0]), 0), y)
        rate = noise * density[0] / mode[20_000]
        mode /= mode[20_000]

    def means(i, g):
        even = simpson((g(y) + g(-y)) * density, x=y) / simpson(density, x=y)
        odd = simpson((g(y) - g(-y)) * mode * density, x=y) / simpson(mode**2 * density, x=y)
        at_start = np.sign(xs[i]) * np.interp(abs(xs[i]), y, mode)
        return (even + odd * at_start * np.exp(-rate * tau)) / 2

    return means
