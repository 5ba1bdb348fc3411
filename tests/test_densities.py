"""The formulas of transition densities, against exact laws and exact identities."""

import functools
import itertools
import math
import random

import exact_densities as exact
import mpmath
import numpy as np
import pytest
import sympy
from mpmath import mpf

from itotaylor import (
    SDE,
    InputError,
    LimitError,
    ModelError,
    NoClosedFormError,
    density_series,
    evaluate,
    km_table,
    load_model,
    override_limits,
    to_function,
    to_latex,
)

VASICEK = SDE("kappa*(theta - x)", sigma="s")
CIR = {"kappa": 0.219, "theta": 0.0721, "s": 0.06665}
# u = log x and w = y - x² are linear, with correlated noise.
BENT = SDE(
    ["x*(-log(x) + (y - x^2)/2 + 1/2)", "-log(x) - (y - x^2) + x^2*(y - x^2 - 2*log(x) + 2)"],
    sigma=[["x", 0], ["1/2 + 2*x^2", 1]],
    state="x,y",
)
CHAIN = [[0, 1, 0], [0, -1, 1], [-2, -1, -1]]


def bent(x, y, tau):
    start, end = ([mpmath.log(a), b - a**2] for a, b in (x, y))
    return exact.linear(start, end, tau, [[-1, 0.5], [-1, -1]], [[1, 0], [0.5, 1]]) - mpmath.log(
        y[0]
    )


def of_one_state(law, **params):
    return params, lambda x, y, tau: law(x[0], y[0], tau, **params)


def of_linear(matrix, noise, **params):
    return params, lambda x, y, tau: exact.linear(x, y, tau, matrix, noise)


LAWS = {
    "Ornstein–Uhlenbeck": (
        VASICEK,
        [1.5],
        *of_one_state(exact.vasicek, kappa=1, theta=0.25, s=0.5),
    ),
    "CIR": ("cir", [1.5], *of_one_state(exact.cir, kappa=1, theta=0.75, s=0.5)),
    "geometric": ("gbm", [1.5], *of_one_state(exact.gbm, mu=0.25, s=0.5)),
    "oscillator": (
        "damped-oscillator",
        [1, 0.5],
        *of_linear([[0, 1], [-4, -0.5]], [0, 1], g=0.5, w=2, s=1),
    ),
    "bent": (BENT, [1.25, 0.5], {}, bent),
    "chain": (
        SDE(["y", "z - y", "-2*x - y - z"], sigma=[[0], [0], [1]], state="x,y,z"),
        [1, 0.5, -0.25],
        *of_linear(CHAIN, [0, 0, 1]),
    ),
    "one noise for two": (
        SDE(["-x", "x - 3*y"], sigma=[[1], [2]], state="x,y"),
        [1, 0.5],
        *of_linear([[-1, 0], [1, -3]], [1, 2]),
    ),
}


def typical_step(density, start, params, tau):
    """The point at which each residual is 3/4 of its standard deviation, or near enough."""
    sde, law = density.sde, density.law
    point = {s: sympy.Rational(params[s.name]) for s in sde.parameters}
    point |= {sde.lag: tau} | dict(zip(sde.states, map(sympy.Rational, start), strict=True))
    sizes = (
        sympy.Rational(math.sqrt(v.subs(point) / tau**w))
        for v, w in zip(law.spreads(sde.lag), law.weights, strict=True)
    )
    wanted = (
        size * sympy.sqrt(tau) ** w * 3 / 4 for size, w in zip(sizes, law.weights, strict=True)
    )
    equations = [y.subs(point) - z for y, z in zip(density.residuals(), wanted, strict=True)]
    solved = sympy.solve(equations, density.next_states, dict=True)[0]
    return point | {
        x: sympy.Rational(value if value.is_Rational else value.evalf(60))
        for x, value in solved.items()
    }


@pytest.mark.parametrize("name", LAWS)
def test_the_error_falls_at_the_rate_of_each_order(name):
    model, start, params, law = LAWS[name]
    sde = load_model(model) if isinstance(model, str) else model
    routes = [density_series(sde, 3 if sde.dimension == 1 else 2)]
    routes += [density_series(sde, 3, "lamperti")] if sde.dimension == 1 else []
    points = [typical_step(routes[0], start, params, sympy.Rational(1, 4**n)) for n in (14, 15)]
    with mpmath.workdps(130):
        number = lambda value: mpf(value.p) / value.q  # noqa: E731
        truths = [
            law(
                *([number(p[x]) for x in xs] for xs in (sde.states, routes[0].next_states)),
                number(p[sde.lag]),
            )
            for p in points
        ]
        for whole in routes:
            for order in range(whole.order + 1):
                formula = whole.truncate(order).as_expr()
                errors = [
                    mpf(formula.xreplace(p).evalf(70)) - t
                    for p, t in zip(points, truths, strict=True)
                ]
                rate = float(mpmath.log(abs(errors[0] / errors[1]), 4))
                # The first term that is left out has τ^(1/2) more, or τ^1 where it is even.
                if whole.method == "lamperti":
                    assert rate == pytest.approx(order + 1, abs=0.02)
                elif name in ("CIR", "geometric", "bent"):
                    assert rate == pytest.approx(order + 0.5, abs=0.02)
                else:
                    assert order + 0.48 < rate < order + 1.52


def worst_error(sde, order, method, x, params, law):
    sigma = float(sde.sigma[0][0].subs(params | {"x": x}))
    ends = x + np.linspace(-4, 4, 161) * sigma / math.sqrt(12)
    found = np.exp(to_function(density_series(sde, order, method))(x, ends, 1 / 12, **params))
    with mpmath.workdps(25):
        truths = [float(mpmath.exp(law(x, y, 1 / 12, **params))) for y in ends]
    return abs(found - truths).max()


@pytest.mark.parametrize(
    ("sde", "x", "params", "law", "errors"),
    [
        (
            VASICEK,
            0.1,
            {"kappa": 0.258, "theta": 0.0717, "s": 0.02213},
            exact.vasicek,
            [1.23e-3, 3.21e-6, 1.09e-7],
        ),
        (load_model("cir"), 0.06, CIR, exact.cir, [1.20e-3, 1.45e-5, 4.45e-8]),
    ],
)
def test_the_errors_of_the_lamperti_form(sde, x, params, law, errors):
    """The expected errors come from his recursion itself, in a separate program."""
    found = [worst_error(sde, n, "lamperti", x, params, law) for n in (1, 2, 3, 6)]
    assert found[:3] == pytest.approx(errors, rel=0.005)
    assert found[3] < 1e-12


def test_cir_reaches_ten_decimals_by_the_general_route():
    assert worst_error(load_model("cir"), 8, "general", 0.06, CIR, exact.cir) < 1e-10
    values = {"x": "0.06", "x_next": "0.065", "tau": "1/12"} | {k: str(v) for k, v in CIR.items()}
    found = evaluate(density_series(load_model("cir"), 10), values, 20)
    assert float(mpmath.exp(found)) == pytest.approx(48.6806722290719, rel=1e-14)


def random_model(seed):
    """Polynomials in the states and the time. Every third has a state without noise."""
    rng, names = random.Random(seed), ["x", "x,y", "x,y"][seed % 3].split(",")

    def polynomial(constant):
        powers = itertools.combinations_with_replacement([*names, *names, "t", "1"], 2)
        terms = (f"({rng.randint(-3, 3)}/4)*{a}*{b}" for a, b in rng.sample(list(powers), 4))
        return f"{constant} + " + " + ".join(terms)

    drift = [polynomial(1) for _ in names]
    sigma = [[polynomial(5 * (a == b)) for b in names] for a in names]
    if seed % 3 == 2:
        drift[0], sigma[0] = polynomial("5*y"), [0, 0]
    sde = SDE(drift, sigma=sigma, state=names)
    return sde, {v: sympy.Rational(rng.randint(1, 4), 5) for v in sde.variables}


class Scaled:
    """Formulas as Laurent polynomials in ε = √τ and in the residuals z, at one start."""

    def __init__(self, density, start):
        sde, self.weights = density.sde, density.law.weights
        self.ring, self.epsilon, self.inverse, *self.z = sympy.ring(
            ["e", "q", *(f"z{i}" for i in range(sde.dimension))], sympy.QQ
        )
        e, _, *z = self.ring.symbols
        residuals = [y.subs(start).subs(sde.lag, e**2) for y in density.residuals()]
        scaled = [y - e**w * a for y, w, a in zip(residuals, self.weights, z, strict=True)]
        (solved,) = sympy.solve(scaled, density.next_states, dict=True)
        self.known = {x: self.ring(sympy.expand(value)) for x, value in solved.items()}
        self.known |= {sde.lag: self.epsilon**2, 1 / sde.lag: self.inverse**2}
        self.lag = sde.lag
        self.variances = [v.subs(start) for v in density.law.variances]

    def __call__(self, expr):
        if expr not in self.known:
            if expr.is_Pow:
                value = self(expr.base ** sympy.sign(expr.exp)) ** abs(int(expr.exp))
            elif expr.is_Rational:
                value = self.ring(expr)
            else:
                value = (sum if expr.is_Add else math.prod)(map(self, expr.args))
            self.known[expr] = value
        return self.known[expr]

    def cut(self, polynomial, last):
        """Through ε^last, with ε and its inverse cancelled."""
        total = self.ring(0)
        for (up, down, *powers), c in polynomial.terms():
            if up - down <= last:
                total += self.ring({(max(up - down, 0), max(down - up, 0), *powers): c})
        return total

    def mean(self, polynomial):
        """Under the leading normal law."""
        total = self.ring(0)
        for (up, _, *powers), c in polynomial.terms():
            if not any(p % 2 for p in powers):
                moments = (
                    v ** (p // 2) * sympy.factorial2(p - 1)
                    for v, p in zip(self.variances, powers, strict=True)
                )
                total += self.epsilon**up * c * self.ring(math.prod(moments))
        return total


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.sweep] * (n > 2)) for n in range(9)]
)
def test_order_by_order_it_is_the_law_of_a_random_model(seed):
    sde, start = random_model(seed)
    order = [3, 1, 2][seed % 3]
    density = density_series(sde, order)
    scaled, last = Scaled(density, start), 2 * order
    logarithm = density.as_expr().xreplace(start)
    normaliser, exponent = logarithm.as_independent(sympy.log, as_Add=True)[::-1]
    spreads = (
        2 * sympy.pi * v * sde.lag**w for v, w in zip(scaled.variances, scaled.weights, strict=True)
    )
    assert normaliser == -sympy.log(math.prod(spreads)) / 2
    ends = [x.diff(y) for x in density.residuals() for y in density.next_states]
    assert abs(sympy.Matrix(sde.dimension, sde.dimension, ends).subs(start).det().expand()) == 1

    correction = scaled.cut(scaled(exponent), last)
    correction += sum(
        z**2 * scaled.ring(1 / (2 * v)) for z, v in zip(scaled.z, scaled.variances, strict=True)
    )
    assert scaled.cut(correction, 0) == 0
    ratio = term = scaled.ring(1)
    for n in range(1, last + 1):
        term = scaled.cut(term * correction, last) / n
        ratio += term
    assert scaled.mean(ratio) == 1

    steps = [
        scaled((new - old).subs(start))
        for old, new in zip(sde.states, density.next_states, strict=True)
    ]
    for k, series in km_table(sde, order + 1, max_k=3).items():
        powers = k if isinstance(k, tuple) else (k,)
        known = last + sum(powers)
        moment = scaled.cut(math.prod(map(pow, steps, powers)) * ratio, known)
        wanted = series.as_expr().subs(start) * sde.lag * math.prod(map(math.factorial, powers))
        assert scaled.mean(moment) == scaled.cut(scaled(sympy.expand(wanted)), known)

    later = dict(zip(sde.states, density.next_states, strict=True))
    later[sde.time] = start[sde.time] + sde.lag
    slopes = [logarithm.diff(x) for x in density.next_states]
    defect = scaled(logarithm.diff(sde.lag))
    for i, x in enumerate(density.next_states):
        flux = sde.drift[i].xreplace(later)
        for j, y in enumerate(density.next_states):
            entry = sde.diffusion[i][j].xreplace(later)
            flux -= entry.diff(y) + entry * slopes[j]
        defect += scaled(flux.diff(x)) + scaled.cut(scaled(flux), last + 3) * scaled.cut(
            scaled(slopes[i]), last + 3
        )
    assert scaled.cut(defect, last - 2) == 0
    assert scaled.cut(defect, last) != 0


ELEMENTARY = {
    "cir": {"kappa": 1, "theta": 0.75, "s": 0.5},
    "cev": {"mu": 0.5, "s": 0.5, "g": 0.7},
    "double-well": {"a": 1, "c": 1, "b0": 0.5},
    "jacobi": {"kappa": 1, "theta": 0.4, "s": 0.5},
    "additive-multiplicative": {"a1": 1, "b0": 0.7, "b2": 0.3},
    "pearson": {"a0": 0.3, "a1": 1, "b0": 0.7, "b1": 0.2, "b2": 0.3},
    "dx = -sin(x) dt + dW": {},
    "dx = -tanh(x) dt + dW": {},
    "dx = -x/(1 + x^2) dt + dW": {},
    "dx = (1/x - 1) dt + dW": {},
    "dx = (1 - x) dt + x^(3/2) dW": {},
    "dx = (1 - x) dt + s*x dW": {"s": -0.5},
    "dx = -dt + exp(x) dW": {},
}


@functools.cache
def function_of(model, order, method):
    return to_function(density_series(load_model(model), order, method))


@pytest.mark.parametrize("model", ELEMENTARY)
def test_the_two_routes_agree(model):
    params, ends = ELEMENTARY[model], 0.6 + np.array([-0.03, -1e-9, 0, 1e-4, 0.02, 0.04])
    general = function_of(model, 5, "general").with_error(0.6, ends, 2e-4, **params)
    lamperti = function_of(model, 3, "lamperti").with_error(0.6, ends, 2e-4, **params)
    assert (general[1] + lamperti[1]).max() < 1e-9
    assert np.all(abs(general[0] - lamperti[0]) <= general[1] + lamperti[1])


@pytest.mark.parametrize(
    "model",
    [pytest.param(m, marks=[pytest.mark.sweep] * (m != "cev")) for m in ELEMENTARY],
)
def test_the_lamperti_function_is_its_formula_near_and_far(model):
    """Near x_next = x the function sums a series in place of the formula, which is 0/0 there."""
    params, function = ELEMENTARY[model], function_of(model, 3, "lamperti")
    for end in (0.3, 0.55, 0.6 - 1e-7, 0.6, 0.9):
        wanted = evaluate(function.result, {"x": 0.6, "x_next": end, "tau": 0.05} | params)
        assert function(0.6, end, 0.05, **params) == pytest.approx(
            float(wanted), abs=2e-12, rel=1e-12
        )


def test_the_first_coefficient_as_published():
    """Aït-Sahalia, J. Finance 54, 1361 (1999), for Vasicek's model, where his y is x/σ."""
    kappa, alpha, s, x, later, tau = sympy.symbols("kappa theta s x x_next tau")
    y, y0 = later / s, x / s
    c1 = (
        -kappa
        * (
            3 * alpha**2 * kappa
            - 3 * (y + y0) * alpha * kappa * s
            + (-3 + y**2 * kappa + y * y0 * kappa + y0**2 * kappa) * s**2
        )
        / (6 * s**2)
    )
    first, zeroth = (density_series(VASICEK, n, "lamperti").as_expr() for n in (1, 0))
    assert sympy.expand(sympy.exp(first - zeroth) - 1 - c1 * tau) == 0


def test_unspecified_functions_take_their_values():
    universal = to_function(density_series(SDE("D1(x)", "D2(x)"), 1))
    jets = {"D1": -0.125, "D1_x": -0.75, "D2": 1.25, "D2_x": 1, "D2_xx": 2}
    assert universal.keywords == list(jets)
    special = to_function(density_series(SDE("-x^3", "1 + x^2"), 1))
    assert universal(0.5, [0.4, 0.7], 0.01, **jets) == pytest.approx(
        special(0.5, [0.4, 0.7], 0.01), rel=1e-12
    )


def test_rates_that_depend_on_time():
    f = to_function(density_series(SDE("cos(t)", "exp(t)"), 6))
    mean, variance = math.sin(1.1) - math.sin(1), 2 * (math.exp(1.1) - math.exp(1))
    wanted = -((0.5 - mean) ** 2) / (2 * variance) - math.log(2 * math.pi * variance) / 2
    assert f(0, 0.5, 0.1, t=1) == pytest.approx(wanted, abs=1e-10)


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        ("merton", {}, ModelError, "jumps"),
        ("dx = -abs(x) dt + dW", {}, ModelError, "not smooth"),
        (SDE("-x", 0), {}, ModelError, "no noise reaches x"),
        (SDE("-x", 0), {"method": "lamperti"}, ModelError, "diffusion is 0"),
        ("dx = -x dt + dW; dy = -y dt", {}, ModelError, "no noise reaches y"),
        ("dx = -x dt + x dW; dy = -2*y dt + dW", {}, ModelError, "not normal"),
        ("ou", {"method": "euler"}, InputError, "general"),
        ("ou", {"order": -1}, InputError, "whole number"),
        ("ou", {"order": 3000}, LimitError, "order"),
        ("cir", {"order": 500}, LimitError, "terms"),
        ("heston", {"method": "lamperti"}, NoClosedFormError, "one state"),
        (SDE("f(x)", 1), {"method": "lamperti"}, NoClosedFormError, "unspecified"),
        (SDE("-x*t", 1), {"method": "lamperti"}, NoClosedFormError, "time"),
        (SDE(0, "1 + x^4"), {"method": "lamperti"}, NoClosedFormError, "transform is the integral"),
        (
            SDE("exp(-x^2)", 1),
            {"method": "lamperti"},
            NoClosedFormError,
            r"integral of exp\(-x\^2\)",
        ),
    ],
)
def test_refusals(model, options, error, words):
    sde = load_model(model) if isinstance(model, str) else model
    with pytest.raises(error, match=words):
        density_series(sde, **options)
    if error is NoClosedFormError:  # which advises the general route
        assert density_series(sde, 1).order == 1


def test_a_change_of_variables_mends_a_noise_that_turns():
    """The refused model above, in u = log x - y."""
    straight = load_model("du = (2*y - 3/2) dt; dy = -2*y dt + dW")
    value = to_function(density_series(straight, 4))(0, 1, 0.0047, 0.95, 0.01)
    with mpmath.workdps(30):
        wanted = exact.linear([0, 1], [0.0047 + 0.015, 0.95], 0.01, [[0, 2], [0, -2]], [0, 1])
    assert value == pytest.approx(float(wanted), abs=1e-9)


def test_a_long_derivation_is_refused_by_its_work():
    with override_limits(terms=20_000), pytest.raises(LimitError, match="terms"):
        density_series(load_model("heston"), 4)


def test_a_parameter_named_like_the_next_state():
    d = density_series(SDE("x_next - x", "y + C + p"), 1)
    assert [str(x) for x in d.next_states] == ["x_next1"]
    assert str(d).startswith("log q ") and "\nz " in str(d) and "G^(-1)" in str(d)


def test_the_pages_are_fit_to_print(pdflatex):
    general = [
        density_series(load_model(m), n) for m, n in (("cir", 3), ("heston", 2), ("duffing", 3))
    ]
    lamperti = [density_series(load_model(m), 3, "lamperti") for m in ("cir", "cev", "jacobi")]
    assert (
        pdflatex(
            to_latex(general, lamperti, density_series(SDE("A(x, t)", "B(x)"), 1), standalone=True)
        )
        <= 7
    )
    assert r"C^{(-1)} &= -\frac{y^{2}}{2 s^{2} x}" in general[0]._repr_latex_()
