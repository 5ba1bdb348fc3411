"""The backward-equation solver, against laws that are known in closed form."""

import pickle
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from math import comb, factorial

import mpmath as mp
import numpy as np
import pytest
from scipy.integrate import quad

from itotaylor.errors import ConvergenceError, InputError, UndefinedMomentError
from itotaylor.numeric.backward.solver import adapt, solve_backward

KS = [1, 2, 3, 4]


@dataclass
class Model:
    """Coefficients, and `law(x, tau, k)`: the exact raw moments from order 0 to k."""

    drift: Callable
    diffusion: Callable
    law: Callable

    def exact(self, ks, xs, tau):
        with mp.workdps(200):
            columns = []
            for x in map(mp.mpf, map(float, xs)):
                raw = self.law(x, mp.mpf(tau), max(ks))
                sums = [
                    sum(comb(k, j) * raw[j] * (-x) ** (k - j) for j in range(k + 1)) for k in ks
                ]
                columns.append(
                    [float(s / factorial(k) / tau) for k, s in zip(ks, sums, strict=True)]
                )
        return np.array(columns).T

    def solve(self, ks, xs, tau, **options):
        return solve_backward(self.drift, self.diffusion, ks, xs, tau, **options)


def pearson(a0, a1, b0, b1=0.0, b2=0.0):
    """D1 = a0 + a1 x and D2 = b0 + b1 x + b2 x², whose raw moments obey a linear system."""
    known = {}

    def law(x, tau, k):
        if (tau, k) not in known:
            matrix = mp.zeros(k + 1)
            for n in range(1, k + 1):
                pairs = mp.mpf(n * (n - 1))
                matrix[n, n] = n * mp.mpf(a1) + pairs * b2
                matrix[n, n - 1] = n * mp.mpf(a0) + pairs * b1
                if n > 1:
                    matrix[n, n - 2] = pairs * b0
            known[tau, k] = mp.expm(matrix * tau)
        return known[tau, k] * mp.matrix([x**n for n in range(k + 1)])

    return Model(lambda x, t: a0 + a1 * x, lambda x, t: b0 + x * (b1 + b2 * x), law)


def ou_exponential(n, y, a, b, tau):
    """E[exp(n Y)] for dY = −a Y dt + sqrt(2 b) dW."""
    return mp.exp(n * y * mp.exp(-a * tau) - n * n * mp.mpf(b) / a / 2 * mp.expm1(-2 * a * tau))


def exp_of_ou(a, b):
    return Model(
        lambda x, t: x * (b - a * np.log(x)),
        lambda x, t: b * x * x,
        lambda x, tau, k: [ou_exponential(n, mp.log(x), a, b, tau) for n in range(k + 1)],
    )


def sinh_of_ou(a, b):
    def law(x, tau, k):
        powers = {n: ou_exponential(n, mp.asinh(x), a, b, tau) for n in range(-k, k + 1)}
        return [
            sum((-1) ** j * comb(n, j) * powers[n - 2 * j] for j in range(n + 1)) / 2**n
            for n in range(k + 1)
        ]

    return Model(
        lambda x, t: b * x - a * np.arcsinh(x) * np.hypot(1, x), lambda x, t: b * (1 + x * x), law
    )


def bessel_power(power, dimension, x, tau):
    """E[R^power] for a Bessel process."""
    half, shape = mp.mpf(power) / 2, mp.mpf(dimension) / 2
    return (2 * tau) ** half * mp.rf(shape, half) * mp.hyp1f1(-half, shape, -x * x / (2 * tau))


def bessel(c):
    return Model(
        lambda x, t: c / x,
        lambda x, t: 0.5 + 0 * x,
        lambda x, tau, k: [bessel_power(n, 2 * mp.mpf(c) + 1, x, tau) for n in range(k + 1)],
    )


def cev(b, s, g):
    """dX = b X dt + s X^g dW: a power of a Bessel process on another clock, absorbed at 0."""

    def law(x, tau, k):
        gap = 1 - mp.mpf(g)
        clock = (s * gap) ** 2 * (-mp.expm1(-2 * b * gap * tau) / (2 * b * gap) if b else tau)
        dimension, r = 2 + 1 / abs(gap), x**gap
        # For g < 1, the paths that survive are those of the higher dimension, reweighted.
        weight, shift = (x, 1) if gap > 0 else (1, 0)
        return [1] + [
            mp.exp(b * tau * n) * weight * bessel_power((n - shift) / gap, dimension, r, clock)
            for n in range(1, k + 1)
        ]

    return Model(lambda x, t: b * x, lambda x, t: s * s / 2 * x ** (2 * g), law)


def gaussian_moments(mean, variance, k):
    raw = [1, mean]
    for n in range(2, k + 1):
        raw.append(mean * raw[-1] + (n - 1) * variance * raw[-2])
    return raw


def tanh_drift(m):
    """dX = m tanh(m X) dt + dW: a mixture of Brownian motions with the drifts m and −m."""

    def law(x, tau, k):
        up = (1 + mp.tanh(m * x)) / 2
        rising, falling = (gaussian_moments(x + sign * m * tau, tau, k) for sign in (1, -1))
        return [up * r + (1 - up) * f for r, f in zip(rising, falling, strict=True)]

    return Model(lambda x, t: m * np.tanh(m * x), lambda x, t: 0.5 + 0 * x, law)


def forced_ou(w, start):
    """D1 = −x + cos(w t) and D2 = exp(−t)."""

    def law(x, tau, k):
        pole, end = mp.mpc(1, w), start + tau
        push = ((mp.exp(pole * end) - mp.exp(pole * start)) / pole).real * mp.exp(-end)
        return gaussian_moments(x * mp.exp(-tau) + push, -2 * mp.exp(-end) * mp.expm1(-tau), k)

    return Model(lambda x, t: np.cos(w * t) - x, lambda x, t: np.exp(-t) + 0 * x, law)


def assert_matches(model, ks, xs, tau, **options):
    """The estimate covers the true error, and is small."""
    values, errors = model.solve(ks, xs, tau, **options)
    exact = model.exact(ks, xs, tau)
    assert (np.abs(values - exact) <= errors).all()
    moments = {k: row * factorial(k) * tau for k, row in zip(ks, exact, strict=True)}
    for k, error in zip(ks, errors, strict=True):
        size = np.abs(moments[k])
        if k % 2 and 2 in ks:
            size = size + moments.get(k - 1, 1) * np.sqrt(moments[2])
        assert (error * factorial(k) * tau <= 1e-7 * size).all()


def well(x, t):
    return x - x**3


def constant(value):
    return lambda x, t: np.full(x.shape, value)


KNOWN = {
    "OU": (pearson(0, -1, 1), [-3, 0.3, 2]),
    "OU near 1e-8": (pearson(0, -1, 1e-16), [-1e-8, 3e-8]),
    "OU at 50 ± 0.02": (pearson(50, -1, 4e-4), [49.95, 50.02]),
    "no noise": (pearson(1, -1, 0), [0.3, 2]),
    "OU, weak noise, far from its mean": (pearson(30, -1, 2e-6), [26.8, 28.5]),
    "steady drift, weak noise": (pearson(5, 0, 1e-3), [0]),
    "CIR, next to 0": (pearson(0.1, -1, 0, 1), [1e-12]),
    "GBM": (pearson(0, 0.1, 0, 0, 0.05), [0, 0.01, 1, 5]),
    "CIR": (pearson(1, -1, 0, 0.3), [0, 0.1, 3]),
    "CIR, Feller violated": (pearson(0.1, -1, 0, 1), [0]),
    "Jacobi": (pearson(0.25, -1, 0, 0.5, -0.5), [0, 0.3, 1]),
    "heavy tails": (pearson(0, -1, 0.6, 0, 0.4), [-20, 0.3, 10]),
    "exp of OU": (exp_of_ou(1, 0.2), [0.05, 1, 4]),
    "sinh of OU": (sinh_of_ou(1, 0.3), [-3, 0.2, 5]),
    "Bessel-3": (bessel(1), [0, 0.5, 2]),
    "CEV 0.3": (cev(-0.2, 0.7, 0.3), [0.1, 2]),
    "CEV 0.75": (cev(0.1, 0.5, 0.75), [0.1, 2]),
    "tanh": (tanh_drift(1.5), [-1, 0.2, 3]),
}


@pytest.mark.parametrize("tau", [1e-9, 0.7, 5])
@pytest.mark.parametrize("name", KNOWN)
def test_known_laws(name, tau):
    model, xs = KNOWN[name]
    assert_matches(model, KS, xs, tau)


def random_case(rng):
    """A model with a known law, orders, points and a lag."""

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    positive = np.array([spread(0.02, 5) for _ in range(3)])
    signed = rng.normal(size=3) * spread(0.1, 5)
    unit = spread(1e-8, 1e6)
    model, xs = [
        (pearson(30 * unit, -1, spread(1e-5, 3) * unit**2), (30 + signed) * unit),
        (pearson(0, -1, unit**2, 0, spread(0.01, 0.6)), signed * unit),
        (pearson(0, rng.normal() / 3, 0, 0, spread(0.005, 0.2)), positive * unit),
        (pearson(spread(0.02, 3) * unit, -1, 0, spread(0.02, 2) * unit), positive * unit),
        (pearson(rng.uniform(), -1, 0, (c := spread(0.02, 2)), -c), positive / 5),
        (pearson(0, spread(0.05, 0.5), spread(0.01, 1)), signed),
        (exp_of_ou(spread(0.3, 3), spread(0.01, 0.5)), positive),
        (sinh_of_ou(spread(0.3, 3), spread(0.01, 0.5)), signed),
        (bessel(spread(0.1, 4)), positive),
        (cev(rng.normal() / 3, spread(0.1, 1), rng.uniform(0.3, 0.95)), positive),
        (tanh_drift(spread(0.3, 3)), signed),
    ][rng.integers(11)]
    tau = spread(1e-10, 1e-2) if rng.uniform() < 0.3 else spread(1e-2, 10)
    return model, list(range(1, rng.choice([2, 4, 6]) + 1)), xs[: rng.integers(1, 4)], tau


@pytest.mark.parametrize("seed", range(20))
def test_estimate_covers_the_error_on_random_models(seed):
    assert_matches(*random_case(np.random.default_rng(seed)))


@pytest.mark.parametrize(
    ("tau", "expected"),
    [
        (0.5, [0.063197247, 0.41698732, -0.036292962, 0.040122686]),
        (2, [-0.10307851, 0.21091152, -0.068153123, 0.037319925]),
    ],
)
def test_double_well_table(tau, expected):
    values, errors = solve_backward(well, constant(0.5), KS, [0.5], tau)
    assert [float(f"{value:.8g}") for value in values[:, 0]] == expected
    assert errors.max() < 1e-9


def test_double_well_where_its_series_settles():
    values, _ = solve_backward(well, constant(0.5), [1], [0.5], 0.05)
    assert values[0, 0] == pytest.approx(0.338572211054, abs=1e-12)


def test_odd_moments_keep_their_digits_at_a_tiny_lag():
    model, xs = pearson(0, -1, 0.7, 0, 0.15), [0.3]
    np.testing.assert_allclose(model.solve(KS, xs, 1e-9)[0], model.exact(KS, xs, 1e-9), rtol=1e-10)


def test_long_lag_and_high_orders():
    assert_matches(pearson(0, -1, 0.7, 0, 0.15), KS, [0.3], 500)
    assert_matches(pearson(0, -1, 0.85, 0, 0.1), list(range(1, 9)), [-2, 0.3], 1)


@pytest.mark.parametrize(
    ("drift", "diffusion", "density", "support"),
    [
        (well, constant(0.5), lambda x: np.exp(x**2 - x**4 / 2), (-6, 6)),
        (well, lambda x, t: 1 + x * x, lambda x: np.exp(-x * x / 2), (-12, 12)),
        (lambda x, t: -np.tanh(x), constant(0.25), lambda x: np.cosh(x) ** -4, (-15, 15)),
        (lambda x, t: x - x * x, lambda x, t: x * x / 4, lambda x: x * x * np.exp(-4 * x), (0, 20)),
    ],
    ids=["double well", "multiplicative double well", "tanh", "logistic"],
)
def test_long_lags_reach_the_stationary_density(drift, diffusion, density, support):
    x, tau = 0.5, 100
    values, errors = solve_backward(drift, diffusion, KS, [x], tau)
    mass, *moments = (
        quad(lambda y, k=k: (y - x) ** k * density(y), *support, epsabs=0, epsrel=1e-12)[0]
        for k in range(5)
    )
    expected = [moment / mass / factorial(k) / tau for k, moment in zip(KS, moments, strict=True)]
    assert (np.abs(values[:, 0] - expected) <= errors[:, 0]).all()
    np.testing.assert_allclose(values[:, 0], expected, rtol=1e-9)


def test_three_halves_model_reaches_its_inverse_gamma_law():
    def law(x, tau, k):
        return [4**n / mp.ff(5, n) for n in range(k + 1)]

    assert_matches(Model(lambda x, t: 2 * x * (1 - x), lambda x, t: x**3 / 2, law), KS, [1], 40)


def test_weak_noise_follows_the_flow():
    xs, tau = np.array([-1.5, 0.2, 2.0]), 1.5
    values, _ = solve_backward(well, constant(1e-12), [1], xs, tau)
    flow = xs / np.sqrt(xs**2 + (1 - xs**2) * np.exp(-2 * tau))
    np.testing.assert_allclose(values[0], (flow - xs) / tau, rtol=1e-9)


def test_sine_drift_diffuses_at_the_lifson_jackson_rate():
    early, late = (
        2 * tau * solve_backward(lambda x, t: np.sin(x), constant(1), [2], [0.4], tau)[0][0, 0]
        for tau in (60, 80)
    )
    assert (late - early) / 40 == pytest.approx(1 / np.i0(1) ** 2, rel=1e-8)


@pytest.mark.parametrize("g", [0.3, 0.5, 0.8, 1.0])
def test_ckls_mean_is_linear(g):
    model = pearson(0.5, -1, 0)
    model.diffusion = lambda x, t: 0.1 * x ** (2 * g)
    assert_matches(model, [1], [0, 0.2, 2], 0.5)


def test_strict_local_martingale_loses_mean():
    assert_matches(cev(0, 1, 1.5), [1], [0.5, 2], 1)


def test_ckls_at_the_scale_of_interest_rates():
    assert_matches(cev(-0.5, 0.4, 1.5), [1], [0.02, 0.15], 1 / 12)
    # The second moment is infinite only through paths of chance exp(−1000).
    values, _ = cev(0, 0.4, 1.5).solve([2], [0.15], 1e-4)
    assert values[0, 0] == pytest.approx(0.08 * 0.15**3 * (1 + 0.24 * 0.15 * 1e-4), rel=1e-9)


def test_time_dependent_coefficients():
    assert_matches(forced_ou(3, 0.4), KS, [-1, 2], 1.5, start=0.4, time_dependent=True)


def test_a_narrow_bump_between_the_points_is_seen():
    def drift(x, t):
        return np.exp(-(((x - 0.37) / 0.003) ** 2))

    xs = np.linspace(-3, 3, 601)
    values, _ = solve_backward(drift, constant(1), [1], xs, 1e-16)
    np.testing.assert_allclose(values[0], drift(xs, 0), atol=1e-8)


def test_zero_lag_gives_the_limit():
    values, errors = solve_backward(well, constant(0.5), [3, 1, 2], [0.5, 2], 0)
    assert values.tolist() == [[0, 0], [0.375, -6], [0.5, 0.5]]
    assert errors.max() < 1e-14


def test_no_points_and_resting_points():
    gbm = pearson(0, 1, 0, 0, 1)
    assert gbm.solve(KS, [], 1)[0].shape == (4, 0)
    assert gbm.solve([1, 2], [0], 1)[0].tolist() == [[0], [0]]


def test_a_given_domain():
    assert_matches(pearson(0, -1, 1), KS, [0.3], 1, domain=(-30, 30))
    assert_matches(bessel(1), KS, [0], 1, domain=(0, np.inf))


@pytest.mark.parametrize(
    ("drift", "diffusion", "options", "message"),
    [
        (lambda x, t: x**3, constant(1), {}, "explodes"),
        (lambda x, t: x**2, constant(1e-6), {}, "explodes"),
        (lambda x, t: np.exp(x), constant(1), {}, "explodes"),
        (lambda x, t: -0.1 - x, lambda x, t: x, {}, "boundary condition"),
        (lambda x, t: -np.sqrt(x), constant(1), {}, "boundary condition"),
        (lambda x, t: -1 / (x - 0.3), constant(1), {}, "boundary condition"),
        (lambda x, t: -x, constant(1), {"domain": (0, 3)}, "boundary condition"),
        (lambda x, t: 0 * x, lambda x, t: x**3, {}, "infinite"),
    ],
)
def test_refusals(drift, diffusion, options, message):
    with pytest.raises(UndefinedMomentError, match=message):
        solve_backward(drift, diffusion, [1, 2], [1.0], 1, **options)


def test_a_refusal_keeps_its_cause_and_advice_apart():
    error = pickle.loads(pickle.dumps(UndefinedMomentError("It fails.", "Try less.")))
    assert (error.cause, error.advice) == ("It fails.", "Try less.")
    assert str(error) == "It fails. Try less."
    assert str(ConvergenceError("It fails.")) == "It fails."


def test_only_the_infinite_moments_of_a_strict_local_martingale_are_refused():
    model = cev(0, 0.3, 2)
    assert_matches(model, [1, 2], [1.0], 1)
    values, _ = model.solve([1, 2], [1.0], 1)
    np.testing.assert_allclose(values[:, 0], [-0.000858120666, 0.068949899], rtol=1e-8)
    for ks in ([3], [4], KS):
        with pytest.raises(UndefinedMomentError, match="order 3 and above are infinite"):
            model.solve(ks, [1.0], 1)


def test_a_finite_moment_out_of_reach_is_not_called_infinite():
    with pytest.raises(ConvergenceError) as refusal:
        pearson(0, -1, 1, 0, 0.6).solve([4], [1.0], 100)
    assert not isinstance(refusal.value, UndefinedMomentError)
    assert "infinite" not in str(refusal.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": [-1.0]}, "x = -1.0 is outside the domain"),
        ({"x": [-1.0], "tau": 0}, "x = -1.0 is outside the domain"),
        ({"domain": (2, 3)}, "x = 1.0 is outside the domain"),
        ({"domain": (3, 2)}, "domain must"),
        ({"x": [np.nan]}, "x must be a finite"),
        ({"x": [[1.0]]}, "1-D array"),
        ({"x": ["one"]}, "x must be"),
        ({"tau": -1}, "tau must be a finite number that is not negative"),
        ({"tau": np.inf}, "tau must be a finite"),
        ({"ks": [0]}, "k must be"),
        ({"ks": [1.5]}, "k must be"),
        ({"ks": []}, "At least one"),
        ({"tolerance": 0}, "tolerance must"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        solve_backward(well, lambda x, t: x, **{"ks": [1], "x": [1.0], "tau": 1, **change})


def test_points_on_both_sides_of_a_pole():
    with pytest.raises(InputError, match=r"both sides of x = 0\.3"):
        solve_backward(lambda x, t: 1 / (x - 0.3), constant(0.5), [1], [-1, 1], 1)


def test_a_fixed_discretisation_is_smooth_in_the_parameters():
    xs, step = np.linspace(-4, 4, 5), 1e-5
    base, up, down = (pearson(0, -1, 0.85, 0, b2) for b2 in (0.15, 0.15 + step, 0.15 - step))
    fixed = adapt(base.drift, base.diffusion, 2, xs, 1).discretisation
    fixed = pickle.loads(pickle.dumps(fixed))
    above, below = (fixed.solve(m.drift, m.diffusion).values([2], xs) for m in (up, down))
    expected = up.exact([2], xs, 1) - down.exact([2], xs, 1)
    np.testing.assert_allclose(above - below, expected, rtol=1e-6)

    other = pearson(0, -1.1, 0.9, 0, 0.17)
    values = fixed.solve(other.drift, other.diffusion).values([1, 2], xs)
    np.testing.assert_allclose(values, other.exact([1, 2], xs, 1), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("b0", [0.19, 0.21])
def test_a_fixed_discretisation_follows_a_moving_wall(b0):
    xs, base, other = [0, 1, 2], pearson(0, -1, 0.2, 0.5), pearson(0, -1, b0, 0.5)
    fixed = adapt(base.drift, base.diffusion, 2, xs, 1).discretisation
    values = fixed.solve(other.drift, other.diffusion).values([2], xs)
    np.testing.assert_allclose(values, other.exact([2], xs, 1), rtol=1e-9)


def test_a_fixed_discretisation_refuses_what_it_does_not_cover():
    cir = pearson(1, -1, 0, 0.5)
    solution = adapt(cir.drift, cir.diffusion, 2, [0.1, 2], 1)
    with pytest.raises(InputError, match=r"holds for x from 0\.1 to 2\.0"):
        solution.values([1], [2.5])
    with pytest.raises(InputError, match="from 1 to 2"):
        solution.values([3], [1.0])
    with pytest.raises(ConvergenceError, match="no such boundary"):
        solution.discretisation.solve(lambda x, t: -1 - x, cir.diffusion)


def test_many_points_in_bounded_memory():
    xs = np.random.default_rng(0).uniform(-3, 3, 1_000_000)
    solution = adapt(lambda x, t: -x, constant(1), 1, xs, 1)
    tracemalloc.start()
    values = solution.values([1], xs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes + 8e6
    assert np.abs(values[0] - np.expm1(-1) * xs).max() < 1e-10
