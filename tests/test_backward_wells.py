"""Confining polynomial models at every lag, against independent methods."""

import numpy as np
import pytest
from backward_references import (
    KS,
    chebyshev_means,
    coefficients,
    metastable_means,
    running,
    stationary_means,
)
from numpy.polynomial import Polynomial

from itotaylor.runtime.backward.solver import backward_mean, backward_moments


def well(x, t):
    return x - x**3


def logistic(x, t):
    return x - x * x


def noise(b0, b2=0.0):
    return lambda x, t: b0 + b2 * x * x


def assert_agrees(drift, diffusion, xs, tau, means, accuracy=1e-11):
    """The estimate is small, and covers the distance from a reference of this relative accuracy."""
    values, errors = backward_moments(drift, diffusion, KS, np.array(xs), tau, tolerance=1e-7)
    expected = coefficients(means, xs, tau)
    sizes = np.abs(expected)
    sizes[::2] += np.sqrt(sizes[1::2] * [[1 / tau], [1]] * [np.ones(len(xs)), sizes[1]])
    assert (np.abs(values - expected) <= errors + accuracy * sizes).all()
    assert (errors <= 1e-6 * sizes).all()


@pytest.mark.parametrize(
    ("b0", "b2", "end", "tau"),
    [(0.5, 0, 4, 10), (0.5, 0.2, 5, 0.05), (0.5, 0.2, 5, 10), (0.03, 0, 2.5, 1)],
)
@pytest.mark.parametrize("xs", [[0.0], [-2, -1, 0, 0.5, 2]], ids=["top", "grid"])
def test_double_well(xs, b0, b2, end, tau):
    means = chebyshev_means(well, noise(b0, b2), xs, tau, (-end, end))
    assert_agrees(well, noise(b0, b2), xs, tau, means, accuracy=1e-8)


@pytest.mark.parametrize(("b0", "tau"), [(0.05, 150), (0.02, 3e5), (0.01, 7e10), (1e-3, 4e108)])
def test_escape_from_a_deep_well(b0, tau):
    xs = [-1.5, 0, 0.02, 1]
    assert_agrees(well, noise(b0), xs, tau, metastable_means(b0, xs, tau), accuracy=1e-10)


@pytest.mark.parametrize("tau", [30, 1e12])
def test_weak_noise_splits_at_the_top_and_stays(tau):
    xs, b0 = [0, 0.01], 1e-4
    within = stationary_means(well, noise(b0), np.linspace(0.8, 1.2, 20_001))
    y = np.linspace(0, 0.2, 20_001)
    scale = running(np.exp((y**4 / 4 - y * y / 2) / b0), y)
    right = (1 + np.interp(xs, y, scale) / scale[-1]) / 2

    def means(i, g):
        return right[i] * within(i, g) + (1 - right[i]) * within(i, lambda y: g(-y))

    assert_agrees(well, noise(b0), xs, tau, means, accuracy=1e-10)


def test_a_far_start_comes_down_as_the_flow_does():
    xs, tau, b0 = np.array([1e3]), 1.5, 1e-4
    values, errors = backward_moments(well, noise(b0), [1], xs, tau, tolerance=1e-7)
    flow = xs / np.sqrt(xs**2 + (1 - xs**2) * np.exp(-2 * tau))
    assert abs(values[0] - (flow - xs) / tau) <= errors[0] + b0  # the noise moves the mean too


def line(low, high):
    return np.linspace(low, high, 100_001)


SETTLED = {
    "multiplicative": (well, noise(0.5, 0.2), 0.5, 1e12, line(-6, 6)),
    "strong noise": (well, noise(100), 0.5, 1e3, line(-15, 15)),
    "far start": (well, noise(0.5), 50, 1e3, line(-5, 5)),
    "deeper well behind": (lambda x, t: x - x**3 - 0.1, noise(0.002), 1, 1e60, line(-2, 2)),
    "quintic": (lambda x, t: -x * (x * x - 1) * (x * x - 4), noise(0.1, 0.1), 0, 1e9, line(-4, 4)),
    "flat bottom": (lambda x, t: -(x**3), noise(1e-4), 0.5, 1e6, line(-1, 1)),
    "at 289": (
        lambda x, t: -(x - 287) * (x - 288) * (x - 290),
        noise(0.1),
        289,
        1e9,
        line(284, 293),
    ),
    "SI units": (
        lambda x, t: 1e12 * x - 1e30 * x**3,
        noise(5e-7),
        5e-10,
        1e9,
        line(-5e-9, 5e-9),
    ),
    "logistic": (logistic, noise(0, 0.7), 0.5, 1e12, np.geomspace(1e-40, 60, 400_001)),
    "cubic, b x²": (well, noise(0, 0.3), 0.5, 1e12, np.geomspace(1e-9, 9, 200_001)),
}


@pytest.mark.parametrize("name", SETTLED)
def test_very_long_lags_give_the_stationary_law(name):
    drift, diffusion, x, tau, grid = SETTLED[name]
    assert_agrees(drift, diffusion, [x], tau, stationary_means(drift, diffusion, grid))


@pytest.mark.parametrize("seed", range(8))
def test_random_wells_settle(seed):
    rng = np.random.default_rng(seed)
    force = -Polynomial.fromroots(rng.uniform(-1.5, 1.5, rng.choice([3, 5])))
    drift, diffusion = (
        (lambda x, t: force(x)),
        noise(10 ** rng.uniform(-1.7, 0), rng.uniform(0, 0.3)),
    )
    means = stationary_means(drift, diffusion, line(-8, 8))
    assert_agrees(drift, diffusion, rng.uniform(-2, 2, 2), 1e100, means)


@pytest.mark.parametrize(("s", "b"), [(2, 0.5), (-1, 0.01)])
def test_wright_fisher_ends_with_kimuras_chance_of_fixation(s, b):
    xs = np.array([0.01, 0.3, 0.99])
    fixed = np.expm1(-s / b * xs) / np.expm1(-s / b)
    assert_agrees(
        lambda x, t: s * x * (1 - x),
        lambda x, t: b * x * (1 - x),
        xs,
        1e9,
        lambda i, g: fixed[i] * g(1.0) + (1 - fixed[i]) * g(0.0),
    )


@pytest.mark.parametrize(("b", "tau"), [(1.1, 3000), (1.5, 300)])
def test_slow_extinction_agrees_with_the_logarithm_of_the_state(b, tau):
    """Paths come back from very near 0, so a mesh that absorbed them there would be wrong."""
    values, errors = backward_moments(logistic, noise(0, b), [2], np.array([0.5]), tau)
    mean, error = backward_mean(
        lambda y, t: 1 - b - np.exp(y),
        noise(b),
        lambda y: (np.exp(y) - 0.5) ** 2 / 2 / tau,
        np.log([0.5]),
        tau,
    )
    assert abs(values[0] - mean) <= errors[0] + error


def test_points_on_both_sides_of_a_resting_point():
    values, errors = backward_moments(well, noise(0, 0.3), [1, 2], np.array([-1.0, 0, 1]), 1e3)
    assert values[:, 1].tolist() == [0, 0]
    assert (np.abs(values[:, 0] * [-1, 1] - values[:, 2]) <= errors.sum(axis=1)).all()
    means = stationary_means(well, noise(0, 0.3), np.geomspace(1e-9, 9, 200_001))
    np.testing.assert_allclose(values[:, 2:], coefficients(means, [1], 1e3)[:2], rtol=1e-9)
