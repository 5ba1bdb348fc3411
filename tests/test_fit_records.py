"""Fits of noisy, blurred, uneven and partly hidden records, of systems, and of jumps."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

from benchmarks import records
from itotaylor import SDE, DataError, InputError, ModelError, fit, load_model

TAU = 0.5
OU, WELL = SDE("-a*x", "D"), SDE("a*x - c*x^3", "D")
OSCILLATOR = SDE(["v", "-g*v - w2*x"], [[0, 0], [0, "D"]], state="x,v")
sweep = pytest.mark.sweep


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def assert_recovers(result, **truth):
    """Within 3.5 standard errors, which are themselves small, and with no check failed."""
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3.5 * result.stderr[name], result
        assert result.stderr[name] < 0.3 * abs(value), result
    assert result.verdict.startswith("These estimates can be used"), result


def timed(lags, values):
    return pd.DataFrame({"t": np.append(0, np.cumsum(lags)), "x": values})


def well(rng, n, paths=50):
    return records.additive(rng, lambda x: [x - x**3], [1], n // paths, TAU, paths, 25)[..., 0]


def dense_likelihood(values, covariance):
    """Of all values, and of all given the first."""
    whole = stats.multivariate_normal.logpdf(values, cov=covariance)
    return whole, whole - stats.norm.logpdf(values[0], scale=math.sqrt(covariance[0, 0]))


@pytest.mark.parametrize("uneven", [False, True])
def test_noise_and_exposure_have_the_exact_likelihood(rng, uneven):
    """The covariance of the means of an Ornstein–Uhlenbeck process over disjoint exposures."""
    fine = records.ou(rng, 50 * 600 + 1, TAU / 50)
    values = records.averaged(fine, 50, 30) + 0.3 * rng.normal(size=600)
    kept = rng.random(600) < (0.7 if uneven else 1)
    times, values = (np.arange(600) * TAU)[kept], values[kept]

    def likelihoods(a, d, e):
        half = a * 0.3 / 2
        covariance = (
            d / a * (math.sinh(half) / half) ** 2 * np.exp(-a * abs(times - times[:, None]))
        )
        np.fill_diagonal(
            covariance, d / a * (2 * half + math.expm1(-2 * half)) / (2 * half**2) + e**2
        )
        return dense_likelihood(values, covariance)

    result = fit(OU, pd.DataFrame({"t": times, "x": values}), noise="e", exposure=0.3)
    found = result.stationary_log_likelihood, result.log_likelihood
    assert found == pytest.approx(likelihoods(*result.values), abs=1e-7)
    assert result.aic == 2 * 3 - 2 * result.log_likelihood and result.pairs == len(values) - 1
    for step in np.diag(list(result.stderr.values())) / 10:
        assert max(likelihoods(*result.values + s)[1] for s in (step, -step)) < found[1]


def test_a_hidden_velocity_has_the_exact_likelihood(rng):
    lags = rng.uniform(0.2, 0.8, 300)
    values = records.linear(rng, [[0, 1], [-1, -0.5]], [0, 1], lags)[:, 0] + 0.1 * rng.normal(
        size=301
    )
    result = fit(OSCILLATOR, timed(lags, values), observe="x", noise="e")
    d, g, w2, e = (result.params[name] for name in ("D", "g", "w2", "e"))
    times, turn = np.append(0, np.cumsum(lags)), math.sqrt(w2 - g**2 / 4)
    apart = abs(times - times[:, None])
    shape = np.exp(-g * apart / 2) * (np.cos(turn * apart) + g / (2 * turn) * np.sin(turn * apart))
    wanted = dense_likelihood(values, d / (g * w2) * shape + e**2 * np.eye(301))
    assert (result.stationary_log_likelihood, result.log_likelihood) == pytest.approx(
        wanted, abs=1e-7
    )
    assert "v hidden" in result.assumptions


def test_short_noisy_tracks_have_the_likelihood_of_their_steps(rng):
    tracks = np.cumsum(rng.normal(0.1, 1, (4, 500)), axis=0) + rng.normal(0, 0.6, (4, 500)) + 1e3
    result = fit(SDE("mu", "D"), tracks, TAU, noise="e")
    d, mu, e = result.values
    covariance = linalg.toeplitz([2 * d * TAU + 2 * e**2, -(e**2), 0])
    steps = np.diff(tracks, axis=0).T
    wanted = stats.multivariate_normal.logpdf(steps - mu * TAU, cov=covariance).sum()
    assert result.log_likelihood == pytest.approx(wanted, abs=1e-4)
    assert result.stationary_log_likelihood is None
    assert_recovers(result, D=1, e=0.6)


@pytest.mark.parametrize(
    ("unit", "clock", "level"), [(1, 1, 0), (1e-9, 1e-7, 300), (1e6, 1e5, -3e4)]
)
def test_any_units_and_levels(rng, unit, clock, level):
    x = records.linear(rng, [[0, 1], [-4, -0.3]], [0, 1], [TAU] * 3000)[:, 0]
    sde = SDE(["v", "-g*v - w^2*(x - m)"], sigma=[[0], ["s"]], state="x,v")
    values = unit * (level + x + 0.1 * rng.normal(size=len(x)))
    result = fit(sde, values, TAU * clock, observe="x", noise="e")
    assert_recovers(result, g=0.3 / clock, w=2 / clock, s=unit / clock**1.5, e=0.1 * unit)
    assert abs(result.params["m"] - unit * level) < 3.5 * result.stderr["m"] < 0.1 * unit


def test_a_level_far_from_zero_in_two_terms(rng):
    values = 288 + 0.01 * (records.ou(rng, 5000, TAU) + 0.5 * rng.normal(size=5000))
    assert_recovers(fit(SDE("a + b*x", "D"), values, TAU, noise="e"), a=288, b=-1, D=1e-4, e=0.005)


def test_an_estimated_exposure_and_a_held_noise(rng):
    values = records.blurred_ou(rng, 8000, TAU, share=0.6) + 0.1 * rng.normal(size=8000)
    result = fit(OU, values, TAU, exposure="T", noise=0.1)
    assert_recovers(result, a=1, D=1, T=0.3)
    assert result.names == ("a", "D", "T") and result.covariance.shape == (3, 3)
    assert (
        result.assumptions
        == "Assumed: noise of measurement 0.1 (held); exposure time T (estimated)."
    )
    assert pickle.loads(pickle.dumps(result)).as_dict() == result.as_dict()


def test_noise_and_exposure_cannot_both_be_estimated(rng):
    values = records.blurred_ou(rng, 5000, TAU) + 0.3 * rng.normal(size=5000)
    with pytest.raises(ModelError, match=r"cannot tell the noise e from the exposure T.*Give one"):
        fit(OU, values, TAU, noise="e", exposure="T")
    assert_recovers(fit(OU, values, TAU, noise="e", exposure=TAU), a=1, D=1, e=0.3)
    assert_recovers(fit(OU, values, TAU, noise=0.3, exposure="T"), a=1, D=1, T=TAU)


def test_no_noise_is_found_where_there_is_none():
    result = fit(OU, records.blurred_ou(np.random.default_rng(1), 3000, TAU), TAU, noise="e")
    assert result.params["e"] == 0 < result.stderr["e"] < 0.3
    assert "e is at its lower bound" in result.warnings[0] and "exposure time is" in result.verdict


@sweep
def test_an_exposure_where_the_noise_depends_on_the_state(rng):
    """Without its correction the filter gives s = 0.786 here, five standard errors off."""
    values = records.averaged(records.cir(rng, [TAU / 20] * 4000, paths=400), 20, 20)
    result = fit(load_model("cir"), values, TAU, exposure=TAU)
    assert_recovers(result, kappa=1, theta=1, s=0.8)
    assert result.stderr["s"] < 0.0035 and result.log_likelihood is None


def test_an_exposure_of_geometric_brownian_motion(rng):
    values = records.averaged(100 * np.exp(np.cumsum(rng.normal(0, 0.005, 60_001))), 20, 20)
    assert_recovers(
        fit(load_model("gbm"), values, TAU, exposure=TAU), s=0.005 / math.sqrt(TAU / 20)
    )


def test_a_noisy_double_well(rng):
    result = fit(WELL, well(rng, 5000) + 0.3 * rng.normal(size=(100, 50)), TAU, noise="e")
    assert_recovers(result, a=1, c=1, D=0.5, e=0.3)
    assert result.method == "grid filter"


@pytest.mark.parametrize(
    ("noise", "uneven"),
    [
        (0.5, False),
        (0.01, False),
        pytest.param(0.5, True, marks=sweep),
        pytest.param(0.01, True, marks=sweep),
    ],
)
def test_the_grid_filter_agrees_with_the_kalman_filter(rng, noise, uneven):
    """A cubic term that is held at 0 takes a linear model through the nonlinear route."""
    lags = rng.exponential(TAU, 600) + 0.01 if uneven else np.full(600, TAU)
    data = timed(
        lags, records.linear(rng, [[-1]], [2**0.5], lags)[:, 0] + noise * rng.normal(size=601)
    )
    grid = fit(SDE("-a*x - c*x^3", "D"), data, noise=noise, fixed={"c": 0})
    exact = fit(OU, data, noise=noise)
    assert (grid.method, exact.method) == ("grid filter", "Kalman filter")
    assert grid.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.2)
    for name in ("a", "D"):
        assert abs(grid.params[name] - exact.params[name]) < 0.05 * exact.stderr[name]
        assert grid.stderr[name] == pytest.approx(exact.stderr[name], rel=0.03)


@sweep
def test_noise_that_takes_values_out_of_the_domain(rng):
    values = records.cir(rng, [TAU] * 5000) + 0.3 * rng.normal(size=5001)
    count, first = (values <= 0).sum(), np.argmax(values <= 0)
    with pytest.raises(
        DataError, match=rf"{count} of the 5001 values lie outside.* index {first}\b.*noise="
    ):
        fit(load_model("cir"), values, TAU)
    assert_recovers(fit(load_model("cir"), values, TAU, noise="e"), kappa=1, theta=1, s=0.8, e=0.3)


@sweep
@pytest.mark.parametrize(("seed", "growth"), [(1, 0), (3, 0.001)])
def test_a_narrow_noise_on_a_wide_range(seed, growth):
    rng = np.random.default_rng(seed)
    values = 100 * np.exp(np.cumsum(rng.normal(growth, 0.02, 2500))) + rng.normal(size=2500)
    assert_recovers(fit(load_model("gbm"), values, 1, noise="e"), s=0.02, e=1)


def test_values_outside_the_domain_are_counted_and_placed(rng, tmp_path):
    values = records.cir(rng, [TAU] * 500)
    values[[40, 41, 300]] = 0, -0.1, -2
    (file := tmp_path / "rates.csv").write_text("rate\n" + "\n".join(map(str, values)))
    for method in (None, "likelihood"):
        with pytest.raises(DataError, match=r"3 of the 501 values lie outside.*line 42"):
            fit(load_model("cir"), file, TAU, method=method)


def cir_likelihood(values, lags, kappa, s, theta):
    c = 4 * kappa / (s**2 * -np.expm1(-kappa * lags))
    law = stats.ncx2(4 * kappa * theta / s**2, c * values[:-1] * np.exp(-kappa * lags))
    return (law.logpdf(c * values[1:]) + np.log(c)).sum()


@pytest.mark.parametrize(
    ("tau", "uneven", "source"),
    [
        (0.5, False, "forward equation"),
        (0.004, False, "density expansion"),
        pytest.param(0.5, True, "forward equation", marks=sweep),
    ],
)
def test_the_likelihood_of_cir_is_its_exact_one(rng, tau, uneven, source):
    lags = rng.exponential(tau, 2000) if uneven else np.full(2000, tau)
    values = records.cir(rng, lags, s=0.8 if tau > 0.1 else 0.5)
    result = fit(load_model("cir"), timed(lags, values), method="likelihood")
    assert source in result.method and result.estimator == "likelihood"
    assert result.log_likelihood == pytest.approx(
        cir_likelihood(values, lags, *result.values), abs=0.05
    )
    best = optimize.minimize(
        lambda p: -cir_likelihood(values, lags, *p), result.values, method="Nelder-Mead"
    )
    assert np.all(abs(best.x - result.values) < 0.03 * np.array(list(result.stderr.values())))


def test_aic_picks_the_true_model_and_the_default_stays(rng):
    values, linear = records.cir(rng, [TAU] * 1500), SDE("k*(m - x)", "D")
    plain, by_moments = fit(linear, values, TAU), fit(load_model("cir"), values, TAU)
    assert (by_moments.estimator, by_moments.aic) == ("moments", None)
    k, m, d = (plain.params[name] for name in ("k", "m", "D"))
    law = stats.norm(
        m + (values[:-1] - m) * math.exp(-k * TAU), math.sqrt(d / k * -math.expm1(-2 * k * TAU))
    )
    assert plain.log_likelihood == pytest.approx(law.logpdf(values[1:]).sum(), abs=1e-8)
    assert fit(linear, values, TAU, method="likelihood").aic == pytest.approx(plain.aic, abs=0.01)
    assert fit(load_model("cir"), values, TAU, method="likelihood").aic < plain.aic - 200


def test_each_pair_has_its_own_lag(rng):
    lags = rng.exponential(TAU, 4000)
    result = fit(load_model("cir"), timed(lags, records.cir(rng, lags)))
    assert_recovers(result, kappa=1, theta=1, s=0.8)
    assert result.pairs == 4000 and "lags from" in result.report()


@pytest.mark.parametrize("model", ["ou", pytest.param("well", marks=sweep)])
def test_pairs_across_gaps_count(rng, model):
    sde, values = (
        (OU, records.ou(rng, 5000, TAU)[:, None]) if model == "ou" else (WELL, well(rng, 5000))
    )
    gapped = np.where(rng.random(values.shape) < 0.4, np.nan, values)
    result = fit(sde, gapped, TAU)
    assert result.pairs == np.isfinite(gapped).sum() - values.shape[1]
    assert_recovers(result, a=1, D=1 if model == "ou" else 0.5)
    if model == "ou":
        exact = fit(sde, gapped, TAU, method="likelihood")
        assert result.params == pytest.approx(exact.params, rel=0.003)
        assert result.stderr == pytest.approx(exact.stderr, rel=0.05)


def test_missing_values_that_part_separate_stretches(rng):
    stretches = np.cumsum(rng.normal(size=(60, 40)), axis=1) + rng.normal(0, 0.5, (60, 40))
    joined = np.column_stack(
        [stretches + 50 * rng.normal(size=(60, 1)), np.full(60, np.nan)]
    ).ravel()
    result = fit(SDE(0, "D"), joined, TAU, noise="e")
    assert_recovers(result, D=1, e=0.5)
    assert result.pairs == 60 * 39 and any(
        "59 pair(s) across gaps are left out" in n for n in result.notes
    )


def test_a_nonlinear_system(rng):
    paths = records.additive(rng, lambda x, y: [x - x**3 - y, x - y], [1, 1], 100, TAU, 40, 25)
    sde = SDE(["a*x - c*x^3 - y", "x - y"], sigma=[[1, 0], [0, 1]], state="x,y")
    assert_recovers(fit(sde, paths, TAU), a=1, c=1)


@sweep
def test_a_system_with_a_state_that_has_no_noise(rng):
    paths = records.additive(rng, lambda x, v: [v, -v / 2 + x - x**3], [0, 1], 100, TAU, 40)
    result = fit(load_model("duffing"), paths[..., ::-1], TAU, observe=["v", "x"])
    assert_recovers(result, alpha=-1, beta=1, delta=0.5, s=1)


@sweep
def test_three_states(rng):
    def lorenz(x, y, z):
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    paths = records.additive(rng, lorenz, [1, 1, 1], 50, 0.05, 20, 100, burn_in=100)
    sde = SDE(
        ["a*(y - x)", "x*(r - z) - y", "x*y - b*z"],
        [["D", 0, 0], [0, "D", 0], [0, 0, "D"]],
        state="x,y,z",
    )
    assert_recovers(fit(sde, paths, 0.05), a=10, r=28, b=8 / 3, D=0.5)


def test_a_linear_system_by_its_columns_with_a_noise_for_each(rng):
    path = records.linear(rng, [[-1, 0.8], [-0.5, -0.3]], [[1, 0], [-0.5, 1]], [TAU] * 4000)
    table = pd.DataFrame(
        path + np.array([0.3, 0.5]) * rng.normal(size=path.shape), columns=["east", "north"]
    )
    sde = SDE(["a*x + b*y", "c*x + d*y"], [["p", "r"], ["r", "q"]], state="x,y")
    result = fit(sde, table, TAU, observe={"y": "north", "x": "east"}, noise={"x": "e", "y": 0.5})
    assert_recovers(result, a=-1, b=0.8, c=-0.5, d=-0.3, p=0.5, q=0.625, r=-0.25, e=0.3)


def heston(rng, n, paths, kappa=0.5, theta=0.04, s=0.15, rho=-0.6, mu=0.05, substeps=20):
    """The variance is exact, and the price follows from it and its integral."""
    h = TAU / substeps
    v = records.cir(rng, [h] * n * substeps, kappa, theta, s, paths)
    area = integrate.cumulative_trapezoid(v, dx=h, axis=0, initial=0)[::substeps]
    v, times = v[::substeps], TAU * np.arange(n + 1)[:, None]
    own = np.cumsum(np.sqrt(np.diff(area, axis=0, prepend=0)) * rng.normal(size=v.shape), axis=0)
    shared = (v - v[0] - kappa * (theta * times - area)) / s
    return np.stack(
        [mu * times - area / 2 + rho * shared + math.sqrt(1 - rho**2) * own, v], axis=-1
    )


def test_heston_with_its_variance_seen_and_hidden(rng):
    paths, truth = (
        heston(rng, 200, 100),
        {"kappa": 0.5, "theta": 0.04, "s": 0.15, "rho": -0.6, "mu": 0.05},
    )
    assert_recovers(fit(load_model("heston"), paths, TAU), **truth)
    hidden = fit(load_model("heston"), paths[..., 0], TAU, observe="x")
    assert_recovers(hidden, **truth)
    assert hidden.method == "polynomial filter"


def test_a_hidden_state_whose_scale_is_free(rng):
    x = records.linear(rng, [[-1, 1], [0, -0.1]], [[1, 0], [0, 0.3]], [TAU] * 6000)[:, 0]
    sde = SDE(["-a*x + k*y", "-b*y"], sigma=[["s", 0], [0, "q"]], state="x,y")
    with pytest.raises(ModelError, match=r"k and q cannot be told apart.*fixed="):
        fit(sde, x, TAU, observe="x")
    result = fit(sde, x, TAU, observe="x", fixed={"k": 1})
    assert_recovers(result, s=1)
    assert sorted([result.params["a"], result.params["b"]]) == pytest.approx([0.1, 1], rel=0.35)


def test_merton_has_the_likelihood_of_its_poisson_mixture():
    values = records.merton(np.random.default_rng(1), 4000, TAU)
    result = fit(load_model("merton"), values, TAU)
    assert_recovers(result, s=0.4, m=-0.3, delta=0.8, **{"lambda": 0.5})
    p, counts = result.params, np.arange(30)[:, None]
    parts = stats.norm.pdf(
        np.diff(values),
        p["mu"] * TAU + counts * p["m"],
        np.sqrt(p["s"] ** 2 * TAU + counts * p["delta"] ** 2),
    )
    mixture = (stats.poisson.pmf(counts, p["lambda"] * TAU) * parts).sum(axis=0)
    assert result.log_likelihood == pytest.approx(np.log(mixture).sum(), abs=1e-3)


def test_kou(rng):
    result = fit(load_model("kou"), records.kou(rng, 5000, TAU), TAU)
    assert_recovers(result, mu=0.1, s=0.3, p=0.4, eta1=1.5, eta2=1, **{"lambda": 0.5})


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        ("bates", {}, "jumps in a system"),
        ("merton", {"exposure": 0.1}, "jumps with an exposure"),
        ("merton", {"method": "moments"}, 'jumps with method="moments"'),
        (SDE("-a*x^3", 1, jump_rate="r", jump_size=1), {}, "drift"),
        ("double-well", {"exposure": 0.1}, "an exposure in this model"),
        ("double-well", {"noise": 0.1, "method": "moments"}, 'noise with method="moments"'),
        ("cir", {"exposure": 0.1, "method": "likelihood"}, 'method="likelihood" for an exposure'),
        ("duffing", {"noise": "e"}, "noise of measurement in this model"),
        ("duffing", {"observe": "x"}, "hidden states in this model"),
        ("duffing", {"method": "likelihood"}, 'method="likelihood" for a system'),
        ("heston", {"observe": "x", "noise": "e"}, "hidden strength of the noise"),
        (
            SDE(["-a*x^3", "-y", "-z", "-u"], np.eye(4, dtype=int).tolist(), state="x,y,z,u"),
            {},
            "4 states",
        ),
    ],
)
def test_what_is_not_supported_is_refused_before_the_data_are_read(model, options, words):
    with pytest.raises(ModelError, match=words):
        fit(
            load_model(model) if isinstance(model, str) else model,
            "no such file.csv",
            TAU,
            **options,
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "a"}, "has a already"),
        ({"noise": -1}, "negative"),
        ({"noise": True}, "a name to estimate"),
        ({"noise": [1, 2]}, "one entry"),
        ({"noise": "e", "exposure": "e"}, "both called"),
        ({"exposure": 0.6}, "longer than the shortest"),
        ({"noise": "e", "bounds": {"e": (None, 0)}}, "cannot be negative"),
        ({"observe": "y"}, "the states are x"),
        ({"observe": ["x", "x"]}, "each once"),
        ({"observe": {"x": 1}, "column": 1}, "twice"),
        ({"method": "euler"}, "moments"),
    ],
)
def test_bad_options(rng, options, words):
    with pytest.raises(InputError, match=words):
        fit(OU, records.ou(rng, 100, TAU), TAU, **options)


def test_a_long_fit_reports_its_progress(rng):
    shares = []
    fit(OU, records.ou(rng, 500, TAU), TAU, noise="e", progress=shares.append)
    assert len(shares) > 1 and shares == sorted(shares) and 0 < shares[0] < shares[-1] < 1
