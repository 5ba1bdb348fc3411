"""Each check passes the data of its model, and names what is wrong with others."""

import math

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.fit_study import Case, cox_ingersoll_ross, ornstein_uhlenbeck, series, study
from itotaylor import SDE, ConvergenceError, fit, load_model

OU = SDE(drift="-a1*x", diffusion="b0")
PAPER = "additive-multiplicative"


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def path(rng):
    return ornstein_uhlenbeck(1, 1, 0.5, 20_000, rng)


@pytest.fixture(scope="module")
def heavy():
    case = Case("heavy", PAPER, {"a1": 1, "b0": 0.6, "b2": 0.4}, 1, 400)
    return np.column_stack(list(series(case, 50)))


def check(name, sde, data, tau=0.5):
    result = fit(sde, data, tau, checks=[name])
    found = result.checks[name]
    assert (found.message in result.warnings) == (found.status != "ok")
    return found


def test_a_true_model_draws_no_warning(path):
    result = fit(OU, path, 0.5)
    assert result.warnings == ()
    assert (
        " ".join(result.checks)
        == "step drift correlation multiplicative shape higher_moments lags order"
    )


def test_a_multiplicative_term_made_by_the_sampling(paper, path):
    result = fit(paper, path, 0.5, checks=["multiplicative"])
    assert result.uncorrected["b2"] > 10 * result.stderr["b2"]
    assert result.checks["multiplicative"].details["real"] is False


def test_a_real_multiplicative_term(paper, heavy):
    assert check("multiplicative", paper, heavy, 1).details["real"] is True
    assert check("multiplicative", OU, heavy, 1).status == "failed"


def test_a_multiplicative_term_that_the_model_imposes(rng):
    data = cox_ingersoll_ross(1, 1, 0.8, 0.5, (200, 20), rng)
    assert check("multiplicative", load_model("cir"), data).details["real"] is None


def test_the_wrong_form_is_named(heavy):
    well = Case("well", "double-well", {"a": 1, "b0": 0.5, "c": 1}, 0.2, 400)
    assert (
        "for the drift" in check("shape", OU, np.column_stack(list(series(well, 50))), 0.2).message
    )
    assert "for the diffusion" in check("shape", OU, heavy, 1).message


def test_jumps_are_found(paper, rng):
    data = ornstein_uhlenbeck(1, 1, 0.5, 20_000, rng, jumps=0.02)
    for sde in (OU, paper):
        found = check("higher_moments", sde, data)
        assert found.status == "failed" and "jumps" in found.message


def test_heavy_tails_void_the_test_of_higher_moments(paper, heavy):
    found = check("higher_moments", paper, heavy, 1)
    assert found.status == "untested" and found.p_value is None and "tails" in found.message


def test_noise_of_measurement_fails_across_lags(path, rng):
    found = check("lags", OU, path + rng.normal(0, 0.5, len(path)))
    assert found.status == "failed" and "noise of measurement" in found.message
    # The noise lowers every correlation by the factor 1/1.25.
    expected = [1 + math.log(1.25) / (0.5 * lag) for lag in (1, 2, 4)]
    assert found.details["measured_rates"][:3] == pytest.approx(expected, abs=0.08)


def test_smoothing_fails_across_lags(path):
    found = check("lags", OU, np.convolve(path, [0.5, 0.5], "valid"))
    assert found.status == "failed" and "smoothing" in found.message


def test_short_stretches_are_not_tested_across_lags(path):
    assert check("lags", OU, path.reshape(-1, 2).T).status == "untested"
    assert check("lags", OU, path[:100]).status == "untested"


@pytest.mark.parametrize(("slope", "order"), [(0.3, 1), (0.6, 3), (0.8, 4)])
def test_the_order_is_that_of_the_papers_figure(rng, slope, order):
    a1 = -math.log(1 - slope)
    sde = SDE(drift="-a1*x", diffusion="1")
    path = ornstein_uhlenbeck(a1, 1, 1, 1_000_000, rng)
    assert check("order", sde, path, 1).details["order"] == order


def test_a_short_step_needs_no_correction(rng):
    path = 50 + ornstein_uhlenbeck(1, 1, 0.01, 20_000, rng)
    assert check("order", SDE(drift="k*(m - x)", sigma="s"), path, 0.01).details["order"] == 0


def test_independent_values_have_no_answer(rng):
    for _ in range(4):
        with pytest.raises(ConvergenceError, match="too coarse"):
            fit(OU, rng.normal(size=2000), 1)


def test_differences_are_not_levels(path):
    with pytest.raises(ConvergenceError, match="anticorrelated"):
        fit(OU, np.diff(path), 0.5)


def test_a_known_rate_leaves_the_variance_to_fit(rng):
    result = fit(OU, rng.normal(0, 2, 5000), 1, fixed={"a1": 10}, checks=False)
    assert result.params["b0"] == pytest.approx(40, abs=4 * result.stderr["b0"])
    assert result.checks["step"].status == "failed"


def test_a_random_walk_barely_determines_its_drift(rng):
    result = fit(SDE(drift="k*(m - x)", sigma="s"), rng.normal(size=5000).cumsum(), 1)
    assert any("unit root" in text for text in result.warnings)
    assert result.params["s"] == pytest.approx(1, abs=4 * result.stderr["s"])


def test_a_lopsided_likelihood_is_reported(path):
    result = fit(SDE(drift="k*(m - x)", sigma="s*x^g"), 50 + 0.02 * path, 0.5, checks=False)
    assert [text.partition(",")[0] for text in result.warnings] == [
        "The likelihood is far from a parabola in s"
    ]


def test_spells_of_strong_noise_widen_the_errors(rng):
    variances = np.repeat(rng.choice([0.2, 1.8], 400), 50)
    data = lfilter([1], [1, -0.9], np.sqrt(variances) * rng.normal(size=20_000))
    result = fit(OU, data, 1, fixed={"a1": -math.log(0.9)}, checks=False)
    # The mean of 400 spells that scatter by 0.8, and of the χ² within them.
    expected = math.sqrt(0.8**2 / 400 + 2 * 1.64 / 20_000)
    assert result.stderr["b0"] / result.params["b0"] == pytest.approx(expected, rel=0.25)
    assert any("not independent" in text for text in result.warnings)


@pytest.mark.parametrize(
    "case",
    [
        Case("small", "ou", {"a1": 1, "b0": 1}, 2, 5000),
        Case("small", PAPER, {"a1": 1, "b0": 0.85, "b2": 0.15}, 0.1, 5000),
        Case("small", PAPER, {"a1": 1, "b0": 0.6, "b2": 0.4}, 1, 5000),
        Case("small", "cir", {"kappa": 1, "s": 0.8, "theta": 1}, 0.5, 2000),
    ],
    ids=str,
)
@pytest.mark.sweep
def test_a_small_study(case):
    """The limits are those that 40 runs of a sound method miss about once in a thousand."""
    found = study(case, 40)
    assert not found.refused and max(found.rejected.values()) <= 7 / 40
    for accuracy in found.accuracy.values():
        assert abs(accuracy.bias) < 3.5 and accuracy.coverage >= 33 / 40
        assert (accuracy.efficiency or 0) < 1.1


def test_the_double_well(double_well):
    case = Case("small", "double-well", {"a": 1, "b0": 0.5, "c": 1}, 0.5, 400)
    result = fit(double_well, np.column_stack(list(series(case, 50))), 0.5)
    assert result.warnings == () and result.uncorrected["a"] < 0.1
    for name, value in case.truth.items():
        assert abs(result.params[name] - value) < 4 * result.stderr[name] < 0.25 * value
