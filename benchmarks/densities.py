"""Transition densities: deriving them beside plain SymPy, and their values beside SciPy's."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
from scipy import stats

from benchmarks.harness import Row, agree, cold, faster, memory, process, stopwatch, within
from itotaylor import density_series, load_model, to_function

CIR = {"kappa": 0.219, "theta": 0.0721, "s": 0.06665}
POINT = CIR | {"x": 0.06, "x_next": 0.07, "tau": 0.25}
WEEK, PAIRS, ORDER = 1 / 52, 100_000, 5


def ours(model: str, order: int) -> tuple[float, float]:
    sde = load_model(model)
    seconds, density = stopwatch(lambda: density_series(sde, order))
    return seconds, float(density.as_expr().subs(POINT)) if model == "cir" else math.nan


def by_sympy(order: int) -> tuple[float, float]:
    """The same recursion for one state, on expressions, with every order multiplied out."""
    sde = load_model("cir")
    (x,), (drift,), ((diffusion,),), z = sde.states, sde.drift, sde.diffusion, sympy.Symbol("z")

    def series(f: sympy.Expr, last: int) -> list[sympy.Expr]:
        """Of f(x + ε z + ε² D1), in ε."""
        return [
            sympy.expand(
                sum(
                    f.diff(x, k)
                    * z ** (2 * k - n)
                    * drift ** (n - k)
                    / (math.factorial(2 * k - n) * math.factorial(n - k))
                    for k in range((n + 1) // 2, n + 1)
                )
            )
            for n in range(last + 1)
        ]

    def derive() -> list[sympy.Expr]:
        b, d = [0, 0, *series(drift, 2 * order)[1:]], series(diffusion, 2 * order)
        slopes, velocities, terms = [-z / (2 * diffusion)], [0], []
        for n in range(1, 2 * order + 1):
            velocity = sympy.expand(
                b[n] - d[n].diff(z) - sum(d[n - k] * slopes[k] for k in range(n))
            )
            carried = velocity * slopes[0] + sum(velocities[n - k] * slopes[k] for k in range(1, n))
            source, found = sympy.expand(-velocity.diff(z) - carried), {}
            for j in range(n + 2, -1, -2):
                higher = diffusion * (j + 2) * (j + 1) * found.get(j + 2, 0)
                found[j] = sympy.expand((source.coeff(z, j) + higher) * 2 / (n + j))
            terms.append(sympy.expand(sum(c * z**j for j, c in found.items())))
            slopes.append(terms[-1].diff(z))
            velocities.append(sympy.expand(velocity - diffusion * slopes[n]))
        return terms

    seconds, terms = stopwatch(derive)
    root = math.sqrt(POINT["tau"])
    standard = (POINT["x_next"] - x - drift * POINT["tau"]) / root
    leading = -(z**2) / (4 * diffusion) - sympy.log(4 * sympy.pi * diffusion * POINT["tau"]) / 2
    total = leading + sum(term * root**n for n, term in enumerate(terms, 1))
    return seconds, float(total.subs(z, standard).subs(POINT))


def _best(work: Callable[[], Any]) -> float:
    def once() -> float:
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(15))


def values() -> Iterator[Row]:
    """Starts from the stationary law, and exact steps. SciPy is given its arguments ready made."""
    kappa, theta, s = CIR.values()
    rng, scale = np.random.default_rng(1), 4 * kappa / (s**2 * -math.expm1(-kappa * WEEK))
    x = rng.gamma(2 * kappa * theta / s**2, s**2 / (2 * kappa), PAIRS)
    law = 4 * kappa * theta / s**2, scale * x * math.exp(-kappa * WEEK)
    scaled = rng.noncentral_chisquare(*law)
    y, function = scaled / scale, to_function(density_series(load_model("cir"), ORDER))
    error = abs(
        function(x, y, WEEK, **CIR) - stats.ncx2.logpdf(scaled, *law) - math.log(scale)
    ).max()
    task = f"CIR's log density at order {ORDER}, 1e5 weekly pairs"
    times = (
        _best(lambda: function(x, y, WEEK, **CIR)),
        _best(lambda: stats.ncx2.logpdf(scaled, *law)),
    )
    yield faster(task, times[0], "ncx2.logpdf", times[1], 3)
    yield Row("The same: largest error", f"{error:.1e}", "1e-8", error / 1e-8, 1, True)


def rows() -> Iterator[Row]:
    engine, peer = cold(ours, "cir", 4), cold(by_sympy, 4)
    agree([engine.value], [peer.value], 1e-12)
    yield faster("CIR's density, order 4", engine.seconds, "SymPy loop", peer.seconds, 100)
    heston, unit = cold(ours, "heston", 3), process("-c", "import sympy")
    yield within("Heston's density, order 3", heston.seconds, "import sympy", unit, 10)
    yield memory("The same: memory", heston.megabytes, 1000)
    yield from values()
