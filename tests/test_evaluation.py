import itertools
import math
import pickle

import flint
import mpmath
import numpy as np
import pytest

from itotaylor import (
    SDE,
    ConvergenceError,
    InputError,
    ItoTaylorWarning,
    ModelError,
    central_moment_exact,
    evaluate,
    km_exact,
    km_numeric,
    km_series,
    load_model,
    moment_exact,
    to_c,
    to_function,
    to_python,
)

PEARSON = load_model("pearson")
WELL = {"a": 1, "c": 1, "b0": 0.5}
# k, tau, a1, b2 and D̃k of the paper's model at x = 0.3, b0 = 0.7.
HARD_POINTS = [
    (3, "1", 1, "0.15", "-0.055557940406693749197"),
    (4, "1", 1, "0.15", "0.080761822808895231267"),
    (4, "1e-9", 1, "0.15", "2.5454112467808663773e-10"),
    (4, "500", 1, "0.15", "0.00029976590909090909091"),
    (2, "1", 1, "1", "0.75689085029457019106"),
    (4, "1", 3, "1", "0.10533852390545094659"),
    (4, "1", 5, "1", "0.011804731454930561909"),
    (4, "1", 0, "0", "0.245"),
]


def pearson_by_mpmath(k, x, tau, a0, a1, b0, b1, b2, digits=130):
    """From the raw moments, whose equations are written out here."""
    with mpmath.workdps(digits):
        x, tau, a0, a1, b0, b1, b2 = map(mpmath.mpf, (x, tau, a0, a1, b0, b1, b2))
        matrix = mpmath.zeros(k + 1)
        for n in range(1, k + 1):
            matrix[n, n] = -n * a1 + n * (n - 1) * b2
            matrix[n, n - 1] = n * a0 + n * (n - 1) * b1
            if n > 1:
                matrix[n, n - 2] = n * (n - 1) * b0
        raw = mpmath.expm(tau * matrix) * mpmath.matrix([x**n for n in range(k + 1)])
        moment = sum(math.comb(k, n) * (-x) ** (k - n) * raw[n] for n in range(k + 1))
        return moment / (math.factorial(k) * tau)


def sample_points(rng, count):
    for _ in range(count):
        b2 = rng.choice([0, 1, rng.uniform(-0.3, 1)])
        near = rng.integers(0, 11) * b2 * (1 + rng.choice([0, 0, 1e-15, 1e-9, -1e-4]))
        a1 = rng.choice([near, near, rng.uniform(0, 5), 10 ** rng.uniform(-8, 2)])
        a0, b1 = rng.choice([0, rng.normal()], 2)
        yield (
            rng.choice([0, rng.normal(), 40]),
            10 ** rng.uniform(-12, 3),
            a0,
            a1,
            rng.random(),
            b1,
            b2,
        )


@pytest.mark.parametrize("k", range(1, 7))
def test_doubles_are_accurate_everywhere_in_every_target(k, load_python, load_c):
    exact = km_exact(PEARSON, k)
    function, c = to_function(exact), load_c(to_c(exact))
    exported = getattr(load_python(to_python(exact)), f"d{k}_exact")
    points = np.array(list(sample_points(np.random.default_rng(k), 30)))
    together = function(*points.T[:2], **dict(zip(function.keywords, points.T[2:], strict=True)))
    for point, broadcast in zip(points, together, strict=True):
        x, tau, *values = point
        keywords = dict(zip(function.keywords, values, strict=True))
        crowd = function(np.linspace(x, x + 3, 600), tau, **keywords)
        found = [broadcast, exported(x, tau, **keywords), c(f"d{k}_exact", *point), crowd[0]]
        expected = float(pearson_by_mpmath(k, *point))
        # Stricter than the promise, which allows for the condition number as well.
        assert found == pytest.approx([expected] * 4, rel=1e-12, abs=1e-100), point


@pytest.mark.parametrize(("k", "tau", "a1", "b2", "expected"), HARD_POINTS)
def test_the_hard_points_in_doubles_and_to_1000_digits(paper, k, tau, a1, b2, expected):
    exact = km_exact(paper, k)
    double = to_function(exact)(0.3, float(tau), a1=a1, b0=0.7, b2=float(b2))
    assert double == pytest.approx(float(expected), rel=1e-13, abs=0)
    precisions = mpmath.mp.dps, flint.ctx.prec
    value = evaluate(exact, {"x": "0.3", "tau": tau, "a1": a1, "b0": "0.7", "b2": b2}, digits=1000)
    assert (mpmath.mp.dps, flint.ctx.prec) == precisions and isinstance(value, mpmath.mpf)
    assert mpmath.nstr(value, 20) == expected
    other = pearson_by_mpmath(k, "0.3", tau, 0, a1, "0.7", 0, b2, digits=1060)
    with mpmath.workdps(1060):
        assert abs(value / other - 1) < mpmath.mpf(10) ** -1000


def test_a_zero_lag_gives_the_limit(paper, load_c):
    results = [km_exact(paper, k) for k in (1, 2, 3)]
    c, values = load_c(to_c(results)), {"a1": 3, "b0": 0.5, "b2": 0.25}
    for exact, limit in zip(results, (-6, 1.5, 0), strict=True):
        assert evaluate(exact, {"x": 2, "tau": 0, **values}) == limit
        assert (
            to_function(exact)(2, 0, **values)
            == c(f"d{exact.k}_exact", 2, 0, *values.values())
            == limit
        )
        assert np.all(to_function(exact)(np.full(600, 2), 0, **values) == limit)


def test_an_exact_zero_and_an_overflow(paper, load_c):
    third = km_exact(paper, 3)
    function, c = to_function(third), load_c(to_c(third))
    assert evaluate(third, {"x": "1/3", "tau": 7, "a1": "0.6", "b0": 1, "b2": "0.3"}, 50) == 0
    assert function(0.3, 7, a1=0.6, b0=1, b2=0.3) == c("d3_exact", 0.3, 7, 0.6, 1, 0.3) == 0
    assert not function(np.linspace(-1, 1, 999), 7, a1=0.6, b0=1, b2=0.3).any()
    assert function(-1, 1e3, a1=0, b0=1, b2=1) == c("d3_exact", -1, 1e3, 0, 1, 1) == -math.inf
    assert function(0, 1, a1=0, b0=0, b2=1e8) == c("d3_exact", 0, 1, 0, 0, 1e8) == 0
    assert function(0, 1e3, a1=0, b0=0, b2=1) == c("d3_exact", 0, 1e3, 0, 0, 1) == 0


def test_values_far_below_the_terms_that_make_them(load_c):
    mean = moment_exact(load_model("ou"), "x")
    expected = pytest.approx(2 * math.exp(-600), rel=1e-13, abs=0)
    assert to_function(mean)(2, 600, a1=1, b0=1) == expected
    assert load_c(to_c(mean))("moment_exact", 2, 600, 1, 1) == expected


def test_an_underflow_on_the_way_gives_no_wrong_number_in_c(load_c):
    results = moment_exact(load_model("gbm"), "x^12"), moment_exact(load_model("ou"), "(x/L)^12")
    c = load_c(to_c(results))
    assert c("moment_exact", 1e-29, 50, 1, 0) == pytest.approx(
        (1e-29 * math.exp(50)) ** 12, 1e-12, 0
    )
    found = c("moment_exact_2", 1e30, 1, 1, 0, 1e30)
    assert math.isnan(found) or found == pytest.approx(math.exp(-12))


def test_many_states_with_an_offset_and_a_root():
    sde = SDE(drift="k*(m - x)", diffusion="b")
    x, values = 50 + 0.02 * np.linspace(-4, 4, 2001), {"k": 1, "m": 50, "b": 4e-4}
    shift, variance = (50 - x) * -math.expm1(-0.01), 4e-4 * -math.expm1(-0.02)
    expected = {
        3: shift**3 + 3 * shift * variance,
        4: shift**4 + 6 * shift**2 * variance + 3 * variance**2,
    }
    for k, moment in expected.items():
        for result in (km_exact(sde, k), km_series(sde, k, 12)):
            found = to_function(result)(x, 0.01, **values) * math.factorial(k) * 0.01
            np.testing.assert_allclose(found, moment, rtol=1e-12)


@pytest.mark.parametrize(("g", "w"), [(0.1, 3), (2, 1), (2 + 1e-9, 1), (1e3, 1), (0, 0), (0, 1)])
def test_the_matrix_exponential_of_an_oscillator_is_as_accurate(g, w, load_python, load_c):
    sde = load_model("damped-oscillator")
    results = km_exact(sde, (0, 1)), central_moment_exact(sde, (2, 0))
    module, c = load_python(to_python(results)), load_c(to_c(results))
    for tau in (1e-12, 1e-3, 1, 100, 1e3):
        with mpmath.workdps(500):
            # The equations of the mean and of the covariance, written out.
            drift = mpmath.matrix([[0, 1], [-(mpmath.mpf(w) ** 2), -g]])
            velocity = mpmath.expm(drift * tau)[1, 0] / tau
            second = [
                [0, 2, 0, 0],
                [drift[1, 0], -g, 1, 0],
                [0, 2 * drift[1, 0], -2 * g, 1],
                [0] * 4,
            ]
            variance = mpmath.expm(mpmath.matrix(second) * tau)[0, 3]
        for name, expected in (("d0_1_exact", velocity), ("central2_0_exact", variance)):
            found = [getattr(module, name)(1, 0, tau, g=g, s=1, w=w), c(name, 1, 0, tau, g, 1, w)]
            assert found == pytest.approx([float(expected)] * 2, rel=1e-12, abs=1e-320)


def test_parameters_that_divide_and_long_decimals(load_c):
    exact = km_exact(SDE(drift="-x/T", sigma="0.123456789123456789*sqrt(2*D)"), 2)
    expected = (
        0.123456789123456789**2 * 5 * 3 * -math.expm1(-2 / 3) / 2 + math.expm1(-1 / 3) ** 2 * 2
    )
    assert to_function(exact)(2, 1, T=3, D=5) == pytest.approx(expected, rel=1e-14)
    assert load_c(to_c(exact))("d2_exact", 2, 1, 5, 3) == pytest.approx(expected, rel=1e-14)
    with pytest.raises(InputError, match="divides by T"):
        evaluate(exact, {"x": 1, "tau": 1, "T": 0, "D": 1})


def test_arguments_broadcast(paper):
    function = pickle.loads(pickle.dumps(to_function(km_exact(paper, 2))))
    x, tau, a1 = np.arange(3)[:, None, None], np.array([[0.5], [2]]), [1, 2, 3, 4]
    found = function(x, tau, a1=a1, b0=1, b2=0.1)
    for i, m, n in itertools.product(range(3), range(2), range(4)):
        expected = pearson_by_mpmath(2, i, tau[m, 0], 0, a1[n], 1, 0, 0.1, digits=30)
        assert found[i, m, n] == pytest.approx(float(expected), rel=1e-13)
    assert function([], 1, a1=1, b0=1, b2=0).shape == (0,)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"b2": ...}, "No value is given for b2"),
        ({"b3": 1}, "nothing called 'b3'"),
        ({"tau": -1}, "tau is negative"),
        ({"a1": "one"}, "a1 must be a finite real number"),
        ({"a1": math.nan}, "a1 must be a finite real number"),
        ({"b0": None}, "b0 must be a finite real number"),
        ({"x": 1j}, "x must be a finite real number"),
    ],
)
def test_a_bad_value_is_named(paper, change, words):
    values = {"x": 1, "tau": 1, "a1": 1, "b0": 1, "b2": 0} | change
    values = {name: value for name, value in values.items() if value is not ...}
    exact, params = km_exact(paper, 2), {n: v for n, v in values.items() if n not in ("x", "tau")}
    for call in (
        lambda: evaluate(exact, values),
        lambda: to_function(exact)(**values),
        lambda: km_numeric(paper, 2, values["x"], values["tau"], params),
    ):
        with pytest.raises(InputError, match=words):
            call()


def test_an_asymptotic_series_knows_where_to_stop(double_well):
    series = km_series(double_well, 1, 40)
    short = series.truncate(20).estimate(x=0.5, tau=0.05, **WELL)
    assert not short.growing and short.value == pytest.approx(0.338572211054, abs=1e-12)
    long = series.estimate(x=0.5, tau=0.5, **WELL)
    assert long.growing and long.order < 6 and abs(long.value - 0.063197247) <= long.error
    for order, value in ((5, -0.146), (20, -2020), (40, 3.5e11)):
        with pytest.warns(ItoTaylorWarning, match="grow"):
            found = evaluate(series.truncate(order), {"x": 0.5, "tau": 0.5, **WELL})
        assert float(found) == pytest.approx(value, rel=0.015)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_error_estimate_of_a_series_covers_the_error(double_well, k):
    series, x = km_series(double_well, k, 14), np.array([-1.3, 0.1, 0.5, 1.0])
    for tau in (0.02, 0.05, 0.1, 0.2):
        true = km_numeric(double_well, k, x, tau, WELL)
        for point, value, error in zip(x, *true, strict=True):
            estimate = series.estimate(x=point, tau=tau, **WELL)
            assert abs(estimate.value - value) <= estimate.error + error


def test_km_numeric_reaches_the_reference_table(double_well):
    table = [
        [0.063197247, -0.10307851],
        [0.41698732, 0.21091152],
        [-0.036292962, -0.068153123],
        [0.040122686, 0.037319925],
    ]
    for k, row in enumerate(table, 1):
        result = km_numeric(double_well, k, 0.5, [0.5, 2], WELL)
        np.testing.assert_allclose(result.value, row, rtol=1e-7)
        assert np.all(result.error < 1e-8)


@pytest.mark.parametrize("name", ["cir", "jacobi"])
def test_km_numeric_respects_its_error_on_a_half_line_and_an_interval(name):
    sde, params, x = load_model(name), {"kappa": 1, "theta": 0.3, "s": 0.9}, np.linspace(0, 1, 5)
    result = km_numeric(sde, 3, x, 0.7, params, method="backward")
    assert np.all(
        abs(result.value - to_function(km_exact(sde, 3))(x, 0.7, **params)) <= result.error
    )


def test_km_numeric_with_time_and_its_refusals():
    forced = km_numeric(SDE(drift="cos(t)", diffusion=1), 1, 0, 2, {"t": 1})
    assert forced.value == pytest.approx((math.sin(3) - math.sin(1)) / 2, rel=1e-8)
    with pytest.raises(ConvergenceError):
        km_numeric(SDE(drift="x^3", diffusion=1), 1, 1, 1)
    with pytest.raises(ModelError, match="no jumps"):
        km_numeric(load_model("merton"), 1, 0, 1, domain=(-1, 1))
