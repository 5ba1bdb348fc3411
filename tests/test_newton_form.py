"""The quick paths of closed forms, against ball arithmetic and against formulas."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from itotaylor import (
    SDE,
    InputError,
    central_moment_exact,
    evaluate,
    km_exact,
    load_model,
    moment_exact,
    to_function,
    to_python,
)
from itotaylor.export.plans import make_plan
from itotaylor.export.plans.newton_form import newton_plan
from itotaylor.runtime import closed_form_values, lag_table

PAPER = {"a1": 1, "b0": 0.7, "b2": 0.15}
# The powers of length and time in each parameter's unit.
RATE, LENGTH, DIFFUSIVITY, TIME = (0, -1), (1, 0), (2, -1), (0, 1)
JUMPS = SDE(drift="-a*x", sigma="s", jump_rate="r", jump_size="normal(m, w)")
CASES = [
    (
        km_exact,
        load_model("additive-multiplicative"),
        4,
        {"a1": RATE, "b0": DIFFUSIVITY, "b2": RATE},
    ),
    (km_exact, load_model("cir"), 3, {"kappa": RATE, "theta": LENGTH, "s": (0.5, -0.5)}),
    (
        central_moment_exact,
        JUMPS,
        4,
        {"a": RATE, "s": (1, -0.5), "r": RATE, "m": LENGTH, "w": LENGTH},
    ),
    (
        km_exact,
        SDE(drift="(m - x)/T", diffusion="D"),
        4,
        {"T": TIME, "m": LENGTH, "D": DIFFUSIVITY},
    ),
    (moment_exact, SDE(drift="-sqrt(q)*x", diffusion="b"), "x^2", {"q": (0, -2), "b": DIFFUSIVITY}),
    (km_exact, SDE(drift="m", sigma="s"), 4, {"m": (1, -1), "s": (1, -0.5)}),
]


@pytest.fixture
def no_matrix(monkeypatch):
    """Fail if a point is left to the matrix exponential."""

    def refuse(*_):
        pytest.fail("The quick paths were not sure of a point.")

    monkeypatch.setattr(closed_form_values, "_closed_form", refuse)


def assert_accurate(result, positional, params, count=6):
    function = to_function(result)
    found = np.ravel(function(*positional, **params))
    columns = [a.ravel() for a in np.broadcast_arrays(*positional, *params.values())]
    for i in {*np.linspace(0, len(found) - 1, count).astype(int), np.argmin(abs(found))}:
        point = dict(zip([*function.positional, *params], (c[i] for c in columns), strict=True))
        expected = float(evaluate(result, point, 18))
        assert found[i] == pytest.approx(expected, rel=1e-12, abs=0), point


@pytest.mark.parametrize(("derive", "sde", "what", "units"), CASES)
def test_every_shape_is_accurate_in_any_units(derive, sde, what, units):
    result, rng = derive(sde, what), np.random.default_rng(0)
    for length, time in 10 ** rng.uniform(-15, 15, (3, 2)):
        values = {name: rng.uniform(0.1, 1) for name in units}
        offset = values["m"] = 10 ** rng.uniform(0, 6) if "T" in units else values.get("m", 0)
        params = {name: values[name] * length**a * time**b for name, (a, b) in units.items()}
        x, lags = (offset + rng.normal(size=3000)) * length, 10 ** rng.uniform(-9, 1, 3000) * time
        lags[0] = 0
        for point in (x[0], lags[1]), (x, time), (x[0], lags), (x, lags), (x[:9, None], lags[:7]):
            assert_accurate(result, point, params)
        varying = {name: value * rng.uniform(1, 2, 9) for name, value in params.items()}
        assert_accurate(result, (x[:9], lags[:9]), varying)


@pytest.mark.parametrize("a1", [1, 0, 0.125, 0.375, 0.625, 0.625 + 1e-9, 0.63])
def test_ordinary_points_and_resonances_need_no_matrix(paper, no_matrix, a1):
    result, params = km_exact(paper, 4), {"a1": a1, "b0": 0.7, "b2": 0.125}
    x, lags = np.linspace(-3, 3, 5001), np.geomspace(1e-6, 10, 5001)
    for point in (0.3, 0), (0.3, 1), (0.3, 10), (x, 1), (0.3, lags), (x, lags):
        assert_accurate(result, point, params)


def test_repeated_rates_offsets_and_roots_need_no_matrix(no_matrix):
    heston = {"kappa": 1.5, "mu": 0.1, "rho": -0.6, "s": 0.4, "theta": 0.2}
    lags = np.geomspace(1e-3, 30, 3000)
    assert_accurate(km_exact(load_model("heston"), (2, 0)), (0, 0.3, lags), heston)
    far = km_exact(SDE(drift="k*(m - x)", diffusion="b"), 3)
    assert_accurate(far, (1e9 + np.linspace(-1, 1, 999), 0.5), {"k": 1, "m": 1e9, "b": 0.1})
    if np.finfo(np.longdouble).eps < 1e-18:
        mean = moment_exact(SDE(drift="1 - a*x", diffusion="b"), "x")
        assert_accurate(mean, ((1 - math.e) * (1 + 1e-4), 1), {"a": 1, "b": 1})


def test_a_negative_time_constant():
    result = km_exact(SDE(drift="-x/T", diffusion="D"), 2)
    for lags in 0.5, 20, np.linspace(0, 20, 2500):
        assert_accurate(result, (0.3, lags), {"T": -2, "D": 1})


def test_one_number_for_two_rates_is_not_a_repeated_rate():
    sde = SDE(drift=["a*x", "c*y"], diffusion=[[0, 0], [0, 0]], state="x,y")
    rate = 9.0
    found = to_function(moment_exact(sde, "1 + x + y + x^2"))(1.0, 1.0, 1.0, a=rate, c=rate)
    assert found == pytest.approx(1 + 2 * math.exp(9) + math.exp(18), rel=1e-13)


@pytest.mark.parametrize("x", [1e-29, 2e-27])
def test_what_underflows_on_the_way_and_grows_again(monkeypatch, x):
    result = moment_exact(load_model("gbm"), "x^12")
    expected = pytest.approx(float(mpmath.mpf(x) ** 12 * mpmath.exp(600)), rel=1e-12, abs=0)
    assert to_function(result)(x, 50, mu=1, s=0) == expected
    monkeypatch.setattr("itotaylor.export.python.closed_form.newton_plan", lambda _: None)
    assert to_function(result)(x, 50, mu=1, s=0) == expected


@pytest.mark.filterwarnings("ignore:overflow", "ignore:divide by zero")
def test_a_denominator_out_of_range_gives_nan():
    function = to_function(moment_exact(load_model("ou"), "(x/L)^12"))
    for length in 1e30, 0.0:
        assert math.isnan(function(1e30, 1.0, a1=1.0, b0=1.0, L=length))
        assert np.isnan(function([1e30, 1], 1.0, a1=1.0, b0=1.0, L=length)).all()


def test_the_constants_of_the_interpolation():
    points, r = lag_table.CELL_POINTS, np.linspace(-0.5, 0.5, 2001)[:, None]
    rests = [np.delete(points, i) for i in range(7)]
    pairs = zip(points, rests, strict=True)
    lebesgue = sum(abs(((r - rest) / (point - rest)).prod(axis=1)) for point, rest in pairs)
    assert lebesgue.max() < lag_table.CELL_LEBESGUE
    assert abs((r - points).prod(axis=1)).max() / math.factorial(7) < lag_table.CELL_REMAINDER


def test_any_kind_of_number_is_taken_and_checked(paper, load_python):
    result = km_exact(paper, 4)
    expected = pytest.approx(float(evaluate(result, {"x": 2, "tau": 1, **PAPER})), rel=1e-13)
    checked, exported = to_function(result), load_python(to_python(result)).d4_exact
    for function in checked, exported:
        for kind in float, int, np.float32, np.int64, np.uint8, Fraction, np.array:
            found = function(kind(2), kind(1), **PAPER)
            assert type(found) is np.float64 and found == expected
        with pytest.raises(ValueError, match="lag tau"):
            function(2.0, -1.0, a1=1.0, b0=1.0, b2=1.0)
    assert math.isnan(exported(math.nan, 1.0, **PAPER))
    lags = np.linspace(0, 1, 3000)
    lags[5] = math.nan
    assert np.flatnonzero(np.isnan(exported(1, lags, **PAPER))).tolist() == [5]
    for bad in math.inf, np.float64("nan"), 10**400:
        with pytest.raises(InputError, match="x must be a finite real number"):
            checked(bad, 1.0, **PAPER)


def test_a_long_formula_is_left_to_the_matrix():
    assert newton_plan(make_plan(km_exact(load_model("heston"), (8, 0)))) is None


@pytest.mark.parametrize("k", range(1, 5))
def test_the_docstring_shows_the_formula(paper, load_python, k):
    result = km_exact(paper, k)
    for function in to_function(result), getattr(load_python(to_python(result)), f"d{k}_exact"):
        assert f"D̃{k} = " in function.__doc__ and "Z  = exp(-a1*tau)" in function.__doc__
