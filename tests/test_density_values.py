"""Densities as numbers: every target, any units, the error and the fallback."""

import ctypes
import json
import math
import pickle
from pathlib import Path

import exact_densities as exact
import numpy as np
import pytest
from scipy import linalg, stats

from itotaylor import (
    SDE,
    InputError,
    ItoTaylorWarning,
    density_series,
    evaluate,
    load_model,
    to_c,
    to_function,
    to_jax,
    to_python,
)
from itotaylor.numeric.density_plot import density_curves
from itotaylor.numeric.transitions.forward import Chain
from itotaylor.runtime.density_polynomial import _DENSITY_CHUNK

CIR = {"kappa": 0.219, "s": 0.06665, "theta": 0.0721}
# A model, a method, the start, the next states, the lag and the parameters in their order.
HARD = {
    "far from 0": (
        SDE("-(x - a)*(x - b)*(x - c)", "D"), "general", [289], [[288.9, 289.02, 289.1]], 0.01,
        {"a": 287, "b": 288, "c": 290, "D": 0.1},
    ),
    "nanometres": (
        SDE("b*x^4/(K^4 + x^4) - g*x", "D"), "general", [1e-9], [[0.97e-9, 1e-9]], 0.01,
        {"b": 1e-9, "D": 1e-20, "g": 1, "K": 2e-9},
    ),
    "huge and quick": (
        load_model("cir"), "general", [1e30], [[0.9e30, 1.2e30]], 1e-22,
        {"kappa": 1e20, "s": 1e25, "theta": 2e30},
    ),
    "nearly one noise": (
        load_model("heston"), "general", [5, 0.04], [[5.01, 4.99], [0.037, 0.04301]], 0.004,
        {"kappa": 2, "mu": 0.1, "rho": -0.9999, "s": 0.3, "theta": 0.05},
    ),
    "no noise of its own": (
        load_model("duffing"), "general", [1e-6, 0], [[0.9905e-6, 0.9895e-6], [-0.18, -0.2]], 1e-7,
        {"alpha": 1e12, "beta": 1e24, "delta": 1e5, "s": 100},
    ),
    "0/0 on the diagonal": (
        load_model("cev"), "lamperti", [1e-6], [[0.6e-6, 1e-6, 1.0000001e-6, 1.5e-6]], 0.1,
        {"g": 0.7, "mu": 0.5, "s": 0.01},
    ),
}  # fmt: skip


def formula_values(name):
    sde, method, start, ends, lag, params = HARD[name]
    density = density_series(sde, 2, method)
    names, points = (
        [s.name for s in density.positional],
        [[*start, *end, lag] for end in zip(*ends, strict=True)],
    )
    wanted = [float(evaluate(density, dict(zip(names, p, strict=True)) | params)) for p in points]
    return density, points, wanted


@pytest.mark.parametrize("name", HARD)
def test_python_and_c_keep_twelve_digits(name, load_python, load_c):
    density, points, wanted = formula_values(name)
    params, module, c = HARD[name][-1], load_python(to_python(density)), load_c(to_c(density))
    columns, close = np.transpose(points), pytest.approx(wanted, rel=1e-12, abs=1e-12)
    assert to_function(density)(*columns, **params) == close
    assert [module.log_density(*point, **params) for point in points] == close
    value, error = module.log_density_with_error(*columns, **params)
    assert value == close
    estimate = (ctypes.c_double * 1)()
    for point, expected, size in zip(points, wanted, error, strict=True):
        assert c("log_density", *point, *params.values()) == pytest.approx(
            expected, rel=1e-12, abs=1e-12
        )
        c("log_density_with_error", *point, *params.values(), estimate)
        assert estimate[0] == pytest.approx(size, rel=0.2)


@pytest.fixture
def jax():
    module = pytest.importorskip("jax")
    with module.enable_x64():
        yield module


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.sweep] * (n != "0/0 on the diagonal")) for n in HARD],
)
def test_jax_has_the_values_and_their_derivatives(name, jax, load_python):
    density, points, wanted = formula_values(name)
    *_, lag, params = HARD[name]
    ours, theirs = to_function(density), load_python(to_jax(density))
    # The last point is in the fallback, and for the Lamperti form outside the state space.
    start, size = points[0][: len(points[0]) // 2], len(points[0]) // 2
    far = [a - 300 * abs(b - a) for a, b in zip(start, points[0][size:], strict=False)]
    *columns, _ = np.transpose([*points, [*start, *far, lag]])
    value, slope = jax.jvp(lambda t: theirs.log_density(*columns, t, **params), (lag,), (lag,))
    (above, error), (below, _) = (
        ours.with_error(*columns, lag * f, **params) for f in (1 + 1e-6, 1 - 1e-6)
    )
    assert np.isinf(error[-1]) or name in ("nanometres", "no noise of its own")
    assert np.asarray(value)[:-1] == pytest.approx(wanted, rel=1e-8, abs=1e-8)
    assert np.asarray(value) == pytest.approx((above + below) / 2, rel=1e-7, abs=1e-7)
    assert np.asarray(slope) == pytest.approx((above - below) / 2e-6, rel=1e-4, abs=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["general", "lamperti"])
def test_jax_falls_back_as_python_does_with_finite_gradients(method, jax, load_python):
    density = density_series(load_model("cir"), 2, method)
    theirs, ends = load_python(to_jax(density)), np.linspace(-0.5, 6, 200)
    values = {"kappa": 1.0, "s": 0.8, "theta": 1.0}
    wanted = to_function(density).with_error(0.5, ends, 0.6, **values)
    assert 0 < np.isinf(wanted[1]).sum() < len(ends)
    assert np.array(theirs.log_density_with_error(0.5, ends, 0.6, **values)) == pytest.approx(
        np.array(wanted), rel=1e-7
    )
    gradient = jax.grad(lambda p: theirs.log_density(0.5, ends, 0.6, **p).sum())(values)
    sums = [
        to_function(density).with_error(0.5, ends, 0.6, **values | {"s": 0.8 + h})[0].sum()
        for h in (1e-6, -1e-6)
    ]
    assert float(gradient["s"]) == pytest.approx((sums[0] - sums[1]) / 2e-6, rel=1e-5)
    assert np.isnan(theirs.log_density(0.0, 0.1, 0.6, **values))


def cir_logarithm(x, y, tau, kappa, s, theta):
    c = 2 * kappa / (s**2 * -np.expm1(-kappa * tau))
    return stats.ncx2.logpdf(
        2 * c * y, 4 * kappa * theta / s**2, 2 * c * x * np.exp(-kappa * tau)
    ) + np.log(2 * c)


@pytest.mark.parametrize("method", ["general", "lamperti"])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_the_error_is_honest_and_the_value_bounded(method, order):
    rng = np.random.default_rng(order)
    x, tau = 10 ** rng.uniform(-1.5, 1, 3000), 10 ** rng.uniform(-2.5, 1.5, 3000)
    params = {"kappa": 1, "s": 0.7, "theta": 1}
    y = x + rng.uniform(-12, 12, 3000) * 0.7 * np.sqrt(x * np.minimum(tau, 1))
    function = to_function(density_series(load_model("cir"), order, method))
    value, error = function.with_error(x, y, tau, **params)
    truth, kept = cir_logarithm(x, y, tau, **params), np.isfinite(error)
    assert 300 < kept.sum() < 2700 and not kept[y <= 0].any()
    assert np.all(abs(value - truth)[kept] <= error[kept] + 1e-11)
    assert np.median(error[kept] / (abs(value - truth)[kept] + 1e-12)) < 10
    # Neither route's normal law, at the start or at the end, is passed by more than a factor e².
    peak = -np.log(2 * np.pi * 0.49 * tau * np.where(y > 0, np.minimum(x, abs(y)), x)) / 2
    assert np.isfinite(value).all() and np.all(value <= peak + 2)
    with pytest.warns(ItoTaylorWarning, match=f"fails at {(~kept).sum()} of 3000 points"):
        assert function(x, y, tau, **params) == pytest.approx(value, rel=2e-12, abs=2e-12)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 6])
def test_the_error_holds_where_terms_vanish_by_symmetry(order):
    function, ends = to_function(density_series(load_model("ou"), order)), np.linspace(0, 2, 41)
    value, error = function.with_error(0, ends, 0.5, a1=1, b0=0.5)
    truth = stats.norm.logpdf(ends, 0, math.sqrt(-math.expm1(-1) / 2))
    assert np.all(abs(value - truth) <= error)


def test_the_fallback_has_no_step_and_little_mass(load_c):
    density, ends = density_series(load_model("double-well"), 3), np.linspace(-6, 6, 6001)
    function, c = to_function(density), load_c(to_c(density))
    for tau in (0.05, 0.3, 1, 30):
        value, error = function.with_error(1.2, ends, tau, a=1, b0=0.5, c=1)
        assert np.exp(value).sum() * 0.002 < 1.3 and abs(np.diff(np.exp(value))).max() < 0.02
        assert np.isinf(error[0])
        found = [c("log_density", 1.2, y, tau, 1, 0.5, 1) for y in ends[::40]]
        assert found == pytest.approx(value[::40], rel=1e-9)
    assert function.with_error(1.2, 1e150, 1, a=1, b0=0.5, c=1) == (pytest.approx(-5e299), math.inf)


def test_the_quick_way_for_many_points_is_the_same():
    """With rare large steps, several chunks, a lag for each pair, and a last chunk of one point."""
    rng, count = np.random.default_rng(0), 2 * _DENSITY_CHUNK + 1
    x, function = rng.gamma(7, 0.01, count), to_function(density_series(load_model("cir"), 3))
    z = rng.normal(size=count) * np.where(np.arange(count) == 9000, 6, 1)
    for tau in (1 / 52, rng.uniform(0.01, 0.03, count)):
        y = x + z * 0.06665 * np.sqrt(x * tau)
        wanted = function.with_error(x, y, tau, **CIR)[0]
        assert function(x, y, tau, **CIR) == pytest.approx(wanted, rel=1e-12, abs=1e-12)


@pytest.mark.parametrize("method", ["general", "lamperti"])
def test_a_singular_point_is_refused(method, load_python, load_c):
    density = density_series(load_model("cir"), 1, method)
    function, module, c = (
        to_function(density),
        load_python(to_python(density)),
        load_c(to_c(density)),
    )
    for x, tau in ((0, 0.1), (-1, 0.1), (1, 0)):
        with pytest.raises(InputError, match=r"1 of 2 points.*singular.*D2 > 0"):
            function([1, x], 1, [0.1, tau], **CIR)
        with pytest.raises(ValueError, match="singular"):
            module.log_density(x, 1, tau, **CIR)
        assert math.isnan(c("log_density", x, 1, tau, *CIR.values()))
    assert np.isnan(module.log_density([math.nan, 1], 1, 0.001, **CIR)).tolist() == [True, False]
    assert module.log_density([], [], 0.1, **CIR).shape == (0,)
    assert pickle.loads(pickle.dumps(function)).with_error(1, 1, 0.1, **CIR) == function.with_error(
        1, 1, 0.1, **CIR
    )


def test_the_lamperti_form_keeps_to_its_condition_and_its_side():
    paper = to_function(density_series(load_model("additive-multiplicative"), 1, "lamperti"))
    with pytest.raises(InputError, match="b2 > 0"):
        paper(0.1, 0.2, 0.1, a1=1, b0=1, b2=-0.1)
    steep = to_function(density_series(SDE(0, sigma="x^2"), 2, "lamperti"))
    assert np.isinf(steep.with_error(1, [-1, 0, 1.1], 0.01)[1]).tolist() == [True, True, False]
    negative = to_function(density_series(load_model("gbm"), 5, "lamperti"))(
        -1, -1.2, 0.1, mu=0.1, s=0.4
    )
    assert negative == pytest.approx(float(exact.gbm(1, 1.2, 0.1, 0.1, 0.4)), abs=1e-12)


def test_evaluate_warns_where_the_expansion_fails():
    with pytest.warns(ItoTaylorWarning, match="fails"):
        evaluate(
            density_series(load_model("ou"), 2), {"x": 1, "x_next": 0, "tau": 9, "a1": 1, "b0": 1}
        )


def test_a_mesh_outruns_its_states_up_a_steep_potential():
    """It must go on until the stationary density exp(x² − x⁴/2) is down by 16 e-folds."""
    for span in np.random.default_rng(0).uniform(2, 4, (60, 2)) * [-1, 1]:
        ends = Chain(lambda x: (x - x**3, 0 * x + 0.5), tuple(span), 0.5, 0.5, 3).states[[0, -1]]
        fall = (span**2 - span**4 / 2) - (ends**2 - ends**4 / 2)
        assert fall == pytest.approx([16, 16], abs=0.5)


@pytest.mark.parametrize(
    ("s", "unit", "uneven"), [(0.8, 1, False), (0.8, 1e-9, False), (1.8, 1, False), (0.8, 1, True)]
)
def test_the_forward_equation_gives_the_law_of_cir(s, unit, uneven):
    """At s = 1.8 the process reaches 0, where its density is infinite."""
    rng = np.random.default_rng(1)
    x, lags = (
        rng.gamma(2 / s**2, s**2 / 2, 1000),
        0.5 * (rng.uniform(0.3, 3, 1000) if uneven else np.ones(1000)),
    )
    c = 2 / (s**2 * -np.expm1(-lags))
    y = rng.noncentral_chisquare(4 / s**2, 2 * c * x * np.exp(-lags)) / (2 * c)

    def model(x):
        return np.array([unit - x, s**2 * unit * x / 2])

    chain = Chain(model, (unit * min(*x, *y), unit * max(*x, *y)), lags.min(), lags.max(), 4)
    error = (
        chain.densities(unit * x, unit * y, lags)(model)
        + math.log(unit)
        - cir_logarithm(x, y, lags, 1, s, 1)
    )
    assert abs(error).max() < 5e-3 and abs(error).mean() < 2e-4


def test_the_plot_has_true_references():
    (curves,) = density_curves(
        density_series(load_model("cir"), 2), CIR | {"x": 0.06, "tau": "1/12"}
    )
    truth = np.exp(cir_logarithm(0.06, curves.x, 1 / 12, **CIR))
    assert abs(curves.reference - truth).max() < min(curves.error.max(), 1e-4)
    assert abs(curves.orders[2] - truth).max() < abs(curves.orders[1] - truth).max() / 30

    values = {"x": 1, "v": 0, "tau": 0.05, "g": 0.5, "w": 2, "s": 1}
    position, _ = density_curves(density_series(load_model("damped-oscillator"), 3), values)
    block = linalg.expm(
        0.05 * np.array([[0, -1, 0, 0], [4, 0.5, 0, 1], [0, 0, 0, -4], [0, 0, 1, -0.5]])
    )
    law = stats.norm(block[2, 2], math.sqrt((block[2:, 2:].T @ block[:2, 2:])[0, 0]))
    half = (position.x[1] - position.x[0]) / 2
    truth = (law.cdf(position.x + half) - law.cdf(position.x - half)) / (2 * half)
    assert position.orders[3] == pytest.approx(truth, abs=2e-4 * truth.max())
    assert np.all(abs(position.orders[3] - position.reference) < 4.5 * position.error)


def test_the_command(command):
    point = ["x=0.06", "tau=1/12", *(f"{name}={value}" for name, value in CIR.items())]
    status, out, _ = command("density", "cir", "--order", 5, "x_next=0.065", *point, "--json")
    found = json.loads(out)
    assert (
        status == 0
        and abs(found["log_density"] - math.log(48.6806722290719)) < found["error"] < 1e-10
    )
    status, out, err = command("density", "cir", "x_next=0.5", *point)
    assert status == 0 and "(fallback)" in out and "Warning" in err
    assert "singular" in command("density", "cir", "x_next=0.1", "x=0", *point[1:])[2]
    assert "kappa" in command("density", "cir", "x=1", "x_next=1", "tau=1")[2]
    assert "jumps" in command("density", "merton")[2]
    status, out, _ = command(
        "density", "cir", "--order", 1, "--out", "out", "--format", "tex,py,c,jax,json"
    )
    assert status == 0 and out.startswith("log p") and len(list(Path("out").iterdir())) == 5
    pytest.importorskip("matplotlib")
    assert command("density", "cir", "--order", 2, *point, "--plot", "p.png")[0] == 0
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    assert "tau" in command("density", "cir", "--plot", "p.png")[2]
