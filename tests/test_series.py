import itertools
import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy import Rational, expand, factorial, symbols

from itotaylor import (
    L0,
    L1,
    SDE,
    InputError,
    ModelError,
    contributions,
    km_reversion,
    km_series,
    km_table,
    load_model,
    moment_series,
)
from itotaylor.algebra.packed import PackedForm

x, tau, t, a1, b0, b2, a, b, c = symbols("x tau t a1 b0 b2 a b c")
alpha = a1 - 2 * b2
METHODS = pytest.mark.parametrize("method", ["generator", "integrals"])


def by_sympy(drift, diffusion, k, order):
    """The definition, by SymPy's own differentiation."""
    y = sympy.Dummy()
    f, coefficients = (x - y) ** k, []
    for n in range(1, order + 2):
        f = f.diff(t) + drift * f.diff(x) + diffusion * f.diff(x, 2)
        coefficients.append(f.subs(y, x) / (factorial(n) * factorial(k)))
    return coefficients


@pytest.mark.parametrize(("method", "order"), [("generator", 30), ("integrals", 4)])
def test_equations_13_to_15(paper, method, order):
    table = km_table(paper, order, max_k=2, method=method)
    rate = -2 * (a1 - b2)
    for j in range(order + 1):
        assert table[1][j] == -a1 * (-a1) ** j / factorial(j + 1) * x
        square = rate ** (j + 1) / 2 - (-a1) ** (j + 1)
        assert table[2][j] == expand((b0 * rate**j + square * x**2) / factorial(j + 1))


@METHODS
def test_equation_30_and_one_order_more(paper, method):
    expected = [
        0,
        -b0 * alpha * x - b2 * alpha * x**3,
        b0 * alpha * (9 * a1 - 16 * b2) * x / 6
        - alpha * (a1**2 - 13 * a1 * b2 + 16 * b2**2) * x**3 / 6,
        -b0 * alpha**2 * (8 * a1 - 13 * b2) * x / 6
        + alpha * (3 * a1**3 - 32 * a1**2 * b2 + 74 * a1 * b2**2 - 52 * b2**3) * x**3 / 12,
        alpha * b0 * x * (105 * a1**3 - 578 * a1**2 * b2 + 1052 * a1 * b2**2 - 640 * b2**3) / 120
        - alpha
        * x**3
        * (5 * a1**4 - 55 * a1**3 * b2 + 182 * a1**2 * b2**2 - 252 * a1 * b2**3 + 128 * b2**4)
        / 24,
    ]
    assert list(km_series(paper, 3, 4, method)) == [expand(term) for term in expected]


@METHODS
def test_equation_31(paper, method):
    expected = [
        0,
        b0**2 / 2 + b0 * b2 * x**2 + b2**2 * x**4 / 2,
        -(b0**2) * (3 * a1 - 7 * b2) / 3
        + b0 * (3 * a1**2 - 30 * a1 * b2 + 52 * b2**2) * x**2 / 6
        + b2 * (3 * a1**2 - 24 * a1 * b2 + 38 * b2**2) * x**4 / 6,
        b0**2 * (7 * a1**2 - 34 * a1 * b2 + 43 * b2**2) / 6
        - b0 * (6 * a1**3 - 65 * a1**2 * b2 + 206 * a1 * b2**2 - 206 * b2**3) * x**2 / 6
        + (a1**4 - 36 * a1**3 * b2 + 276 * a1**2 * b2**2 - 736 * a1 * b2**3 + 652 * b2**4)
        * x**4
        / 24,
    ]
    assert list(km_series(paper, 4, 3, method)) == [expand(term) for term in expected]


@METHODS
def test_the_first_correction_for_any_model(method):
    f, g = sympy.Function("D1")(x), sympy.Function("D2")(x)
    table = km_table(SDE(drift="D1(x)", diffusion="D2(x)"), 1, method=method)
    assert table[1][1] == expand((f * f.diff() + g * f.diff(x, 2)) / 2)
    assert table[2][1] == expand((f**2 + f * g.diff() + 2 * g * f.diff() + g * g.diff(x, 2)) / 2)
    assert table[3][1] == expand(g * (f + g.diff()))
    assert table[4][1] == g**2 / 2
    assert "D2(x)*(D1(x) + D2'(x))" in str(table[3])


@METHODS
def test_the_double_well(double_well, method):
    table = km_table(double_well, 2, method=method)
    assert table[1][2] == expand(
        (a**3 / 6 - 5 * a * b0 * c) * x
        + (11 * b0 * c**2 - 13 * a**2 * c / 6) * x**3
        + 9 * a * c**2 * x**5 / 2
        - 5 * c**3 * x**7 / 2
    )
    assert table[4][2] == expand(
        a * b0**2
        + (a**2 * b0 / 2 - 3 * b0**2 * c) * x**2
        - a * b0 * c * x**4
        + b0 * c**2 * x**6 / 2
    )


def test_both_routes_agree_on_the_papers_model_through_order_6(paper):
    assert km_table(paper, 6, method="integrals") == km_table(paper, 6)


COEFFICIENTS = st.sampled_from([0, 0, 1, -2, Rational(1, 3), a, -b, a / c])
POLYNOMIALS = st.lists(COEFFICIENTS, min_size=1, max_size=4).map(
    lambda values: sum(value * x**n for n, value in enumerate(values))
)


@settings(max_examples=30)
@given(POLYNOMIALS, POLYNOMIALS, st.sampled_from(["diffusion", "sigma"]), st.integers(1, 4))
def test_both_routes_agree_on_random_polynomial_models(drift, noise, given_as, k):
    noise = abs(noise) if noise.is_number else noise
    sde = SDE(drift=drift, **{given_as: noise})
    series = km_series(sde, k, 3)
    assert km_series(sde, k, 3, method="integrals") == series
    assert series[1] == expand(by_sympy(drift, sde.diffusion[0][0], k, 1)[1])


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [
        ("-a1*x", "b0 + b2*x^2"),
        ("a*x - c*x^3", "b0 + b2*x^2"),
        ("x/3 - c*x^3", "b/7"),
        ("k*(m - x)", "s^2*x/2"),
        ("a - 5*x^2", "b*x^3"),
        ("-(a + b)*x", "0"),
        ("-pi*x + a^2", "b"),
    ],
)
def test_the_packed_path_agrees_with_the_plain_one(drift, diffusion):
    sde = SDE(drift=drift, diffusion=diffusion)
    packed = km_series(sde, 3, 13)
    assert isinstance(packed.coefficients[0], PackedForm)
    y = sympy.Symbol("y")
    plain = moment_series(sde, (x - y) ** 3 / 6, 14)
    for j in (0, 1, 7, 13):
        assert packed[j] == expand(plain[j + 1].xreplace({y: x}))
    assert pickle.loads(pickle.dumps(packed)) == packed


@pytest.mark.parametrize(
    ("drift", "noise"),
    [
        ("-x/a", {"sigma": "sqrt(2*b)"}),
        ("-a*tanh(x)", {"diffusion": "b"}),
        ("a/x - x", {"diffusion": "b/(1 + x^2)"}),
        ("a*x", {"sigma": "b*x^c"}),
        ("a*x", {"diffusion": "b*x^(2*c)"}),
        ("a - x", {"sigma": "x^0.337"}),
        ("-x^(1/3)", {"sigma": "sqrt(1 + a*x^2)"}),
        ("exp(-2*x) - exp(-x)", {"diffusion": "exp(a*x)"}),
        ("-x*log(x)", {"sigma": "b*x"}),
        ("sin(x) + cos(a*t)", {"sigma": "cosh(x)*exp(-t)"}),
        ("atan(x) + 2^x + x^x", {"diffusion": "1 + t"}),
        ("1/(1 + sqrt(x))", {"sigma": "sqrt(x/a)"}),
    ],
)
def test_smooth_coefficients_agree_with_sympy_by_both_routes(drift, noise):
    sde = SDE(drift=drift, **noise)
    point = {
        x: Rational(7, 10),
        t: Rational(1, 5),
        a: Rational(3, 2),
        b: Rational(2, 5),
        c: Rational(3, 4),
    }
    for k in (1, 3):
        series = km_series(sde, k, 2)
        assert series == km_series(sde, k, 2, method="integrals")
        for ours, theirs in zip(
            series, by_sympy(sde.drift[0], sde.diffusion[0][0], k, 2), strict=True
        ):
            assert abs((ours - theirs).xreplace(point).evalf(30, chop=True)) < 1e-25


@pytest.mark.parametrize(
    "sde",
    [
        load_model("heston"),
        SDE(drift=["v", "x - x^3 - g*v"], sigma=[["0"], ["s*x"]], state="x,v"),
        SDE(drift=["-x", "x*y"], diffusion=[["a", "r*x"], ["r*x", "b + y^2"]], state="x,y"),
        SDE(drift=["y", "-x"], diffusion=[["0", "0"], ["0", "b"]], state="x,y"),
        SDE(drift=["-x", "-y"], diffusion=[["1", "x"], ["x", "x^2"]], state="x,y"),
    ],
)
def test_both_routes_agree_on_systems(sde):
    table = km_table(sde, 2, max_k=3)
    assert list(table)[:5] == [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)] and len(table) == 9
    assert table == km_table(sde, 2, max_k=3, method="integrals")
    assert table[1, 1][0] == expand(2 * sde.diffusion[0][1])


def test_two_noises_give_the_coefficients_of_one(paper):
    two = SDE(drift="-a1*x", sigma=["sqrt(2*b0)", "sqrt(2*b2)*x"])
    assert list(km_series(two, 4, 3, method="integrals")) == list(km_series(paper, 4, 3))


@METHODS
def test_the_characteristic_function_of_brownian_motion(method):
    series = moment_series(SDE(drift=0, diffusion="b"), "cos(a*x)", 6, method)
    assert list(series) == [(-(a**2) * b) ** n * sympy.cos(a * x) / factorial(n) for n in range(7)]


def test_jumps_give_the_kramers_moyal_coefficients_of_their_moments():
    sde = SDE(drift="-a*x", diffusion="b", jump_rate="c*(1 + x^2)", jump_moments=["m1", "m2", "m3"])
    rate, (m1, m2, m3) = c * (1 + x**2), symbols("m1:4")
    expected = [-a * x + rate * m1, b + rate * m2 / 2, rate * m3 / 6]
    assert [s[0] for s in km_table(sde, 0, max_k=3).values()] == [expand(e) for e in expected]
    with pytest.raises(ModelError, match=r"E\[J\^4\]"):
        km_series(sde, 4, 0)
    with pytest.raises(ModelError, match=r"jumps.*generator"):
        km_series(sde, 1, 0, method="integrals")
    with pytest.raises(ModelError, match="polynomials in x"):
        km_series(SDE(drift="sin(x)", sigma=1, jump_rate=1, jump_size=1), 1, 1)


def test_the_appendix_classes_of_contributing_integrals(paper):
    ou, order = load_model("ou"), 3
    found = contributions(ou, 2, order)
    drifts = [c for c in found if not any(itertools.chain(*c.indices))]
    noises = [c for c in found if all(index[0] == 1 and not any(index[1:]) for index in c.indices)]
    assert len(drifts) + len(noises) == len(found)
    unit = tau ** (order + 1) / factorial(order + 1)
    assert sum(c.count * c.expectation for c in drifts) == 2 * (2**order - 1) * unit
    assert sum(c.count * c.expectation for c in noises) == 2**order * unit
    total = sum(c.count * c.coefficient * c.expectation for c in contributions(paper, 4, 3))
    assert sympy.cancel(total / (24 * tau**4) - km_series(paper, 4, 3)[3]) == 0


def test_the_reversion_undoes_the_universal_series():
    order = 3
    forward = km_table(SDE(drift="D1(x)", diffusion="D2(x)"), order, max_k=2)
    ring, y, h = sympy.ring("x,tau", sympy.QQ)
    true = {"D1": y**7 / 5 - 2 * y**4 + y**3 + y, "D2": y**8 / 3 + y**5 + 3 * y**2 + 1}

    def composed(series, functions):
        def value(expr):
            if expr.is_Add or expr.is_Mul:
                parts = [value(part) for part in expr.args]
                return sum(parts) if expr.is_Add else cut(sympy.prod(parts))
            if expr.is_Pow:
                return cut(value(expr.base) ** int(expr.exp))
            if expr.is_Derivative:
                inner = value(expr.expr)
                for _ in range(expr.derivative_count):
                    inner = inner.diff(y)
                return inner
            return ring(expr) if expr.is_Rational else functions[expr.func.__name__]

        return cut(sum(value(term) * h**j for j, term in enumerate(series)))

    def cut(polynomial):
        return ring({m: value for m, value in polynomial.items() if m[1] <= order})

    measured = {f"M{k}": composed(forward[k], true) for k in (1, 2)}
    back = km_reversion(order)
    assert measured["M1"] != true["D1"]
    assert [composed(back[k], measured) for k in (1, 2)] == list(true.values())


def test_the_reversion_of_a_linear_drift_is_the_logarithm_of_equation_22():
    series = km_reversion(6, SDE(drift="-a*x", diffusion="b + c*x^2"))[1]
    assert list(series) == [-(a ** (j + 1)) * x / (j + 1) for j in range(7)]


def test_the_operators(paper):
    assert L0(paper, "t*x^2") == expand(x**2 + t * (2 * b0 + 2 * (b2 - a1) * x**2))
    assert expand(L1(paper, "x^2") ** 2) == expand(8 * x**2 * (b0 + b2 * x**2))
    assert L1(SDE(drift=0, sigma=["a", "b*x"]), "x^2", noise=2) == 2 * b * x**2
    with pytest.raises(InputError, match="1 noise"):
        L1(paper, "x", noise=2)


def test_a_series_behaves_as_a_value(paper):
    series = km_series(paper, k=2, order=3)
    assert (series.k, series.order, len(series)) == (2, 3, 4)
    assert series.truncate(1).as_expr() == series[0] + series[1] * tau
    assert hash(series) == hash(pickle.loads(pickle.dumps(series)))
    assert r"\tilde{D}_{2}^{(3)}" in series._repr_latex_()
    with pytest.raises(InputError, match="stops at order 3"):
        series[4]
    with pytest.raises(AttributeError):
        series.coefficients = ()
    table = km_table(paper, 1)
    assert 5 not in table and pickle.loads(pickle.dumps(table)) == table


@pytest.mark.parametrize(
    "arguments", [(0, 1), (1.5, 1), ((1, 1), 1), (1, -1), (1, "2"), (True, 1), (1, 1, "paper")]
)
def test_bad_arguments_are_refused(paper, arguments):
    with pytest.raises(InputError):
        km_series(paper, *arguments)
