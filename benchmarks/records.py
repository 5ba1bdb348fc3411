"""Records with known parameters, made without the package: exactly, or by many small steps."""

import numpy as np
from scipy import linalg, signal


def linear(rng, matrix, noise, lags):
    """A stationary path of dX = matrix X dt + noise dW, by (time, state)."""
    a, b = (
        np.atleast_2d(matrix).astype(float),
        np.array(noise, dtype=float).reshape(len(matrix), -1),
    )
    stationary = linalg.solve_continuous_lyapunov(a, -b @ b.T)
    steps, path = {}, [np.linalg.cholesky(stationary) @ rng.normal(size=len(a))]
    for lag, draw in zip(lags, rng.normal(size=(len(lags), len(a))), strict=True):
        if lag not in steps:
            move = linalg.expm(a * lag)
            steps[lag] = move, np.linalg.cholesky(stationary - move @ stationary @ move.T)
        path.append(steps[lag][0] @ path[-1] + steps[lag][1] @ draw)
    return np.array(path)


def ou(rng, n, tau, a=1.0, d=1.0):
    draws = rng.normal(size=n) * np.sqrt(d / a * -np.expm1(-2 * a * tau))
    draws[0] /= np.sqrt(-np.expm1(-2 * a * tau))
    return signal.lfilter([1], [1, -np.exp(-a * tau)], draws)


def averaged(fine, per_frame, open_for):
    """The trapezoid mean over the last `open_for` of the `per_frame` steps of each frame."""
    frames = (len(fine) - 1) // per_frame
    middles = ((fine[1:] + fine[:-1]) / 2)[: frames * per_frame]
    return middles.reshape(frames, per_frame, *fine.shape[1:])[:, -open_for:].mean(axis=1)


def blurred_ou(rng, n, tau, share=1.0):
    return averaged(ou(rng, 100 * n + 1, tau / 100), 100, round(100 * share))


def cir(rng, lags, kappa=1.0, theta=1.0, s=0.8, paths=()):
    path = [rng.gamma(2 * kappa * theta / s**2, s**2 / (2 * kappa), paths)]
    for lag in lags:
        c = 4 * kappa / (s**2 * -np.expm1(-kappa * lag))
        path.append(
            rng.noncentral_chisquare(4 * kappa * theta / s**2, c * path[-1] * np.exp(-kappa * lag))
            / c
        )
    return np.array(path)


def additive(rng, drift, sigma, n, tau, paths, substeps=50, start=0.5, burn_in=20):
    """By Heun's scheme, as (time, path, state). `drift` takes the states along the first axis."""
    sigma, h = np.array(sigma, dtype=float)[:, None], tau / substeps
    x, found = np.full((len(sigma), paths), start), []
    for _ in range(n + burn_in):
        for kick in rng.normal(size=(substeps, *x.shape)) * sigma * np.sqrt(h):
            slope = np.array(drift(*x))
            x = x + kick + h * (slope + np.array(drift(*(x + kick + h * slope)))) / 2
        found.append(x.T)
    return np.array(found[burn_in:])


def jumps(rng, n, tau, rate, sizes, decay=0.0):
    """The sum of the jumps of each step, each decayed since it came."""
    counts = rng.poisson(rate * tau, n)
    each = sizes(counts.sum()) * np.exp(-decay * tau * rng.random(counts.sum()))
    return np.bincount(np.repeat(np.arange(n), counts), each, n)


def merton(rng, n, tau, mu=0.1, s=0.4, rate=0.5, m=-0.3, delta=0.8):
    steps = rng.normal(mu * tau, s * np.sqrt(tau), n)
    return np.cumsum(steps + jumps(rng, n, tau, rate, lambda k: rng.normal(m, delta, k)))


def kou(rng, n, tau, mu=0.1, s=0.3, rate=0.5, p=0.4, eta1=1.5, eta2=1.0):
    def sizes(k):
        return rng.exponential(size=k) / np.where(rng.random(k) < p, eta1, -eta2)

    return np.cumsum(rng.normal(mu * tau, s * np.sqrt(tau), n) + jumps(rng, n, tau, rate, sizes))


def ou_with_jumps(rng, n, tau, rate=0.3, width=3.0):
    kicks = jumps(rng, n, tau, rate, lambda k: rng.normal(0, width, k), decay=1.0)
    return ou(rng, n, tau, d=0.5) + signal.lfilter([1], [1, -np.exp(-tau)], kicks)
