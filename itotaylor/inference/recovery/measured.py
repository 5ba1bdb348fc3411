"""Reading the measured polynomials, and finding their natural units."""

import math
from collections.abc import Mapping
from typing import Any

import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.structure import Monomial, coefficients
from itotaylor.derive.result import Quantity, read_k
from itotaylor.errors import InputError, quoted
from itotaylor.model.sde import SDE
from itotaylor.model.values import real_number
from itotaylor.notation.style import PlainStyle

# The coefficient of x^m in D̃k stands at (k, m).
Place = tuple[Monomial, Monomial]


def label(k: Monomial) -> str:
    return Quantity("km", k).label(PlainStyle())


def read_measured(sde: SDE, measured: Any) -> tuple[list[Monomial], dict[Place, float]]:
    """The measured k, and every coefficient that is not zero."""
    if not isinstance(measured, Mapping) or not measured:
        raise InputError(
            'The measured coefficients map k to a polynomial, as in {1: "-0.6*x", 2: "0.4"}; '
            f"got {quoted(measured)}."
        )
    ks: list[Monomial] = []
    found = {}
    for key, formula in measured.items():
        if (k := read_k(sde, key)) in ks:
            raise InputError(f"{label(k)} is given twice.")
        ks.append(k)
        form = to_form(sde.read(formula, f"the measured {label(k)}"))
        if form.symbols - set(sde.states) or not form.is_polynomial_in(sde.states):
            raise InputError(
                f"The measured {label(k)} must be a polynomial in "
                f"{', '.join(map(str, sde.states))} with numbers for its coefficients; "
                f"got {quoted(formula)}."
            )
        for m, c in coefficients(form, sde.states).items():
            found[k, m] = real_number(sympy.N(c.as_expr(), 20), f"a coefficient of {label(k)}")
    return ks, {place: value for place, value in found.items() if value}


def natural_units(
    values: Mapping[Place, float], states: int, tau: float
) -> tuple[float, list[float]]:
    """A typical rate, and a typical size of each state. They follow any change of units."""
    rate = max((abs(c) for (k, m), c in values.items() if k == m), default=1 / (tau or 1))
    logs: dict[int, float] = {}

    def balances(i: int, sign: int) -> list[float]:
        """The logarithms of the sizes of state i at which one term is as large as the rate."""
        found = []
        for (k, m), c in values.items():
            excess = {j: a - b for j, (a, b) in enumerate(zip(k, m, strict=True)) if a != b}
            if excess.get(i, 0) * sign > 0 and set(excess) - {i} <= set(logs):
                known = sum(power * logs[j] for j, power in excess.items() if j != i)
                found.append((math.log(abs(c)) - math.log(rate) - known) / excess[i])
        return found

    while pending := [i for i in range(states) if i not in logs]:
        # The largest push decides, so that a term that is all but zero has no say.
        if pushed := [i for i in reversed(pending) if balances(i, 1)]:
            logs[pushed[0]] = max(balances(pushed[0], 1))
        else:
            logs[pending[0]] = min(balances(pending[0], -1), default=0.0)
    return rate, [math.exp(logs[i]) for i in range(states)]
