"""The moments of a system's step, against exact laws, other programs' values and simulation."""

import numpy as np
import pytest
from scipy.linalg import expm

from itotaylor import SDE, load_model
from itotaylor.errors import ConvergenceError, InputError, ModelError
from itotaylor.numeric.transitions.small_noise import SmallNoise
from itotaylor.numeric.transitions.system_moments import SystemMoments

CUBIC = SDE(["a*x - c*x^3 - y", "x - y"], sigma=[[1, 0], [0, 1]], state="x,y")
# The functions exp, and then sinh, of du = (−a u − v) dt + s dW1, dv = (u − v) dt + s dW2.
EXPONENTIALS = SDE(
    ["x*(-a*log(x) - log(y) + s^2/2)", "y*(log(x) - log(y) + s^2/2)"],
    sigma=[["s*x", 0], [0, "s*y"]],
    state="x,y",
)
SINES = SDE(
    [
        "sqrt(1 + x^2)*(-a*asinh(x) - asinh(y)) + s^2*x/2",
        "sqrt(1 + y^2)*(asinh(x) - asinh(y)) + s^2*y/2",
    ],
    diffusion=[["s^2*(1 + x^2)/2", 0], [0, "s^2*(1 + y^2)/2"]],
    state="x,y",
)


def prepared(sde, values, starts, lags, tolerance=None):
    moments = SystemMoments(sde, starts, np.broadcast_to(lags, len(starts)))
    moments.prepare(values, tolerance)
    return moments


def distance(found, exact):
    """The root mean square error, in the variables in which the exact covariance is 1."""
    inverse = np.linalg.inv(np.linalg.cholesky(exact[1]))
    mean = inverse @ (found[0] - exact[0])[..., None]
    covariance = inverse @ (found[1] - exact[1]) @ inverse.swapaxes(1, 2)
    return max(np.sqrt(np.sum(error**2) / mean.size) for error in (mean, covariance))


def linear_law(matrix, noise, starts, lags):
    """By Van Loan's block exponential. `noise` is σσᵀ."""
    matrix, d = np.array(matrix, dtype=float), len(matrix)
    block = np.block([[-matrix, np.array(noise)], [0 * matrix, matrix.T]])
    both = expm(block * np.broadcast_to(lags, len(starts))[:, None, None])
    flow = both[:, d:, d:].swapaxes(1, 2)
    return (flow @ starts[..., None])[..., 0], flow @ both[:, :d, d:]


def transformed_law(sde, values, hidden, lags):
    """The starts and the exact moments of `EXPONENTIALS` or `SINES`, from starts in u and v."""
    a, s = values
    mean, covariance = linear_law([[-a, -1], [1, -1]], s**2 * np.eye(2), hidden, lags)
    half = covariance.diagonal(axis1=1, axis2=2) / 2
    signs = {1: 1} if sde is EXPONENTIALS else {1: 0.5, -1: -0.5}
    parts = {sign: weight * np.exp(sign * mean + half) for sign, weight in signs.items()}
    spread = sum(
        parts[i][:, :, None] * parts[j][:, None] * np.expm1(i * j * covariance)
        for i in signs
        for j in signs
    )
    starts = np.exp(hidden) if sde is EXPONENTIALS else np.sinh(hidden)
    return starts, (sum(parts.values()), spread)


@pytest.mark.parametrize(
    ("drift", "diffusion", "start", "lag", "state", "expected"),
    [
        (["x - x^3"], [["0.5 + 0.2*x^2"]], [0.5], 0.5, 0, 0.454111724),
        (["x - x^3"], [["0.5 + 0.2*x^2"]], [0.5], 2, 0, 0.221463729),
        (["v", "(1 - x^2)*v - x"], [[0, 0], [0, 0.1]], [1, 0.3], 0.5, 1, 0.365025757),
        (["v", "(1 - x^2)*v - x"], [[0, 0], [0, 0.1]], [1, 0.3], 1, 1, 0.677535),
        (["x - x^3 - x*v^2", "-(1 + x^2)*v"], np.eye(2) / 4, [0.5, 0.3], 0.5, 0, 0.222747646),
        (["x - x^3 - x*v^2", "-(1 + x^2)*v"], np.eye(2) / 4, [0.5, 0.3], 1, 0, 0.18188325),
        (
            ["10*(v - x)", "x*(28 - z) - v", "x*v - 8*z/3"],
            np.eye(3),
            [1, 2, 20],
            0.2,
            0,
            23.5454829,
        ),
    ],
)
def test_second_coefficients_found_by_other_methods(drift, diffusion, start, lag, state, expected):
    rows = diffusion if isinstance(diffusion, list) else diffusion.tolist()
    sde = SDE(drift, rows, state=",".join("xvz"[: len(start)]))
    mean, covariance = prepared(sde, [], np.array([start]), lag, 2e-4)([])
    square = (mean[0, state] - start[state]) ** 2 + covariance[0, state, state]
    assert square / (2 * lag) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (1e6, 0), (1, 1e6)])
def test_an_oscillator_at_random_times_in_any_units(unit, offset):
    random = np.random.default_rng(0)
    sde = SDE(["v", "-g*v - (x - c)"], sigma=[[0], ["s"]], state="x,v")
    starts, lags = unit * random.normal(size=(300, 2)), 10 ** random.uniform(-2, 0.5, 300)
    values = (offset, 0.5, unit)
    moments = prepared(sde, values, starts + np.array([offset, 0]), lags, 1e-4)
    mean, covariance = linear_law([[0, 1], [-1, -0.5]], np.diag([0, 1]), starts, lags)
    exact = mean + np.array([offset, 0]), covariance * unit**2
    assert distance(moments(values), exact) <= 1.1 * moments.error <= 1.1e-4


def test_a_cubic_drift_does_not_depend_on_its_units():
    starts = np.random.default_rng(0).normal(0, 0.7, (200, 2))
    sde = SDE(
        ["x - o - (x - o)^3/u^2 - y*u/w", "(x - o)*w/u - y"],
        sigma=[["u", 0], [0, "w"]],
        state="x,y",
    )
    values, units, origin = (1e-4, 1e-9, 1e6), np.array([1e-9, 1e6]), np.array([1e-4, 0])
    mean, covariance = prepared(sde, values, origin + starts * units, 0.5)(values)
    found = (mean - origin) / units, covariance / np.outer(units, units)
    assert distance(found, prepared(CUBIC, (1, 1), starts, 0.5)((1, 1))) < 1e-6


@pytest.mark.parametrize("s", [0.3, 0.8])  # the second reaches v = 0
def test_heston_has_its_closed_form(s):
    kappa, mu, rho, theta, lag = 2, 0.05, -0.7, 0.04, 0.5
    random = np.random.default_rng(0)
    x, v = random.normal(size=500).cumsum(), random.gamma(2 * kappa * theta / s**2, s**2 / 4, 500)
    values = (kappa, mu, rho, s, theta)
    mean, covariance = prepared(load_model("heston"), values, np.c_[x, v], lag)(values)
    decay = np.exp(-kappa * lag)
    integral = theta * lag + (v - theta) * (1 - decay) / kappa
    assert mean == pytest.approx(np.c_[x + mu * lag - integral / 2, theta + (v - theta) * decay])
    variance = s**2 / kappa * (1 - decay) * (v * decay + theta * (1 - decay) / 2)
    assert covariance[:, 1, 1] == pytest.approx(variance)


def check_transformed(sde, values, lags, random, tolerance):
    hidden = random.normal(0, 0.7 * values[1], (len(lags), 2))
    starts, exact = transformed_law(sde, values, hidden, lags)
    moments = prepared(sde, values, starts, lags, tolerance)
    assert distance(moments(values), exact) <= 1.5 * moments.error <= 1.5 * tolerance
    return moments, hidden


@pytest.mark.parametrize("sde", [EXPONENTIALS, SINES])
@pytest.mark.parametrize("tolerance", [1e-2, 3e-4])
def test_a_linear_model_in_curved_variables(sde, tolerance):
    check_transformed(sde, (1, 0.6), np.full(500, 0.7), np.random.default_rng(0), tolerance)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(30))
def test_the_error_is_honest_in_curved_variables(seed):
    random = np.random.default_rng(seed)
    values, lag = (random.uniform(0.3, 3), random.uniform(0.1, 1)), 10 ** random.uniform(-1.5, 0.3)
    lags = lag * (random.geometric(0.7, 1000) if seed % 3 == 0 else np.ones(1000))
    check_transformed([EXPONENTIALS, SINES][seed % 2], values, lags, random, 3e-4)


def test_differences_give_the_derivatives():
    values, lags = np.array([1, 0.5]), np.full(300, 0.5)
    moments, hidden = check_transformed(SINES, values, lags, np.random.default_rng(1), 1e-4)
    for move in np.diag(1e-5 * values):
        found = [moments(values + sign * move) for sign in (1, -1)]
        exact = [transformed_law(SINES, values + sign * move, hidden, lags)[1] for sign in (1, -1)]
        for k in range(2):
            error = (found[0][k] - found[1][k] - exact[0][k] + exact[1][k]) / 2e-5
            assert np.sqrt(np.mean(error**2)) < 1e-4


@pytest.mark.parametrize("sde", [EXPONENTIALS, SINES])
def test_the_small_noise_expansion_by_itself(sde):
    random, values = np.random.default_rng(2), (1, 0.15)
    lags = random.exponential(0.5, 100)
    starts, exact = transformed_law(sde, values, random.normal(size=(100, 2)), lags)
    expansion = SmallNoise(sde, starts.T, lags)
    error = expansion.adapt(values, 3e-4)
    increment, covariance = expansion(values)
    assert distance((starts + increment.T, covariance.transpose(2, 0, 1)), exact) <= error <= 3e-4


def simulated(drift, noise, starts, lag, steps, random):
    """By Heun's method, in Stratonovich's sense, for states along the first axis."""
    x, h = starts, lag / steps
    for _ in range(steps):
        dw = random.normal(0, h**0.5, x.shape)
        first = h * np.array(drift(*x)) + noise(x) * dw
        x = x + (first + h * np.array(drift(*(x + first))) + noise(x + first) * dw) / 2
    return x


SIMULATED = {
    "cubic": (CUBIC, (1, 1), 0.5, lambda x, y: (x - x**3 - y, x - y), lambda x: 1),
    "lorenz": (
        load_model("lorenz"),
        (8 / 3, 28, 1, 10),
        0.2,
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3),
        lambda x: 1,
    ),
    "duffing": (
        load_model("duffing"),
        (-1, 1, 0.3, 0.5),
        1,
        lambda x, v: (v, x - x**3 - 0.3 * v),
        lambda x: np.array([[0], [0.5]]),
    ),
    "lotka-volterra": (
        SDE(["x*(1 - y - x/5)", "y*(x - 1)"], sigma=[["s*x", 0], [0, "s*y"]], state="x,y"),
        (0.3,),
        0.5,
        lambda x, y: (x * (0.955 - y - x / 5), y * (x - 1.045)),
        lambda x: 0.3 * x,
    ),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_steps_have_white_residuals(name):
    sde, values, lag, drift, noise = SIMULATED[name]
    random, d, repeats = np.random.default_rng(3), sde.dimension, 200
    starts = simulated(drift, noise, np.ones((d, 1000)), 40 * lag, 2000, random)
    ends = simulated(drift, noise, np.tile(starts, repeats), lag, 200, random)
    mean, covariance = prepared(sde, values, starts.T, lag)(values)
    residuals = (ends.T.reshape(repeats, -1, d) - mean)[..., None]
    white = (np.linalg.inv(np.linalg.cholesky(covariance)) @ residuals)[..., 0]
    products = (white[..., None] * white[..., None, :] - np.eye(d)).reshape(-1, d * d)
    assert (np.abs(products.mean(axis=0)) < 4 * products.std(axis=0) / len(products) ** 0.5).all()
    # Start by start, so that errors of either sign count.
    assert repeats * np.mean(white.mean(axis=0) ** 2) == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize(
    ("sde", "cause"),
    [
        (load_model("bates"), "without jumps"),
        (SDE("-x*t", "1"), "explicit time"),
        (SDE([0] * 4, np.eye(4).tolist(), state="a,b,c,d"), "at most three"),
    ],
)
def test_other_models_are_refused_by_name(sde, cause):
    with pytest.raises(ModelError, match=cause):
        SystemMoments(sde, np.ones((2, sde.dimension)), np.ones(2))


def test_starts_need_a_column_for_each_state():
    with pytest.raises(InputError, match="shape"):
        SystemMoments(CUBIC, np.ones((2, 3)), np.ones(2))


def test_values_without_a_process_are_refused():
    starts = np.random.default_rng(0).uniform(0.5, 2, (50, 2))
    with pytest.raises(ConvergenceError, match="diffusion is negative"):
        prepared(load_model("heston"), (1, 0, 1.5, 0.3, 1), starts, 0.5)
    with pytest.raises(ConvergenceError, match="explode"):
        prepared(CUBIC, (1, -1), starts, 0.5)


@pytest.mark.sweep
def test_an_accuracy_out_of_reach_is_refused_or_reported():
    moments = SystemMoments(SDE("-a*x^3", "1"), np.array([[-1.0], [0.5]]), np.full(2, 0.1))
    with pytest.raises(ConvergenceError, match="reach an accuracy"):
        moments.prepare([1], 1e-17)
    moments.prepare([1], 1e-17, strict=False)
    assert 1e-17 < moments.error < 1e-4
