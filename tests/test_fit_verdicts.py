"""The line that opens a report. Each test follows its advice, and must then get the truth."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from test_fit_records import OSCILLATOR, OU, TAU, WELL, assert_recovers, well

from benchmarks import records
from itotaylor import SDE, fit, load_model


@pytest.fixture
def rng():
    return np.random.default_rng(11)


def refused(result, words):
    """The verdict, after making sure that nothing in the report reassures."""
    first, *rest = result.report().splitlines()
    assert first == result.verdict and first.startswith("Do not use") and words in first, first
    assert not any(line.startswith(("ok", "untested")) for line in rest)
    assert not re.search(
        "enough|every second|fourth value",
        json.dumps(result.checks.get("order", "") and result.checks["order"].message)
        + "".join(rest),
    )
    assert result.assumptions in rest
    return first


@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_noise(rng, tau):
    values = records.ou(rng, 10_000, tau) + 0.4 * rng.normal(size=10_000)
    assert 'noise="e"' in refused(fit(OU, values, tau), "noise of measurement")
    assert_recovers(fit(OU, values, tau, noise="e"), a=1, D=1, e=0.4)


def test_noise_on_a_nonlinear_drift(rng):
    values = well(rng, 10_000) + 0.3 * rng.normal(size=(200, 50))
    refused(fit(WELL, values, TAU), "noise of measurement")


def test_a_noise_that_is_held_too_low(rng):
    values = records.ou(rng, 10_000, 0.1) + 0.4 * rng.normal(size=10_000)
    assert 'noise="e1"' in refused(fit(SDE("-e*x", "D"), values, 0.1, noise=0.2), "noise of")


@pytest.mark.parametrize("tau", [0.05, 0.5])
def test_exposure(rng, tau):
    values = records.blurred_ou(rng, 10_000, tau)
    assert 'exposure="T"' in refused(fit(OU, values, tau), "an exposure time")
    assert_recovers(fit(OU, values, tau, exposure=tau), a=1, D=1)
    assert_recovers(fit(OU, values, tau, exposure="T"), a=1, D=1, T=tau)


def test_an_exposure_that_the_model_cannot_take(rng):
    fine = records.additive(rng, lambda x: [x - x**3], [1], 2001, TAU / 20, 50, 2, burn_in=200)
    verdict = refused(fit(WELL, records.averaged(fine[..., 0], 20, 20), TAU), "an exposure time")
    assert "exposure=" not in verdict


@pytest.mark.parametrize("friction", [0.5, 3])
def test_a_hidden_velocity(rng, friction):
    x = records.linear(rng, [[0, 1], [-1, -friction]], [0, 1], [0.3] * 10_000)[:, 0]
    assert "observe=" in refused(fit(OU, x, 0.3), "a hidden state")
    assert_recovers(fit(OSCILLATOR, x, 0.3, observe="x"), g=friction, w2=1, D=0.5)


def test_a_hidden_slow_state(rng):
    x = records.linear(rng, [[-1, 1], [0, -0.05]], [[1, 0], [0, 0.3]], [0.2] * 20_000)[:, 0]
    refused(fit(OU, x, 0.2), "a hidden state")
    sde = SDE(["-a*x + y", "-b*y"], sigma=[["s", 0], [0, "q"]], state="x,y")
    assert_recovers(fit(sde, x, 0.2, observe="x", bounds={"b": (0, 0.3)}), a=1, b=0.05, s=1, q=0.3)


def test_jumps_and_their_law(rng):
    values = records.ou_with_jumps(rng, 5000, TAU)
    assert "jump_rate=" in refused(fit(OU, values, TAU), "jumps are")
    one_sided = SDE("-a*x", "D", jump_rate="r", jump_size="uniform(0, w)")
    assert "jump_size=" in refused(fit(one_sided, values, TAU), "another law")
    right = SDE("-a*x", "D", jump_rate="r", jump_size="normal(0, w)")
    assert_recovers(fit(right, values, TAU), a=1, D=0.5, r=0.3, w=3)


def test_the_form_of_the_diffusion(rng):
    values = records.cir(rng, [TAU] * 5000)
    refused(fit(SDE("k*(m - x)", "D"), values, TAU), "the diffusion has the wrong form")
    assert_recovers(fit(SDE("k*(m - x)", "D + E*x"), values, TAU), k=1, m=1, E=0.32)


@pytest.mark.parametrize(("tau", "part"), [(0.1, "drift"), (0.5, "drift or the diffusion")])
def test_the_form_of_the_drift(rng, tau, part):
    values = records.additive(rng, lambda x: [x - x**3], [1], 400, tau, 50, int(50 * tau))[..., 0]
    refused(fit(OU, values, tau), f"the {part} has the wrong form")
    assert_recovers(fit(WELL, values, tau), a=1, c=1, D=0.5)


def test_a_missing_level(rng):
    values = 3 + records.ou(rng, 3000, TAU)
    refused(fit(OU, values, TAU), "free level")
    assert_recovers(fit(SDE("a*(m - x)", "D"), values, TAU), a=1, m=3, D=1)


def test_paths_that_differ(rng):
    tracks = np.cumsum(rng.normal(size=(12, 400)) * np.repeat([1, 3], 200), axis=0)
    refused(fit(SDE(0, "D"), tracks, TAU), "Fit them in groups")
    assert_recovers(fit(SDE(0, "D"), tracks[:, :200], TAU), D=1)
    assert_recovers(fit(SDE(0, "D"), tracks[:, 200:], TAU), D=9)


def test_a_step_that_is_too_coarse(rng):
    fine = records.ou(rng, 10_000, 0.3)
    refused(fit(OU, fine[::8], 2.4), "Sample more often")
    assert_recovers(fit(OU, fine, 0.3), a=1, D=1)


@pytest.mark.parametrize("options", [{}, {"noise": 0.01}])
def test_a_record_that_is_too_short(rng, options):
    long = records.ou(rng, 30_000, 0.01) + options.get("noise", 0) * rng.normal(size=30_000)
    refused(fit(OU, long[:1000], 0.01, **options), "too short")
    assert_recovers(fit(OU, long, 0.01, **options), a=1, D=1)
    assert_recovers(fit(OU, long[:1000], 0.01, fixed={"a": 1}, **options), D=1)


def test_what_was_assumed_is_always_said(rng):
    result = fit(OU, records.ou(rng, 2000, TAU), TAU)
    sentence = "Assumed: no noise of measurement; no exposure time."
    assert sentence in result.report() and sentence in result._repr_html_()
    assert result.as_dict()["assumptions"] == sentence
    assert result.report().startswith("These estimates can be used: no check failed.\n")
    assert fit(OU, result.sample, checks=False).verdict.startswith("These estimates are unchecked")


def test_the_plot_shows_the_lags_and_marks_what_failed(rng):
    pytest.importorskip("matplotlib")
    values = records.blurred_ou(rng, 5000, TAU)
    *by_state, lags, correlations = fit(OU, values, TAU).plot().axes
    marks = [axes.get_title("right") for axes in (*by_state, lags, correlations)]
    assert marks == [""] * 4 + ["failed: lags", "failed: correlation"]
    figure = (result := fit(OU, values, TAU, exposure=TAU)).plot()
    assert not any(axes.get_title("right") for axes in figure.axes)
    times, fitted = figure.axes[4].lines[-1].get_data()
    (a, d), half = result.values, result.params["a"] * TAU / 2
    variance = d / a * (2 * half + math.expm1(-2 * half)) / (2 * half**2)
    covariance = d / a * (math.sinh(half) / half) ** 2 * np.exp(-a * times)
    assert fitted == pytest.approx((variance - covariance) / times, rel=0.05)


def test_the_command_on_tracks_of_two_states(rng, command):
    steps = rng.normal(size=(8, 300, 2)) * [1, 2]
    positions = (
        np.cumsum(steps, axis=0) + rng.normal(0, 0.7, steps.shape) + rng.uniform(0, 500, (300, 2))
    )
    rows = [
        f"{frame},{north},{east},{i}"
        for frame, row in enumerate(positions)
        for i, (east, north) in enumerate(row)
    ]
    Path("tracks.csv").write_text("\n".join(["frame,pos y,pos x,particle", *rng.permutation(rows)]))
    model = ["--state", "x,y", "--drift", "0,0", "--diffusion", "A,0;0,B", "--tau", TAU]
    seen = ["--observe", "x=pos x", "--observe", "y=pos y"]
    status, out, err = command("fit", "tracks.csv", *model, *seen)
    assert status == 0 and "--noise e" in out.splitlines()[0] and "'particle'" in err
    status, out, _ = command(
        "fit", "tracks.csv", *model, *seen, "--noise", "e", "--id-column", "particle", "--json"
    )
    found = json.loads(out)
    assert status == 0 and found["verdict"].startswith("These estimates can be used")
    for name, value in {"A": 1, "B": 4, "e": 0.7}.items():
        assert abs(found["params"][name] - value) < 3.5 * found["stderr"][name] < 0.3 * value
    assert found["aic"] == 6 - 2 * found["log_likelihood"]
    assert (
        "--observe"
        in command("fit", "tracks.csv", *model, "--observe", "x=east", "--observe", "y=pos y")[2]
    )
    assert "not both" in command("fit", "tracks.csv", *model, "--id-column", 4, "--no-id-column")[2]


def test_leaving_the_method_out_as_advised(rng):
    values = records.averaged(records.cir(rng, [TAU / 10] * 1000, paths=30), 10, 10)
    assert_recovers(fit(load_model("cir"), values, TAU, exposure=TAU), kappa=1, theta=1, s=0.8)
