"""τ-series beside tme, a SymEngine loop and a bare FLINT loop. Every pair's values are compared."""

import math
import signal
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import flint
import sympy

from benchmarks.harness import Row, agree, cold, faster, memory, stopwatch
from itotaylor import SDE, km_table
from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import substitute

WELL = {"drift": "a*x - c*x^3", "diffusion": "b0 + b2*x^2"}
MODELS: dict[str, dict[str, Any]] = {
    "Double well": WELL,
    "tanh drift": {"drift": "-a*tanh(x)", "sigma": "c"},
    "Duffing": {"drift": ["v", "a*x - x^3 - c*v"], "sigma": [[0], ["b0*x"]], "state": "x,v"},
}
POINT = {"x": Fraction(1, 2), "v": Fraction(2, 3), "a": Fraction(5, 4), "c": Fraction(3, 7)}
POINT |= {"b0": Fraction(2, 5), "b2": Fraction(1, 9)}
NAMES = ("x", "a", "c", "b0", "b2")
PATIENCE = 30


def ours(model: str, order: int, max_k: int = 4) -> tuple[float, list[Any]]:
    """Like the peers, from ready expressions. The values are the last coefficients."""
    sde = SDE(**MODELS[model])
    seconds, table = stopwatch(lambda: km_table(sde, order, max_k))
    point = {sympy.Symbol(name): value for name, value in POINT.items()}
    fixed = (
        substitute(series.coefficients[-1], {s: Form.of(value) for s, value in point.items()})
        for series in table.values()
    )
    return seconds, [form.as_expr().subs(point) for form in fixed]


def by_tme(model: str, order: int, max_k: int = 4) -> tuple[float, list[Any] | None]:
    """Without its default simplification, which would only slow it. None if it takes too long."""
    from tme.base_sympy import expectation

    sde = SDE(**MODELS[model])
    ks, dt = list(km_table(sde, 0, max_k)), sympy.Symbol("dt")
    powers = [k if isinstance(k, tuple) else (k,) for k in ks]
    starts = {sympy.Dummy(): x for x in sde.states}
    steps = [x - start for start, x in starts.items()]
    phi = sympy.Matrix([math.prod(map(pow, steps, k)) for k in powers])
    sigma = sympy.Matrix(sde.sigma or [[sympy.sqrt(2 * sde.diffusion[0][0])]])
    state, drift = sympy.Matrix(sde.states), sympy.Matrix(sde.drift)

    def give_up(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(PATIENCE if model != "Double well" else 0)
    try:
        seconds, means = stopwatch(
            lambda: expectation(phi, state, drift, sigma, dt, order + 1, False)
        )
    except TimeoutError:
        return PATIENCE, None
    signal.alarm(0)
    point = {sympy.Symbol(name): sympy.Rational(value).evalf(30) for name, value in POINT.items()}
    point |= {start: point[x] for start, x in starts.items()}
    return seconds, [
        mean.xreplace(point).coeff(dt, order + 1) / math.prod(map(math.factorial, k))
        for mean, k in zip(means, powers, strict=True)
    ]


def _recurrence(drift: Any, diffusion: Any, one: Any, slope: Any, tidy: Any, order: int) -> Any:
    """∂τ M_k = D1 P_k + D2 (P_k' + k P_(k-1)), where P_k = M_k' + k M_(k-1). It keeps every order.

    This is the quicker of the two plain loops; the other applies L0 to x^k and recombines.
    """
    moments, kept = [one] + [0 * one] * 4, []
    for _ in range(order + 1):
        p = [0 * one] + [tidy(slope(moments[k]) + k * moments[k - 1]) for k in range(1, 5)]
        rates = (drift * p[k] + diffusion * tidy(slope(p[k]) + k * p[k - 1]) for k in range(1, 5))
        moments = [0 * one, *map(tidy, rates)]
        kept.append(moments[1:])
    return kept


def _scaled(values: list[Any], order: int) -> list[Any]:
    return [
        sympy.Rational(str(value)) / (math.factorial(k) * math.factorial(order + 1))
        for k, value in enumerate(values, 1)
    ]


def by_symengine(order: int) -> tuple[float, list[Any]]:
    import symengine

    x, a, c, b0, b2 = symengine.symbols("x a c b0 b2")
    model = a * x - c * x**3, b0 + b2 * x**2, symengine.Integer(1)
    seconds, kept = stopwatch(
        lambda: _recurrence(*model, lambda f: f.diff(x), symengine.expand, order)
    )
    point = {
        symengine.Symbol(n): symengine.Rational(*v.as_integer_ratio()) for n, v in POINT.items()
    }
    return seconds, _scaled([moment.subs(point) for moment in kept[-1]], order)


def _flint_loop(order: int) -> Any:
    x, a, c, b0, b2 = flint.fmpz_mpoly_ctx.get(NAMES, "lex").gens()
    model = a * x - c * x**3, b0 + b2 * x**2, x**0
    return _recurrence(*model, lambda f: f.derivative(0), lambda f: f, order)


def by_flint(order: int) -> tuple[float, list[Any]]:
    seconds, kept = stopwatch(lambda: _flint_loop(order))
    point = [flint.fmpq(*POINT[name].as_integer_ratio()) for name in NAMES]
    rational = flint.fmpq_mpoly_ctx.get(NAMES, "lex")
    return seconds, _scaled([rational.from_dict(m.to_dict())(*point) for m in kept[-1]], order)


def unpacked(order: int) -> tuple[float, None]:
    """With every term read out as Python numbers, since the table holds them packed."""
    sde = SDE(**MODELS["Double well"])
    return stopwatch(lambda: [form.terms() for form in km_table(sde, order).forms()])[0], None


def unpacked_by_flint(order: int) -> tuple[float, None]:
    def work() -> list[Any]:
        return [(m.monoms(), list(map(int, m.coeffs()))) for row in _flint_loop(order) for m in row]

    return stopwatch(work)[0], None


def rows() -> Iterator[Row]:
    short, peer = cold(ours, "Double well", 6), cold(by_tme, "Double well", 6, repeats=1)
    agree(short.value, peer.value, 1e-9)
    yield faster("Double well, order 6", short.seconds, "tme", peer.seconds, 1000)

    long = cold(ours, "Double well", 40, repeats=5)
    for name, peer, target in (
        ("SymEngine loop", cold(by_symengine, 40, repeats=1), 20),
        ("bare FLINT loop", cold(by_flint, 40, repeats=5), 2),
    ):
        agree(long.value, peer.value, 0)
        yield faster("Double well, order 40", long.seconds, name, peer.seconds, target)
    read, peer = cold(unpacked, 40), cold(unpacked_by_flint, 40)
    yield faster("The same, every term read out", read.seconds, "FLINT loop", peer.seconds, 1)
    yield memory("Double well, order 40: memory", long.megabytes, 500)

    for model, max_k in (("tanh drift", 4), ("Duffing", 2)):
        order, peer = 2, cold(by_tme, model, 2, max_k, repeats=1)
        while (attempt := cold(by_tme, model, order + 1, max_k, repeats=1)).value is not None:
            order, peer = order + 1, attempt
        run = cold(ours, model, order, max_k)
        agree(run.value, peer.value, 1e-9)
        yield faster(f"{model}, order {order}, k ≤ {max_k}", run.seconds, "tme", peer.seconds, 100)
