"""Hard series and constrained models: the fit answers, and what it says of them is true."""

import math

import numpy as np
import pytest

from benchmarks.fit_study import cox_ingersoll_ross, ornstein_uhlenbeck
from itotaylor import SDE, ConvergenceError, fit, load_model

OU = SDE(drift="-a1*x", diffusion="b0")
LEVEL = SDE(drift="k*(m - x)", sigma="s")
CIR = SDE(drift="k*(m - x)", sigma="s*sqrt(x)")
DAY = 1 / 252


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def additive(rng):
    return ornstein_uhlenbeck(1, 0.5, 1, 5000, rng)


def multiplicative(diffusion, data, **options):
    sde = SDE(drift="-a1*x", diffusion=diffusion)
    return fit(sde, data, 1, checks=["multiplicative"], **options).checks["multiplicative"]


@pytest.mark.parametrize(
    ("diffusion", "options"),
    [
        ("b0 + b2*x^2", {"fixed": {"b2": 0.001}}),
        ("b0 + 0.05*x^2", {}),
        ("b0 + b2*x^2", {"bounds": {"b2": (0.2, None)}}),
        ("(s + 0.05*x)^2", {}),
    ],
)
def test_an_imposed_term_is_not_called_real(additive, diffusion, options):
    found = multiplicative(diffusion, additive, **options)
    assert found.p_value is None and found.details["real"] is None and "imposes" in found.message


@pytest.mark.parametrize(
    ("diffusion", "options"),
    [
        ("b0 + b2*x^2", {"fixed": {"b0": 0.5}}),
        ("b0 + b2*x^2", {"bounds": {"b2": (-1, 1)}}),
        ("b0 + b1*x + b2*x^2", {}),
        ("b*exp((g - 1)*x)", {}),
    ],
)
def test_a_term_that_can_vanish_is_tested(additive, diffusion, options):
    assert multiplicative(diffusion, additive, **options).details["real"] is False


@pytest.mark.parametrize("s", [0.4, 0.6])
def test_a_square_root_process_that_touches_zero(rng, s):
    for path in cox_ingersoll_ross(0.5, 0.04, s, 0.25, (2000, 8), rng).T:
        result = fit(CIR, path, 0.25, checks=False)
        linear = fit(SDE(drift="a - k*x", sigma="s*sqrt(x)"), path, 0.25, checks=False)
        for name in ("k", "s"):
            assert abs(result.params[name] - linear.params[name]) < 0.1 * linear.stderr[name]
        assert abs(result.params["s"] - s) < 4 * result.stderr["s"]


def test_a_rate_near_zero_does_not_trap_the_search():
    for seed in range(30):
        walk = math.log(100) + np.random.default_rng(seed).normal(0.01, 0.2, 1000).cumsum()
        result = fit(LEVEL, walk, 1, checks=False)
        exact = -math.log(np.polyfit(walk[:-1], walk[1:], 1)[0])
        assert abs(result.params["k"] - exact) < 0.05 * result.stderr["k"]


@pytest.mark.parametrize("misfit", [False, True])
def test_at_a_short_step_the_uncorrected_values_agree(rng, misfit):
    path = cox_ingersoll_ross(3, 0.04, 0.6, DAY, (5000, 1), rng)
    result = fit(CIR, np.sqrt(path) if misfit else path, DAY, checks=False)
    k, m, s = (result.params[name] for name in "kms")
    assert result.uncorrected["k"] == pytest.approx(-math.expm1(-k * DAY) / DAY, rel=1e-3)
    assert result.uncorrected["m"] == pytest.approx(m, rel=1e-3)
    assert result.uncorrected["s"] == pytest.approx(s, rel=0.05)


def test_ten_relaxation_times_do_not_determine_a_rate(rng):
    paths = cox_ingersoll_ross(2, 0.04, 0.6, DAY, (1260, 6), rng).T
    results = [fit(CIR, path, DAY, checks=False) for path in paths]
    for result in results:
        found, clear = result.checks["drift"], result.params["k"] / result.stderr["k"]
        assert found.status == "failed" and "rate of relaxation" in found.message
        assert found.details["rate_strength"] == pytest.approx(clear, rel=0.05)
    # The drift as a whole is clear, through k m.
    assert max(result.checks["drift"].details["strength"] for result in results) > 5


@pytest.mark.parametrize("geometric", [False, True])
def test_a_walk_has_no_rate_of_relaxation(rng, geometric):
    sde = load_model("gbm") if geometric else SDE(drift="mu", sigma="s")
    steps = rng.normal(0, 0.01, 1000)
    for trend, status in ((0, "failed"), (0.005, "ok")):
        walk = (steps - steps.mean() + trend).cumsum()
        found = fit(sde, np.exp(walk) if geometric else walk, 1, checks=False).checks["drift"]
        assert found.status == status and "relaxation" not in found.message
        assert ("not significant" in found.message) == (status == "failed")


def test_the_sign_stays_positive_along_a_flat_valley(rng):
    sde = SDE(drift="k*(m - x)", sigma="s*x^g")
    for _ in range(6):
        path = 50 + ornstein_uhlenbeck(1, 0.0004, 0.5, 5000, rng)
        assert fit(sde, path, 0.5, checks=False).params["s"] > 0


def test_a_model_that_lacks_a_level(additive):
    found = fit(OU, additive - 41, 1, checks=False).checks["drift"]
    assert found.status == "failed" and "k*(m - x)" in found.message
    assert f"x = {additive.mean() - 41:.2f}" in found.message and "relax to 0" in found.message
    assert fit(LEVEL, additive - 41, 1, checks=False).checks["drift"].status == "ok"


def test_a_decay_towards_zero_lacks_no_level(rng):
    noise = ornstein_uhlenbeck(1, 1, 0.01, 200, rng)
    path = noise + 100 * np.exp(-0.01 * np.arange(200))
    assert fit(OU, path, 0.01, checks=False).checks["drift"].status == "ok"


def test_a_refusal_carries_the_warnings_of_the_reader(rng):
    rows = np.array([ornstein_uhlenbeck(1, 1, 0.5, 500, rng) for _ in range(30)])
    with pytest.raises(ConvergenceError, match=r"too coarse.*transpose"):
        fit(OU, rows, 0.5)


def test_a_rate_written_as_a_logarithm(additive):
    rate = fit(OU, 1e6 * additive, 1e12, checks=False).params["a1"]
    result = fit(SDE(drift="-exp(l)*x", sigma="s"), 1e6 * additive, 1e12, checks=False)
    assert abs(result.params["l"] - math.log(rate)) < 0.05 * result.stderr["l"]


def test_the_plot_of_a_path_over_many_decades(rng):
    pytest.importorskip("matplotlib")
    path = np.exp(rng.normal(0.01, 0.2, 5000).cumsum())
    axes = fit(load_model("gbm"), path, 1, checks=False).plot().axes[1]
    assert axes.get_xscale() == "log" and len(axes.lines[0].get_xdata()) >= 15
