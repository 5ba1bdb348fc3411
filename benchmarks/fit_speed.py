"""`fit` beside kramersmoyal and pymle-diffusion on the same data, and on 1e7 points."""

import contextlib
import importlib
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.fit_study import Array, Case, ornstein_uhlenbeck, series
from benchmarks.harness import Row, cold, duration, faster, memory, stopwatch
from itotaylor import fit, load_model

PAPER = Case("Side by side", "additive-multiplicative", {"a1": 1, "b0": 0.85, "b2": 0.15}, 1, 10**5)
DENSITIES = ("EulerDensity", "OzakiDensity", "ShojiOzakiDensity", "KesslerDensity")


def by_itotaylor(path: Array) -> Array:
    return np.array(fit(load_model(PAPER.model), path, PAPER.tau, checks=False).values)


def by_kramersmoyal(path: Array) -> Array:
    """The model's polynomials through its coefficients, weighted by the density."""
    km = importlib.import_module("kramersmoyal").km
    (density, first, second), (x,) = km(path, bins=[500], powers=2)
    bulk = (x > np.quantile(path, 0.005)) & (x < np.quantile(path, 0.995))
    x, weights = x[bulk], np.sqrt(density[bulk])
    slope, _ = np.polyfit(x, first[bulk] / PAPER.tau, 1, w=weights)
    b2, b0 = np.polyfit(x**2, second[bulk] / PAPER.tau, 1, w=weights)
    return np.array([-slope, b0, b2])


def by_pymle(path: Array, density: str) -> Array:
    """With its default optimiser, from a start within a factor of two of the truth."""
    base: Any = importlib.import_module("pymle.core.Model").Model1D
    densities = importlib.import_module("pymle.core.TransitionDensity")
    estimator = importlib.import_module("pymle.fit.AnalyticalMLE").AnalyticalMLE

    class Paper(base):  # type: ignore[misc]
        def drift(self, x: Array, t: float) -> Any:
            return -self.params[0] * x

        def diffusion(self, x: Array, t: float) -> Any:
            return np.sqrt(2 * (self.params[1] + self.params[2] * x**2))

    bounds = [(0.01, 5), (0.01, 5), (0, 2)]
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        likelihood = estimator(path, bounds, PAPER.tau, getattr(densities, density)(Paper()))
        return np.asarray(likelihood.estimate_params(np.array([0.5, 0.5, 0.1])).params)


def _best_of_three(estimator: Callable[..., Array], *arguments: Any) -> tuple[float, Array]:
    return min((stopwatch(lambda: estimator(*arguments)) for _ in range(3)), key=lambda r: r[0])


def _error(estimate: Array) -> float:
    return float(np.linalg.norm(estimate - list(PAPER.truth.values())))


def _closer(ours: Array, name: str, theirs: Array) -> Row:
    ours_text, theirs_text = (f"({', '.join(f'{v:.2f}' for v in e)})" for e in (ours, theirs))
    task = f"Fit of {tuple(PAPER.truth.values())} at τ = 1: closer to the truth"
    return Row(task, ours_text, f"{name}, {theirs_text}", _error(theirs) / _error(ours), 1)


def long_fit(n: int) -> tuple[float, None]:
    """With every check."""
    sde, path = load_model(PAPER.model), ornstein_uhlenbeck(1, 1, 1, n, np.random.default_rng(1))
    fit(sde, path[:1000], 1)  # imports are no part of the growth with n
    return stopwatch(lambda: fit(sde, path, 1))[0], None


def rows() -> Iterator[Row]:
    (path,) = series(PAPER, 1)
    seconds, ours = _best_of_three(by_itotaylor, path)
    yield _closer(ours, "kramersmoyal", by_kramersmoyal(path))
    pymle = {
        name.removesuffix("Density"): _best_of_three(by_pymle, path, name) for name in DENSITIES
    }
    closest = min(pymle, key=lambda name: _error(pymle[name][1]))
    yield _closer(ours, f"pymle at its best ({closest})", pymle[closest][1])
    fastest = min(pymle, key=lambda name: pymle[name][0])
    task = "Fit of 1e5 points, without the checks"
    yield faster(task, seconds, f"pymle at its fastest ({fastest})", pymle[fastest][0], 1)

    short, long = cold(long_fit, 10**6, repeats=2), cold(long_fit, 10**7, repeats=2)
    yield memory("Fit of 1e7 points, with the checks", long.megabytes, 2000)
    # Ten times the points, with room for the caches of the processor.
    ratio, peer = long.seconds / short.seconds, f"1e6 points, {duration(short.seconds)}"
    yield Row("Fit of 1e7 points: growth of time", duration(long.seconds), peer, ratio, 12, True)
