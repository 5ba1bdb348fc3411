"""Exact comparison of formulas, so that no claim reaches the document unchecked."""

from typing import Any, NamedTuple

import sympy

from derivations.models import j

# Derived formulas by name. The document and the table of errata both read from these.
Results = dict[str, Any]


class Cases(NamedTuple):
    """A formula that is known at some values of its indices, not in general."""

    known: list[tuple[dict[sympy.Symbol, int], sympy.Expr]]


class FalseClaimError(Exception):
    """A statement of the document does not hold."""


def claim(holds: bool, statement: str) -> None:
    if not holds:
        raise FalseClaimError(f"It is not true that {statement}.")


def coefficient(formula: sympy.Expr, variable: sympy.Symbol, power: int) -> sympy.Expr:
    """The coefficient of a power in a polynomial, with nothing multiplied out."""
    for _ in range(power):
        formula = formula.diff(variable)
    return formula.xreplace({variable: sympy.S.Zero}) / sympy.factorial(power)


def powers_of(formula: sympy.Expr, variable: sympy.Symbol) -> list[int]:
    """The powers of a variable in a polynomial, whatever its coefficients are."""
    terms = sympy.Add.make_args(sympy.expand(formula, power_exp=False, power_base=False))
    return sorted({int(term.as_coeff_exponent(variable)[1]) for term in terms})


def _independent(power: sympy.Pow) -> sympy.Expr:
    """(-6 a)^(j+1) as -6 a times one symbol for each of (-1)^j, 2^j, 3^j and a^j."""
    shift, count = power.exp.subs(j, 0), power.exp.diff(j)
    number, factors = sympy.factor_list(power.base)
    parts = [*sympy.factorrat(number).items(), *factors]
    return power.base**shift * sympy.prod(
        sympy.Symbol(f"({base})^j") ** (times * count) for base, times in parts
    )


def same(first: Any, second: Any) -> bool:
    """Whether two formulas are identical; for general terms, at every j at once."""
    if isinstance(second, Cases):
        return all(same(first.subs(at).doit(), value) for at, value in second.known)
    gap = sympy.S(first - second)
    gap = gap.replace(lambda e: e.is_Pow and e.exp.has(j), _independent)
    return bool(sympy.expand(sympy.together(sympy.expand_power_exp(gap)).as_numer_denom()[0]) == 0)
