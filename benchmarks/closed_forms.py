"""Closed forms, beside ajdmom and the import of SymPy."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import sympy

from benchmarks.harness import Row, agree, cold, faster, process, stopwatch, within
from itotaylor import central_moment_exact, km_exact, load_model, moment_exact

POINT = {"v0": 0.3, "k": 1.5, "theta": 0.2, "sigma": 0.4, "rho": -0.6, "h": 0.8}


def _value(result: Any, state: str) -> Any:
    """From the derived formula itself."""
    names = {state: "v0", "kappa": "k", "theta": "theta", "s": "sigma", "rho": "rho", "tau": "h"}
    point = {sympy.Symbol(ours): Fraction(POINT[theirs]) for ours, theirs in names.items()}
    return result.as_expr().subs(point).evalf(20)


def printed() -> tuple[float, None]:
    model = "additive-multiplicative"
    return stopwatch(lambda: [str(km_exact(load_model(model), k)) for k in range(1, 5)])[0], None


def cir() -> tuple[float, list[Any]]:
    sde = load_model("cir")
    seconds, twelfth = stopwatch(lambda: moment_exact(sde, "x^12"))
    lower = [moment_exact(sde, f"x^{n}") for n in range(1, 8)]
    results = *lower, central_moment_exact(sde, 12), twelfth
    return seconds, [_value(result, "x") for result in results]


def cir_by_ajdmom() -> tuple[float, list[Any]]:
    """`cond_mom` checks orders up to 7. It takes four times as long for each further one."""
    from ajdmom.ito_mom import moment_IEII
    from ajdmom.mdl_srjd.cond_mom import m

    seconds, twelfth = stopwatch(lambda: moment_IEII(12, 0, 0))
    v0, k, theta, sigma, _, h = (sympy.Float(value, 60) for value in POINT.values())
    bases, mean = (
        (1, sympy.exp(k * h), h, v0, 1 / k, theta, sigma),
        theta + (v0 - theta) * sympy.exp(-k * h),
    )
    # v - E v = σ exp(-k h) IE, whose moments these are.
    central = [
        (sigma * sympy.exp(-k * h)) ** n
        * sum(c * math.prod(map(pow, bases, key)) for key, c in poly.items())
        for n, poly in enumerate([*(moment_IEII(n, 0, 0) for n in range(12)), twelfth])
    ]
    raw = sum(math.comb(12, n) * mean ** (12 - n) * c for n, c in enumerate(central))
    lower = [m(n, POINT | {"lmbd": 0, "mu_v": 0}) for n in range(1, 8)]
    return seconds, [*lower, central[12], raw]


def heston() -> tuple[float, list[Any]]:
    sde = load_model("heston")
    seconds, eighth = stopwatch(lambda: central_moment_exact(sde, (8, 0)))
    lower = [central_moment_exact(sde, (n, 0)) for n in range(2, 8)]
    return seconds, [_value(result, "v") for result in (*lower, eighth)]


def heston_by_ajdmom() -> tuple[float, list[float]]:
    from ajdmom.mdl_1fsv.cond_cmom import cmoments_y_to, cond_cm, simplify

    seconds, _ = stopwatch(lambda: simplify(cmoments_y_to(8)[8], tp=2))
    return seconds, [cond_cm(n, POINT | {"sigma_v": POINT["sigma"]}) for n in range(2, 9)]


def rows() -> Iterator[Row]:
    importing = process("-c", "import sympy")
    yield within(
        "Closed forms for k ≤ 4, printed", cold(printed).seconds, "import sympy", importing, 2
    )
    for task, run, name, peer, target in (
        ("CIR, 12th moment", cold(cir), "ajdmom", cold(cir_by_ajdmom, repeats=1), 50),
        ("Heston, 8th central moment", cold(heston), "ajdmom", cold(heston_by_ajdmom), 5),
    ):
        agree(run.value, peer.value, 1e-8)
        yield faster(task, run.seconds, name, peer.seconds, target)
