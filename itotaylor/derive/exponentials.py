"""Naming the exponentials of a closed form, as Z = exp(-a1 τ) and W = exp(2 b2 τ)."""

import math
from collections.abc import Sequence
from fractions import Fraction

from itotaylor.algebra.form import ZERO, Form, common_denominator, common_ring
from itotaylor.algebra.structure import Monomial, collect, monomial

# Beyond this, powers such as Z^1237 hide more than they show.
_HIGHEST_POWER = 200


def exponential_basis(rates: Sequence[Form]) -> tuple[list[Form], list[Monomial]]:
    """A few base rates, and each rate as a whole combination of them.

    Each product of parameters in the rates gives one base; those that always occur in the same
    proportion share it. Where that is no shorter, every rate is its own base.
    """
    below = common_denominator(rates)
    cleared = [rate * below for rate in rates]
    generators = common_ring(cleared).generators
    tables = [collect(rate, generators) for rate in cleared]
    bases: dict[Monomial, Form] = {}
    for powers in dict.fromkeys(m for table in tables for m in reversed(table)):
        column = [table.get(powers, ZERO).as_fraction() or Fraction(0) for table in tables]
        unit = Fraction(
            math.gcd(*(c.numerator for c in column)), math.lcm(*(c.denominator for c in column))
        )
        unit *= 1 if next(c for c in column if c) > 0 else -1
        key = tuple(int(c / unit) for c in column)
        term = monomial([Form.of(g) for g in generators], powers) * unit / below
        bases[key] = bases.get(key, ZERO) + term
    moving = [i for i, rate in enumerate(rates) if rate]
    numeric = all(rate.as_fraction() is not None for rate in rates)
    highest = max((abs(p) for key in bases for p in key), default=0)
    if len(bases) > len(moving) or highest > (3 * len(rates) if numeric else _HIGHEST_POWER):
        own = [tuple(int(i == j) for j in moving) for i in range(len(rates))]
        return [rates[i] for i in moving], own
    return list(bases.values()), [tuple(key[i] for key in bases) for i in range(len(rates))]
