"""The estimate, its errors and its refusals."""

import json
import math
import pickle
from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root

from benchmarks.fit_study import cox_ingersoll_ross, exact_likelihood, ornstein_uhlenbeck
from itotaylor import (
    SDE,
    ConvergenceError,
    DataError,
    InputError,
    ModelError,
    central_moment_exact,
    fit,
    km_exact,
    load_model,
    read_series,
    simulate,
    to_function,
)
from itotaylor.inference.fitting import estimate
from itotaylor.inference.fitting.family import Family
from itotaylor.inference.fitting.moments import ClosedMoments, SolvedMoments, increments
from itotaylor.inference.fitting.optimiser import minimise
from itotaylor.inference.fitting.pairs import Pairs

TAU = 0.5
OU = SDE(drift="-a1*x", diffusion="b0")
LEVEL = SDE(drift="k*(m - x)", sigma="s")
CKLS = SDE(drift="k*(m - x)", sigma="s*x^g")


@pytest.fixture(scope="module")
def path():
    return ornstein_uhlenbeck(1, 1, TAU, 20_000, np.random.default_rng(1))


@pytest.fixture(scope="module")
def positive():
    return cox_ingersoll_ross(1, 1, 0.8, TAU, (500, 40), np.random.default_rng(2))


def quick(sde, data, tau=TAU, **options):
    return fit(sde, data, tau, checks=False, **options)


def assert_near(result, truth, errors=4):
    for name, value in truth.items():
        assert abs(result.params[name] - value) < errors * result.stderr[name], name


def pairs_over(low, high, tau):
    values = np.random.default_rng(0).uniform(low, high, 200)
    with np.errstate(all="ignore"):
        return Pairs(read_series(np.append(values, [low, high]), tau=tau), 1)


@pytest.mark.parametrize("tau", [1e-7, 0.3, 4])
@pytest.mark.parametrize("b2", [-0.05, 0.0, 1 / 3, 1.0])  # the last two are resonances
def test_the_closed_moments_are_those_of_the_symbolic_engine(tau, b2):
    sde, x = load_model("pearson"), np.array([-2.0, 0.3, 3.0])
    params = {"a0": 0.4, "a1": 1.0, "b0": 0.7, "b1": 0.1, "b2": b2}
    moments = ClosedMoments(Family(sde, None, None), pairs_over(-2, 3, tau), order=4)
    found = moments.at(np.array(list(params.values())))(x)
    assert found[0] == pytest.approx(tau * to_function(km_exact(sde, 1))(x, tau, **params), 1e-10)
    for k in (2, 3, 4):
        expected = to_function(central_moment_exact(sde, k))(x, tau, **params)
        assert found[k - 1] == pytest.approx(expected, rel=1e-8, abs=0)


def test_both_sources_of_moments_agree_to_the_eighth():
    family, theta = Family(load_model("cir"), None, None), np.array([1, 0.8, 1.2])
    pairs, x = pairs_over(0.2, 3, 0.5), np.array([0.2, 1.0, 3.0])
    closed, solved = (
        kind(family, pairs, 8).at(theta)(x) for kind in (ClosedMoments, SolvedMoments)
    )
    assert solved == pytest.approx(closed, rel=1e-5)


def test_the_solved_moments_match_the_reference(double_well):
    moments = SolvedMoments(Family(double_well, None, None), pairs_over(-2, 2, 0.5), order=4)
    found = increments(moments.at(np.array([1, 0.5, 1]))(np.array([0.5])))[:, 0]
    expected = [0.063197247, 0.41698732, -0.036292962, 0.040122686]
    assert found / [0.5, 1, 3, 12] == pytest.approx(expected, rel=1e-5)


def test_ornstein_uhlenbeck_gets_the_exact_maximum_likelihood(path):
    result = quick(OU, path)
    for name, value in exact_likelihood(path, TAU).items():
        assert abs(result.params[name] - value) < 0.05 * result.stderr[name]
    # By the delta method from Var(ρ) = (1 − ρ²)/n.
    rho = math.exp(-TAU * result.params["a1"])
    assert result.stderr["a1"] == pytest.approx(math.sqrt((rho**-2 - 1) / len(path)) / TAU, 0.03)


def test_the_estimate_solves_the_optimal_equation_on_the_ungrouped_data(positive):
    start, end = positive[:-1].ravel(), positive[1:].ravel()

    def cumulants(kappa, s, theta):
        """Of the scaled noncentral χ² that a step of this model follows."""
        z = math.exp(-kappa * TAU)
        scale, freedom = s**2 * (1 - z) / (4 * kappa), 4 * kappa * theta / s**2
        sizes = [2 ** (k - 1) * math.factorial(k - 1) * scale**k for k in (1, 2, 3, 4)]
        return np.array([c * (freedom + k * start * z / scale) for k, c in enumerate(sizes, 1)])

    def score(values):
        mean, variance, third, fourth = cumulants(*values)
        covariance = np.array([[variance, third], [third, fourth + 2 * variance**2]]).T
        misses = np.array([end - mean, (end - mean) ** 2 - variance]).T
        weighted = np.linalg.solve(covariance, misses[..., None])[..., 0].T
        changes = [cumulants(*values + h) - cumulants(*values - h) for h in 1e-5 * np.eye(3)]
        return [np.sum(change[:2] * weighted) for change in changes]

    direct = dict(zip(("kappa", "s", "theta"), root(score, [1, 0.8, 1]).x, strict=True))
    assert_near(quick(load_model("cir"), positive), direct, 0.06)


def test_the_uncorrected_estimates_are_those_of_the_paper(paper, path):
    result, z = quick(paper, path), math.exp(-TAU)
    expected = {"a1": (1 - z) / TAU, "b0": (1 - z**2) / (2 * TAU), "b2": (1 - z) ** 2 / (2 * TAU)}
    assert result.uncorrected == pytest.approx(expected, abs=0.03)
    assert_near(result, {"a1": 1, "b0": 1, "b2": 0})


@pytest.mark.parametrize(
    ("scale", "offset", "clock"), [(1e-8, 0, 1), (0.02, 50, 1e-9), (1e12, -3e13, 1e7), (1, 1e7, 1)]
)
def test_units_do_not_matter(path, scale, offset, clock):
    plain, moved = quick(LEVEL, path), quick(LEVEL, offset + scale * path, TAU * clock)
    factors = {"k": 1 / clock, "m": scale, "s": scale / math.sqrt(clock)}
    expected = {name: plain.params[name] * factor for name, factor in factors.items()}
    assert_near(moved, expected | {"m": expected["m"] + offset}, 0.03)
    for name, factor in factors.items():
        assert moved.stderr[name] == pytest.approx(plain.stderr[name] * factor, rel=0.01, abs=0)


def test_another_way_to_write_the_model_gives_the_same_fit(path):
    a1, b0 = quick(OU, path).values
    other = quick(SDE(drift="-x/T", sigma="sqrt(2*D/T)"), 1e12 * path, TAU * 1e7)
    assert_near(other, {"T": 1e7 / a1, "D": 1e24 * b0 / a1}, 0.03)


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_an_exponent_needs_no_start(positive, scale):
    result = quick(CKLS, positive * scale)
    assert result.method == "backward equation"
    assert_near(result, {"k": 1, "m": scale, "g": 0.5, "s": 0.8 * math.sqrt(scale)})


@pytest.mark.parametrize(
    ("drift", "sigma", "truth", "x0"),
    [
        ("-a*tanh((x - m)/w)", "s", {"a": 2e-6, "m": 3e-4, "w": 5e-7, "s": 1e-6}, 3e-4),
        ("-a*sin(k*x) - b*x", "s", {"a": 200, "k": 0.03, "b": 0.3, "s": 100}, 0),
        ("r*x*(1 - x/K)", "s*x", {"r": 1, "K": 1000, "s": 0.4}, 1000),
        ("a*(x - m) - c*(x - m)^3", "s", {"a": 1, "c": 2500, "m": 50, "s": 0.02}, 50),
    ],
)
def test_nonlinear_models_need_no_start(drift, sigma, truth, x0):
    sde = SDE(drift=drift, sigma=sigma)
    data = simulate(sde, truth, 0.25, 40, x0, seed=1, paths=300, burn_in=10)
    result = quick(sde, data, 0.25)
    assert_near(result, truth)
    assert all(result.stderr[name] < 0.2 * value for name, value in truth.items())


def test_formulas_with_kinks(path):
    result = quick(SDE(drift="-a*abs(x - m)^p*sign(x - m)", sigma="abs(s)"), path[:4000])
    assert_near(result, {"a": 1, "m": 0, "p": 1, "s": math.sqrt(2)})


def test_the_modulus_of_a_power(positive):
    result = quick(SDE(drift="k*(m - x)", sigma="abs(s*x^g)"), positive)
    assert_near(result, {"k": 1, "m": 1, "g": 0.5, "s": 0.8})


def test_a_path_over_many_decades():
    steps = np.random.default_rng(3).normal(0.01, 0.2, 5000)
    assert_near(quick(load_model("gbm"), np.exp(steps.cumsum()), 1), {"mu": 0.03, "s": 0.2})


def test_a_term_that_would_explode_far_from_the_data(double_well, path):
    result = quick(double_well, path, bounds={"c": (None, -0.001)})
    assert_near(result, {"a": -1, "b0": 1})
    assert any("holds only near the data" in text for text in result.warnings)


def test_an_open_sign_is_positive_unless_bounded(path):
    result = quick(LEVEL, path)
    assert result.params["s"] > 0 and "another sign of s" in result.notes[-1]
    assert_near(quick(LEVEL, path, bounds={"s": (None, 0)}), {"s": -result.params["s"]}, 0.03)


def test_fixed_parameters(path, positive):
    result = quick(OU, path, fixed={"a1": "1/2"})
    z = math.exp(-TAU / 2)
    b0 = np.mean((path[1:] - z * path[:-1]) ** 2) / (2 * (1 - z**2))
    assert result.params == pytest.approx({"a1": 0.5, "b0": b0}, rel=2e-4)
    assert result.stderr["a1"] == 0 and not result.covariance[0].any()
    assert quick(CKLS, positive, fixed={"g": 0.5}).method == "closed form"


def test_a_parameter_at_its_bound(paper, path):
    held = quick(paper, path, bounds={"b2": (0.1, None), "a1": (0, 10)})
    assert held.params["b2"] == 0.1 and held.stderr["b2"] > 0
    assert_near(held, quick(paper, path, fixed={"b2": 0.1}).params, 0.03)
    assert [text[:24] for text in held.warnings] == ["b2 is at its lower bound"]


def test_no_pair_spans_a_gap_or_two_paths(path):
    shuffled = path.reshape(-1, 5)[np.random.default_rng(4).permutation(len(path) // 5)]
    gapped = np.column_stack([shuffled, np.full(len(shuffled), np.nan)]).ravel()
    for data in (shuffled.T, gapped, pd.Series(gapped)):
        result = quick(OU, data)
        assert result.pairs == 16_000
        assert_near(result, {"a1": 1, "b0": 1})


def test_the_options_of_the_reader_pass_through(path, tmp_path):
    rows = "".join(f"{i / 2};{v:.6f}\n".replace(".", ",") for i, v in enumerate(path[:500]))
    (file := tmp_path / "a.csv").write_text("note\nclock;level\n" + rows)
    result = fit(OU, file, column="level", time_column=1, decimal=",", skip_lines=1, checks=False)
    assert result.tau == 0.5
    assert_near(result, exact_likelihood(path[:500], 0.5), 0.05)


def test_the_result_is_immutable_and_travels(path):
    result = fit(SDE(drift="-a1*x", diffusion="b0 + b2*x^2"), path, TAU)
    result.params["a1"] = result.covariance[0, 0] = 7
    assert result.params["a1"] != 7 and result.covariance[0, 0] == pytest.approx(
        result.stderr["a1"] ** 2
    )
    with pytest.raises(FrozenInstanceError):
        result.values = ()
    assert pickle.loads(pickle.dumps(result)).as_dict() == result.as_dict()
    assert json.loads(json.dumps(result.as_dict(), allow_nan=False))["params"] == result.params
    shown = f"{result.params['a1']:.3f}"
    assert shown in repr(result) and shown in result._repr_html_()


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.full(100, 3.0), "constant"),
        (np.arange(10.0) ** 2, "too short"),
        (np.arange(100) * 0.1, "same amount"),
        (np.sin(np.arange(100.0)) * 1e200, "Rescale"),
    ],
)
def test_a_series_without_an_answer(data, cause):
    with pytest.raises(DataError, match=cause):
        fit(OU, data, 1)


@pytest.mark.parametrize(
    ("model", "error", "cause"),
    [
        ({"drift": "-a*b*x", "diffusion": "c"}, ModelError, "a and b cannot be told apart"),
        ({"drift": "-a*x", "sigma": "c*exp(d)"}, ModelError, "c and d cannot be told apart"),
        ({"drift": "-a*x", "diffusion": "b + c*(sign(x - 99) + 1)"}, ModelError, "c cannot be"),
        ({"drift": "-a*x", "sigma": "s*sqrt(x)"}, DataError, "diffusion positive"),
        ({"drift": "-a*x + t", "diffusion": "b"}, ModelError, "time"),
        ({"drift": "f(x)", "diffusion": "b"}, ModelError, "unspecified"),
        ({"drift": "-x", "diffusion": "1"}, InputError, "nothing to fit"),
    ],
)
def test_a_model_without_an_answer(path, model, error, cause):
    with pytest.raises(error, match=cause):
        fit(SDE(**model), path, TAU)


def test_a_system_needs_all_its_states_or_their_names(path):
    with pytest.raises(ModelError, match=r"one state.*observe="):
        fit(load_model("heston"), path, TAU)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fixed": {"a": 1}}, "nothing called 'a'"),
        ({"fixed": {"a1": math.nan}}, "finite"),
        ({"bounds": {"a1": (2, 1)}}, "low < high"),
        ({"fixed": {"a1": 3}, "bounds": {"a1": (0, 1)}}, "outside its bounds"),
        ({"checks": ["lag"]}, "lags"),
        ({"tau": 2}, "read already"),
    ],
)
def test_bad_options(path, options, cause):
    with pytest.raises(InputError, match=cause):
        fit(OU, read_series(path, tau=TAU), **options)


def test_a_search_that_is_cut_short_is_an_error(path, monkeypatch):
    monkeypatch.setattr(estimate, "minimise", lambda *arguments: minimise(*arguments, steps=0))
    with pytest.raises(ConvergenceError, match="not an estimate"):
        fit(OU, path, TAU)


def test_a_term_that_the_data_push_out_of_the_model(path):
    quieter_far_out = 3 * np.tanh(path / 3)
    with pytest.raises(ConvergenceError, match="push q towards 0"):
        fit(SDE(drift="-a*x", sigma="sqrt(p^2 + q^2*x^2)"), quieter_far_out, TAU)
