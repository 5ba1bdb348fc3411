"""The formulas of arXiv:0905.3196 as they are printed there, misprints included.

Each has the name of the derived result that it is compared with. A series is given by its
coefficient of τ^j; the appendix calls that index k. Nothing is derived from this file.
"""

from typing import Any, NamedTuple

from sympy import Rational, Sum, Symbol, binomial, exp, factorial, integrate, log, sqrt

from derivations.models import (
    D1,
    D2,
    F,
    W,
    Z,
    a1,
    a1t,
    b0,
    b0t,
    b2,
    c1t,
    c3t,
    j,
    m,
    n,
    t,
    tau,
    x,
)

alpha, f, t1, t2 = a1 - 2 * b2, factorial(j + 1), Symbol("t1"), Symbol("t2")
half = Rational(1, 2)


class Printed(NamedTuple):
    place: str
    name: str
    formula: Any


THIRD = -c1t + c3t * x**3  # Eq. (24), and again in the appendix

_BY_PLACE: dict[str, dict[str, Any]] = {
    "(6)": {"two-noise diffusion": b0 + b2 * x**2},
    "(7)": {
        "L0": F.diff(t) + D1 * F.diff(x) + D2 * F.diff(x, 2),
        "L1": sqrt(2 * D2) * F.diff(x),
    },
    "below (11)": {"mean of (0,0)": integrate(1, (t1, t, t + t2), (t2, t, t + tau)).expand()},
    "(12)": {"D1 powers": [1], "D2 powers": [0, 2]},
    "(13)": {"a1 term": a1 * (-a1) ** j / f},
    "(14)": {"b0 term": b0 * (-2 * (a1 - b2)) ** j / f},
    "(15)": {"b2 term": (half * (-2 * (a1 - b2)) ** (j + 1) - (-a1) ** (j + 1)) / f},
    "above (16)": {"Z": exp(-a1 * tau), "W": exp(-2 * b2 * tau)},
    "(16)": {
        "a1 exact": (1 - Z) / tau,
        "b0 exact": b0 / (a1 - b2) * (1 - Z**2 * W) / (2 * tau),
        "b2 exact": (1 - Z) / tau - (1 - Z**2 * W) / (2 * tau),
    },
    "below (16)": {"a1 at zero lag": a1, "b0 at zero lag": b0, "b2 at zero lag": b2},
    "(17)": {"invariant": (a1 - b2) / b0},
    "(18)": {"density": 1 / (1 + b2 / b0 * x**2) ** (a1 / (2 * b2) + 1)},
    "below (18)": {"variance": b0 / (a1 - b2)},
    "(19)": {"unit variance": b0 + b2},
    "(20)": {"a1 normalised": (1 - exp(-a1 * tau)) / tau},
    "(21)": {"b0 normalised": (1 - exp(-2 * b0 * tau)) / (2 * tau)},
    "(22)": {"a1 inverted": log(1 - a1t * tau) / -tau},
    "(23)": {"b0 inverted": log(1 - 2 * b0t * tau) / (-2 * tau)},
    "(24)": {
        "power beside c1": THIRD.coeff(c1t).as_coeff_exponent(x)[1],
        "sign of c1": THIRD.coeff(c1t).as_coeff_exponent(x)[0],
        "factor of c3": THIRD.coeff(c3t),
    },
    "(25)": {"D4 powers": [0, 2, 4]},
    "(26)": {
        "c1 term": b0 * (3 ** (j + 1) - 2 ** (j + 1) - 1) / 2 * (-a1) ** j / f,
        "c3 term": (3**j - 2 ** (j + 1) + 1) / 2 * (-a1) ** (j + 1) / f,
    },
    "(27)": {
        "d0 term": b0**2 * (4**j - 2**j) / 2 * (-a1) ** (j - 1) / f,
        "d2 term": b0 * (2 * 4**j - 3 ** (j + 1) + 1) / 2 * (-a1) ** j / f,
        "d4 term": (4**j - 3 ** (j + 1) - 1) / 6 * (-a1) ** (j + 1) / f,
    },
    "below (27)": {f"{name} at zero lag": 0 for name in ("c1", "c3", "d0", "d2", "d4")},
    "(28)": {
        "c1 exact": -b0 / a1 * (1 - Z) ** 2 * (1 + Z) / (2 * tau),
        "c3 exact": -((1 - Z) ** 3) / (6 * tau),
    },
    "(29)": {
        "d0 exact": b0**2 / a1**2 * (1 - Z) ** 2 * (1 + Z) ** 2 / (8 * tau),
        "d2 exact": b0 / a1 * (1 - Z) ** 3 * (1 + Z) / (4 * tau),
        "d4 exact": (1 - Z) ** 4 / (24 * tau),
    },
    "(30)": {
        "D3^0": 0,
        "D3^1": -b0 * alpha * x - b2 * alpha * x**3,
        "D3^2": b0 * alpha * (9 * a1 - 16 * b2) * x / 6
        - alpha * (a1**2 - 13 * a1 * b2 + 16 * b2**2) * x**3 / 6,
        "D3^3": -b0 * alpha**2 * (8 * a1 - 13 * b2) * x / 6
        + alpha * (3 * a1**3 - 32 * a1**2 * b2 + 74 * a1 * b2**2 - 52 * b2**3) * x**3 / 12,
    },
    "below (30)": {"threshold": 2 * b2},
    "(31)": {
        "D4^0": 0,
        "D4^1": b0**2 / 2 + b0 * b2 * x**2 + b2**2 * x**4 / 2,
        "D4^2": -(b0**2) * (3 * a1 - 7 * b2) / 3
        + b0 * (3 * a1**2 - 30 * a1 * b2 + 52 * b2**2) * x**2 / 6
        + b2 * (3 * a1**2 - 24 * a1 * b2 + 38 * b2**2) * x**4 / 6,
        "D4^3": b0**2 * (7 * a1**2 - 34 * a1 * b2 + 43 * b2**2) / 6
        - b0 * (6 * a1**3 - 65 * a1**2 * b2 + 206 * a1 * b2**2 - 206 * b2**3) * x**2 / 6
        + (a1**4 - 36 * a1**3 * b2 + 276 * a1**2 * b2**2 - 736 * a1 * b2**3 + 652 * b2**4)
        * x**4
        / 24,
    },
    "above (32)": {
        "quiet mean": tau**n / factorial(n),
        "quiet coefficient": (-a1) ** n * x,
        "additive D1 term": (-a1) ** (j + 1) * x / f,
        "additive a1 term": -((-a1) ** (j + 1)) / f,
    },
    "below (32)": {
        "classes of 2": 2,
        "class 2,0 prefactor": (-a1) ** (j + 1) * x**2,
        "class 2,2 prefactor": 2 * b0 * (-a1) ** j,
        "quiet pair": tau ** (n + m) / (factorial(n) * factorial(m)),
        "noisy pair": tau ** (n + m - 1) / ((n + m - 1) * factorial(n - 1) * factorial(m - 1)),
        "class 2,0 listed": Sum(binomial(j + 1, n), (n, 1, j)) / f,
        "class 2,0 sum": 2 * (2**j - 1) / f,
        "class 2,2 listed": Sum(binomial(j, n), (n, 0, j)) / f,
        "class 2,2 sum": 2**j / f,
    },
    "(33)": {
        "additive D2 term": half
        * (2 * (2**j - 1) / f * (-a1) ** (j + 1) * x**2 + 2**j / f * 2 * b0 * (-a1) ** j)
    },
    "(34)": {
        "additive b0 term": half * 2**j / f * 2 * b0 * (-a1) ** j,
        "additive b2 term": (2**j - 1) / f * (-a1) ** (j + 1),
    },
    "below (34)": {
        "classes of 3": 2,
        "class 3,0 prefactor": (-a1) ** (j + 1) * x**3,
        "class 3,2 prefactor": 2 * b0 * (-a1) ** j * x,
        "classes of 4": 3,
    },
}

PRINTED = [Printed(place, *pair) for place, found in _BY_PLACE.items() for pair in found.items()]
