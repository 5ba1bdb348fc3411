"""The density of a step with jumps, against mixtures, quadrature, exact moments and simulation."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

from itotaylor import SDE, load_model
from itotaylor.errors import ConvergenceError, DataError, InputError, ModelError
from itotaylor.numeric.transitions.jump_density import JumpDensity

# Each law, a function that draws from it, and its first three moments.
LAWS = {
    "normal(0.5, 1)": (lambda r, n: r.normal(0.5, 1, n), (0.5, 1.25, 1.625)),
    "exponential(-0.7)": (lambda r, n: -r.exponential(0.7, n), (-0.7, 0.98, -2.058)),
    "uniform(-1, 2)": (lambda r, n: r.uniform(-1, 2, n), (0.5, 1, 1.25)),
    "gamma(0.5, 1)": (lambda r, n: r.gamma(0.5, 1, n), (0.5, 0.75, 1.875)),
    "lognormal(0, 0.4)": (lambda r, n: r.lognormal(0, 0.4, n), np.exp([0.08, 0.32, 0.72])),
    "double_exponential(0.25, 1, 0.5)": (
        lambda r, n: np.where(r.random(n) < 0.25, 1, -0.5) * r.exponential(1, n),
        (-0.125, 0.875, 0.9375),
    ),
    "1.5": (lambda r, n: np.full(n, 1.5), (1.5, 2.25, 3.375)),
}


def prepared(sde, values, starts, ends, lags):
    arrays = np.broadcast_arrays(starts, ends, lags)
    density = JumpDensity(sde, *arrays)
    density.prepare(values)
    return density


def merton_mixture(values, y, lags):
    """The log density and the distribution function, as sums over the number of jumps."""
    delta, rate, m, mu, s = values
    k = np.arange(150 + 3 * int(rate * np.max(lags)))[:, None]
    weights = stats.poisson.logpmf(k, rate * lags)
    normal = stats.norm(mu * lags + k * m, np.sqrt(s**2 * lags + k * delta**2))
    chance = (np.exp(weights) * normal.cdf(y)).sum(axis=0)
    return special.logsumexp(weights + normal.logpdf(y), axis=0), chance


def merton_steps(values, lags, random):
    delta, rate, m, mu, s = values
    k = random.poisson(rate * lags)
    return random.normal(mu * lags + k * m, np.sqrt(s**2 * lags + k * delta**2))


def check_merton(values, lags, y):
    density = prepared(load_model("merton"), values, 0.0, y, lags)
    expected, chance = merton_mixture(values, y, lags)
    assert np.abs(density(values) - expected).sum() <= density.error + 1e-8 <= 1e-3
    assert np.abs(density.distribution(values) - chance).mean() < 1e-7
    return density


@pytest.mark.parametrize(
    "values",
    [
        (1, 1, -0.5, 0.1, 0.5),
        (1, 0.01, -0.5, 0, 0.01),
        (0.1, 60, 0.2, -3, 0.3),
        (1e-9, 0.3, 1e-9, 0, 1e-10),
        (1e6, 0.3, 0, 1e5, 1e5),
    ],
)
@pytest.mark.parametrize("spacing", ["even", "gaps", "random"])
def test_merton_is_its_poisson_mixture(values, spacing):
    random = np.random.default_rng(0)
    lags = {
        "even": np.ones(500),
        "gaps": random.integers(1, 5, 500).astype(float),
        "random": random.exponential(1, 500),
    }[spacing]
    check_merton(values, lags, merton_steps(values, lags, random))


def test_far_outliers_keep_their_relative_accuracy():
    y = np.array([-100, -30, -8, -1, -0.05, 0, 0.03, 0.07, 2, 15, 60])
    density = check_merton((1, 0.01, -0.5, 0, 0.01), np.ones(len(y)), y)
    assert not density.unresolved.any()


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(100))
def test_the_error_is_honest_for_random_merton_models(seed):
    random = np.random.default_rng(seed)
    delta, rate, s = 10 ** random.uniform([-0.7, -2.5, -2.5], [0.5, 1.5, 0.5])
    values = (delta, rate, random.normal(0, 0.5), random.normal(), s)
    lags = random.exponential(1, 1000) if seed % 2 else np.ones(1000)
    y = merton_steps(values, lags, random)
    y[:3] += random.normal(0, 15 * delta, 3)
    check_merton(values, lags, y)


def one_sided(y, count, scale):
    """The density of a Poisson number of exponential jumps, apart from its atom at 0."""
    root = 2 * np.sqrt(count * y / scale)
    return np.exp(root - count - y / scale) * special.i1e(root) * root / (2 * y)


def test_kou_against_the_convolution_of_its_two_sides():
    eta1, eta2, rate, p, s = 2.0, 1.0, 0.05, 0.3, 0.02
    up, down = (rate * p, 1 / eta1), (rate * (1 - p), 1 / eta2)
    nodes, weights = special.roots_laguerre(40)

    def jumps(x):
        near, far = (up, down) if x > 0 else (down, up)
        t = nodes / (eta1 + eta2)
        both = weights * np.exp(nodes) @ (one_sided(abs(x) + t, *near) * one_sided(t, *far))
        return np.exp(-far[0]) * one_sided(abs(x), *near) + both / (eta1 + eta2)

    def exact(y):
        def integrand(x):
            return jumps(x) * np.exp(-(((y - x) / s) ** 2) / 2) / (s * np.sqrt(2 * np.pi))

        ends = sorted({y - 10 * s, y + 10 * s, *([0] if abs(y) < 10 * s else [])})
        parts = [integrate.quad(integrand, *span, epsabs=0)[0] for span in pairwise(ends)]
        return np.log(sum(parts) + np.exp(-rate) * stats.norm.pdf(y, 0, s))

    y, values = np.array([-200, -40, -3, -0.1, 0, 0.05, 0.08, 1, 30]), (eta1, eta2, rate, 0, p, s)
    density = prepared(load_model("kou"), values, 0.0, y, 1.0)
    assert np.abs(density(values) - list(map(exact, y))).sum() <= density.error + 1e-8


def relaxing(law):
    return SDE("a*(1000 - x)", sigma="0.3", jump_rate="r", jump_size=law)


@pytest.mark.parametrize("law", LAWS)
def test_ornstein_uhlenbeck_has_its_exact_cumulants(law):
    a, rate, lag = 1.2, 0.8, 0.7
    y, h = np.linspace(-30, 40, 2801, retstep=True)
    density = JumpDensity(relaxing(law), np.full_like(y, 1002), 1000 + y, np.full_like(y, lag))
    density.prepare((a, rate), strict=False)
    chance = np.exp(density((a, rate))) * h
    k = np.arange(1, 4)
    expected = (rate * np.array(LAWS[law][1]) + [0, 0.09, 0]) * -np.expm1(-k * a * lag) / (k * a)
    expected[0] += 2 * np.exp(-a * lag)
    mean = chance @ y
    found = [chance.sum(), mean, chance @ (y - mean) ** 2, chance @ (y - mean) ** 3]
    assert found == pytest.approx([1, *expected], abs=1e-6)


def relaxing_steps(law, a, rate, lags, random):
    starts = random.normal(1000, 1, len(lags))
    owner = np.repeat(np.arange(len(lags)), random.poisson(rate * lags))
    sizes = LAWS[law][0](random, len(owner)) * np.exp(-a * lags[owner] * random.random(len(owner)))
    deviation = 0.3 * np.sqrt(-np.expm1(-2 * a * lags) / (2 * a))
    ends = random.normal(1000 + (starts - 1000) * np.exp(-a * lags), deviation)
    return starts, ends + np.bincount(owner, sizes, len(lags))


@pytest.mark.parametrize("law", LAWS)
def test_simulated_steps_have_uniform_residuals(law):
    random = np.random.default_rng(1)
    lags = random.choice([0.5, 1.5], 20_000)
    density = JumpDensity(relaxing(law), *relaxing_steps(law, 1.2, 0.8, lags, random), lags)
    assert stats.kstest(density.distribution((1.2, 0.8)), "uniform").pvalue > 1e-3


def test_differences_give_the_score():
    values, lags = np.array([1, 0.05, -0.5, 0.01, 0.03]), np.ones(300)
    y = np.append(merton_steps(values, lags[1:], np.random.default_rng(2)), 25)
    density = prepared(load_model("merton"), values * 1.05, 0.0, y, lags)
    for move in np.diag(values * 1e-5):
        found = density(values + move) - density(values - move)
        exact = [merton_mixture(values + sign * move, y, lags)[0] for sign in (1, -1)]
        assert found.sum() / 2e-5 == pytest.approx(np.subtract(*exact).sum() / 2e-5, abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_proportional_model_is_a_mixture_of_lognormal_laws(sign):
    sde = SDE("mu*x", sigma="s*x", jump_rate=2, jump_size="c*x")
    ends, k = np.linspace(20, 150, 30), np.arange(60)[:, None]
    density = prepared(sde, (-0.2, 0.1, 0.3), sign * 100.0, sign * ends, 0.5)
    law = stats.lognorm(0.3 * 0.5**0.5, scale=100 * np.exp(0.055 * 0.5) * 0.8**k)
    weights = stats.poisson.pmf(k, 1)
    expected = np.log((weights * law.pdf(ends)).sum(axis=0))
    assert np.abs(density((-0.2, 0.1, 0.3)) - expected).sum() <= density.error + 1e-8
    chance = (weights * (law.cdf(ends) if sign > 0 else law.sf(ends))).sum(axis=0)
    assert density.distribution((-0.2, 0.1, 0.3)) == pytest.approx(chance, abs=1e-6)
    with pytest.raises(DataError, match="cross 0"):
        JumpDensity(sde, ends, -ends, ends)


def test_the_rate_zero_leaves_the_normal_law():
    y, values = np.array([-1, 0, 50.0]), (1, 0, 0, 0, 1)
    density = prepared(load_model("merton"), values, 0.0, y, 1.0)
    assert density(values) == pytest.approx(stats.norm.logpdf(y))


def test_a_step_between_two_narrow_peaks_is_flagged():
    sde = SDE("0", sigma="s", jump_rate=1, jump_size=1)
    density = JumpDensity(sde, np.zeros(3), np.array([0, 1, 1.5]), np.ones(3))
    with pytest.raises(ConvergenceError, match="1 of the steps"):
        density.prepare([0.01])
    density.prepare([0.01], strict=False)
    assert density.unresolved.tolist() == [False, False, True]
    assert density.error == np.inf
    assert np.isfinite(density([0.01])).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"drift": "-x^3"}, "drift is not affine"),
        ({"drift": "-x*t"}, "explicit time"),
        ({"diffusion": "x"}, "diffusion depends"),
        ({"diffusion": "0"}, "Without a diffusion"),
        ({"jump_rate": "1 + x"}, "rate of the jumps depends"),
        ({"jump_size": "normal(0, x)"}, "size of the jumps depends"),
        ({"jump_size": None, "jump_moments": [0, 1]}, "their moments"),
        ({"jump_size": None, "jump_rate": None}, "and jumps"),
    ],
)
def test_other_models_are_refused_by_name(change, cause):
    sde = SDE(**{"drift": "-x", "diffusion": "1", "jump_rate": "1", "jump_size": "1"} | change)
    with pytest.raises(ModelError, match=cause):
        JumpDensity(sde, np.ones(2), np.ones(2), np.ones(2))


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ((1, 1, -1, 0, 0.5, 1), "rate of the jumps is negative"),
        ((1, 1, 1, 0, 1.5, 1), "probability of a jump up"),
        ((0, 1, 1, 0, 0.5, 1), "not finite"),
        ((1, 1, 1, 0, 0.5, 0), "diffusion is not positive"),
    ],
)
def test_values_without_a_process_are_refused(values, cause):
    with pytest.raises(ConvergenceError, match=cause):
        prepared(load_model("kou"), values, 0.0, np.ones(2), 1.0)


def test_a_lag_must_be_positive():
    with pytest.raises(InputError, match="positive"):
        JumpDensity(load_model("kou"), np.ones(2), np.ones(2), np.zeros(2))
