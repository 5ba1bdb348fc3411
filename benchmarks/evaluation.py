"""Generated closed forms beside `lambdify`, in the shapes in which they are called.

`python -m benchmarks.evaluation` adds other models and a resonance, which have no target.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy

from benchmarks.harness import Row, agree
from itotaylor import km_exact, load_model, to_function, to_python

PAPER = {"a1": 1.0, "b0": 0.7, "b2": 0.15}
CIR = {"kappa": 1.5, "s": 0.4, "theta": 0.2}
Settings = list[dict[str, float]]


def shapes() -> Iterator[tuple[str, Any, Any, float]]:
    """A name, the states, the lags, and how many times lambdify's time is allowed.

    The states are positive, since lambdify's powers of negative numbers are several times slower.
    """
    rng, many = np.random.default_rng(1), 10**5
    for tau in (0.01, 1.0, 10.0):
        yield f"one point, τ = {tau:g}", 0.3, tau, 10
    yield "2,000 states", rng.uniform(0, 3, 2000), 1.0, 1.5
    for name, lags in (
        ("uniform", rng.uniform(0.01, 2, many)),
        ("exponential", rng.exponential(size=many)),
        ("log-uniform", 10 ** rng.uniform(-3, 1, many)),
    ):
        yield f"1e5 {name} lags", 0.3, lags, 1.5
        yield f"1e5 {name} lags and states", rng.uniform(0, 3, many), lags, 1.5
    yield "1e6 states", rng.uniform(0, 3, 10**6), 1.0, 0.5


def varied(values: dict[str, float]) -> Settings:
    """Parameters for one call after another, each within 30% of the given one."""
    rng = np.random.default_rng(2)
    return [{name: v * rng.uniform(0.7, 1.3) for name, v in values.items()} for _ in range(200)]


def _seconds(functions: list[Callable[..., Any]], point: Any, settings: Settings) -> list[float]:
    """The mean CPU time of a call, in the best of several rounds. The functions take turns."""
    size = max(map(np.size, point))
    settings, best = settings[: max(3, 3 * 10**5 // size)], [math.inf] * len(functions)
    for _ in range(5 if size > 10**4 else 25):
        for i, function in enumerate(functions):
            start = time.process_time()
            for setting in settings:
                function(*point, **setting)
            best[i] = min(best[i], (time.process_time() - start) / len(settings))
    return best


def compared(label: str, model: str, k: Any, settings: Settings) -> Iterator[Row]:
    """The slower of the exported function and `to_function`, against the faster lambdify."""
    sde = load_model(model)
    exact, module = km_exact(sde, k), dict[str, Any]()
    exec(to_python(exact), module)
    ours = [module[f"{exact.quantity.name}_exact"], to_function(exact)]
    symbols, formula = [*sde.states, sde.lag, *sde.parameters], exact.as_expr()
    peers = [sympy.lambdify(symbols, f, "numpy", cse=True) for f in (formula, formula.expand())]
    start = [0.3] * sde.dimension
    if not label.endswith("resonance"):
        agree(*([f(*start, 1.0, **settings[0]) for f in fs] for fs in (ours, peers)), 1e-8)
    for name, x, tau, target in shapes():
        times = _seconds(ours + peers, (*start[1:], x, tau), settings)
        own, peer = max(times[:2]), min(times[2:])
        shown = f"{1e6 * own:,.1f} µs", f"lambdify, {1e6 * peer:,.1f} µs"
        yield Row(f"{label}, {name}", *shown, own / peer, target, True)


def rows() -> Iterator[Row]:
    yield from compared("Exact D̃4", "additive-multiplicative", 4, varied(PAPER))


def other_rows() -> Iterator[Row]:
    near = [setting | {"a1": 5 * setting["b2"] * (1 + 1e-9)} for setting in varied(PAPER)]
    yield from compared("D̃4 near a resonance", "additive-multiplicative", 4, near)
    yield from compared("CIR, D̃4", "cir", 4, varied(CIR))
    yield from compared("Heston, D̃(4,0)", "heston", (4, 0), varied(CIR | {"mu": 0.1, "rho": -0.6}))


if __name__ == "__main__":
    for row in (*rows(), *other_rows()):
        print(f"{row.task:55} {row.ours:>14} {row.peer:>25} {row.ratio:7.2f}")
