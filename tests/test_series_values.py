"""Exported series at the points where multiplied-out formulas fail."""

import contextlib
import math
import warnings

import numpy as np
import pytest
import sympy

from itotaylor import (
    SDE,
    ItoTaylorWarning,
    central_moment_exact,
    central_moment_series,
    evaluate,
    from_json,
    km_reversion,
    km_series,
    load_model,
    moment_series,
    to_c,
    to_function,
    to_json,
    to_python,
)
from itotaylor.model.expressions import FUNCTIONS

CUBIC = SDE("-(x-a)*(x-b)*(x-c)", "D")
LENNARD_JONES = SDE("48*e*((s/x)^12-(s/x)^6/2)/x", "D")
HILL = SDE("b*x^4/(K^4+x^4)-g*x", "D")
PAPER = load_model("additive-multiplicative")


def every_target(series, point, load_python, load_c):
    name = f"{series.quantity.name}_series"
    ordered = [point[n] for n in (*map(str, series.sde.states), "tau", *series.keywords())]
    exported = getattr(load_python(to_python(series)), name)
    return [to_function(series)(**point), exported(**point), load_c(to_c(series))(name, *ordered)]


@pytest.mark.parametrize(
    ("sde", "k", "order", "point", "expected"),
    [
        (CUBIC, 2, 8, "x=289 tau=0.01 a=287 b=288 c=290 D=0.1", 0.12110230023),
        (CUBIC, 2, 8, "x=12 tau=0.01 a=10 b=11 c=13 D=0.1", 0.12110230023),
        (LENNARD_JONES, 1, 2, "x=3.8e-10 s=3.4e-10 e=1e-9 D=1e-9 tau=1e-14", 0.99130827956),
        (HILL, 1, 4, "x=1e-9 b=1e-9 K=2e-9 g=1 D=1e-20 tau=0.01", -9.3749e-10),
        (PAPER, 2, 100, "x=0.5 tau=8 a1=2 b0=0.7 b2=1.9", 0.367949902954),
    ],
)
def test_offsets_units_and_nearly_equal_rates(sde, k, order, point, expected, load_python, load_c):
    series = km_series(sde, k, order)
    point = {name: float(value) for name, value in (word.split("=") for word in point.split())}
    exact = float(evaluate(series, point))
    digits = len(f"{abs(expected):.11e}".partition("e")[0].rstrip("0")) - 1
    assert float(f"{exact:.{digits}g}") == expected
    found = every_target(series, point, load_python, load_c)
    assert found == pytest.approx([exact] * 3, rel=1e-12, abs=0)


def test_terms_that_do_not_fall_draw_a_warning(double_well, load_python):
    series, params = km_series(double_well, 1, 20), {"a": 1, "c": 1, "b0": 0.5}
    exported = load_python(to_python(series)).d1_series
    for function, kind in ((to_function(series), ItoTaylorWarning), (exported, UserWarning)):
        with pytest.warns(kind, match="not falling at 1 of 2 points.*lag 0.5") as caught:
            assert function(0.5, [0.05, 0.5], **params) == pytest.approx([0.33857, -2020], 1e-4)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("order", [2, 3, 5, 8, 30])
def test_falling_terms_draw_none(order, paper):
    x = np.linspace(-3, 3, 6001)
    with warnings.catch_warnings(action="error"):
        for k in (1, 2, 3, 4):
            values = to_function(km_series(paper, k, order))(x, 0.01, a1=1, b0=0.7, b2=0.15)
            assert np.isfinite(values).all()
        # This series ends, so its second term may well be the larger.
        assert to_function(km_series(SDE(3, 1), 2, order))(0, 2) == 10


def test_a_sum_without_a_value_is_nan_with_a_warning(load_c):
    for order in (1, 6):
        series = km_series(SDE("a/x - log(x)", "sqrt(x)"), 1, order)
        with pytest.warns(ItoTaylorWarning, match="no value at 2 of 3 points"):
            found = to_function(series)([0, -1, 1], 1e-3, a=1)
        assert np.isnan(found).tolist() == [True, True, False]
        c = load_c(to_c(series))
        assert math.isnan(c("d1_series", 0, 1e-3, 1)) and math.isnan(c("d1_series", -1, 1e-3, 1))


def test_every_function_keeps_its_digits_where_it_cancels(load_python, load_c):
    """f(x) - f(a) next to a loses ten digits in doubles, in the value and in its expansion."""
    names = [name for name in FUNCTIONS if name not in ("abs", "sign")]
    formulas = [*(f"{name}(x) - {name}(a)" for name in names), "x^a - a^a", "sqrt(x) - sqrt(a)"]
    formulas += ["(-x)^b + a + pi*abs(-a)*sign(a - 3)*(x - a)"]
    results = [moment_series(SDE("-x^3*b", "b"), f, 1) for f in formulas]
    module, c = load_python(to_python(results)), load_c(to_c(results))
    for i, (series, f) in enumerate(zip(results, formulas, strict=True), 1):
        a, name = 1.5 if "acosh" in f else 0.625, "moment_series" + f"_{i}" * (i > 1)
        point = {"x": a + 1e-10, "tau": 1e-14, "a": a, "b": 1}
        exact = series.as_expr().subs({n: sympy.Rational(v) for n, v in point.items()}).evalf(20)
        found = [getattr(module, name)(**point), c(name, *point.values())]
        assert found == pytest.approx([float(exact)] * 2, rel=1e-12, abs=0), f


def test_the_expansion_of_every_function_is_that_of_the_derivation():
    from itotaylor.export.plans.series import series_recurrence
    from itotaylor.runtime.series import TruncatedSeries, truncated_sum

    for f in [*(f"{name}(x/2 + a*x^2)" for name in FUNCTIONS.keys() - {"abs", "sign"}), "x^(a*x)"]:
        series = km_series(SDE(f, "1 + x"), 1, 2)
        point = {"x": 1.7 if "acosh" in f else 0.6, "tau": 1e-3, "a": 0.5}
        terms = series_recurrence(series, sympy.symbols(list(point)), 10**4)
        found = truncated_sum(TruncatedSeries(1, 2, terms), *map(np.asarray, point.values()))
        assert found == pytest.approx(float(evaluate(series, point)), rel=1e-13), f


@pytest.mark.parametrize(
    ("k", "order", "offset"), [(1, 12, 0), (2, 6, 287), (3, 2, 1e6), (4, 0, 0)]
)
def test_many_states_at_once_are_as_accurate(k, order, offset):
    series, rng = (
        km_series(SDE("x - m - (x - m)^3", "0.5 + b*(x - m)^2"), k, order),
        np.random.default_rng(k),
    )
    x = offset + np.append(rng.uniform(-2, 2, 20_000), [-1, 0, 1e-9, 1])
    function, params = to_function(series), {"b": 0.25, "m": offset}
    for tau in (np.full(1, 0.002), np.append(0, rng.uniform(0, 0.002, len(x) - 1))):
        with warnings.catch_warnings(action="ignore"):  # next to a root, a later term is larger
            found, lags = function(x, tau, **params), np.broadcast_to(tau, x.shape)
            for i in (*range(-4, 4), *np.argsort(abs(found))[:400:100]):
                expected = float(evaluate(series, {"x": x[i], "tau": lags[i], **params}))
                assert found[i] == pytest.approx(expected, rel=1e-12, abs=0)
    with pytest.warns(ItoTaylorWarning, match="not falling") if order else contextlib.nullcontext():
        function(x, 1, **params)


@pytest.mark.parametrize("offset", [0, 289])
def test_many_points_of_a_system_are_as_accurate(offset):
    sde = SDE(["v", "x - m - (x - m)^3 - g*v"], [[0, 0], [0, "D"]], state="x,v")
    series, rng = km_series(sde, (0, 2), 6), np.random.default_rng(0)
    full = {
        "x": offset + rng.normal(size=300),
        "v": rng.normal(size=300),
        "tau": rng.random(300) / 100,
    }
    for point in (full, full | {"x": offset + 0.5, "v": 0.3}):
        point = point | {"D": 0.5, "g": 0.2, "m": offset}
        found = to_function(series)(**point)
        for i in range(0, 300, 60):
            one = {name: np.broadcast_to(value, 300)[i] for name, value in point.items()}
            assert found[i] == pytest.approx(float(evaluate(series, one)), rel=1e-12, abs=0)


def test_a_reversion_far_from_zero(load_python, load_c):
    series = km_reversion(3, CUBIC)[2]
    far, near = (
        {"x": m + 2, "tau": 0.01, "a": m, "b": m + 1, "c": m + 3, "D": 0.1} for m in (287, 0)
    )
    found = every_target(series, far, load_python, load_c)
    assert found == pytest.approx([float(series.as_expr().subs(near))] * 3, rel=1e-12)


def test_the_code_of_a_long_series_does_not_grow_with_its_order():
    short, long = (km_series(CUBIC, 2, order) for order in (5, 9))
    assert len(to_python(short)) == len(to_python(long)) and len(to_c(short)) == len(to_c(long))


def test_a_short_formula_stands_in_its_function(paper, load_python):
    series = km_series(paper, 3, 1)
    formula = "-b0*(a1 - 2*b2)*x - b2*(a1 - 2*b2)*x^3"
    assert formula in load_python(to_python(series)).d3_series.__doc__ and formula in to_c(series)


@pytest.mark.parametrize(
    ("model", "k"), [("pearson", 4), ("merton", 3), ("heston", (2, 1)), ("heston", (0, 2))]
)
def test_a_central_series_is_that_of_the_closed_form(model, k):
    series, exact = (
        central_moment_series(load_model(model), k, 4),
        central_moment_exact(load_model(model), k),
    )
    assert [sympy.expand(c - exact.term(j)) for j, c in enumerate(series)] == [0] * 5
    assert from_json(to_json(series)) == [series]


def test_a_central_series_without_a_closed_form(double_well):
    square, mean = (moment_series(double_well, f, 9).as_expr() for f in ("x^2", "x"))
    expected = sympy.Poly(square - mean**2, double_well.lag).all_coeffs()[::-1][:10]
    series = central_moment_series(double_well, 2, 9)
    assert [sympy.expand(a - b) for a, b in zip(series, expected, strict=True)] == [0] * 10
    assert central_moment_series(double_well, 2, 3, "integrals") == series.truncate(3)
    assert list(central_moment_series(double_well, 1, 2)) == [0, 0, 0]
    assert list(central_moment_series(double_well, 2, 0)) == [0]
