"""Matching the values that a user gives to the names that a model needs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import mpmath
import sympy

from itotaylor.errors import FormulaError, InputError, quoted, suggestion
from itotaylor.locking import SYMBOLIC_WORK, exclusive
from itotaylor.model.formulas import read_formula
from itotaylor.model.tokens import canonical


def by_name(values: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """The values under the model's own names. `lambda_` will do for `lambda`."""
    if not isinstance(values, Mapping):
        raise InputError(f"Expected a mapping from names to values; got {quoted(values)}.")
    spellings = {f"{name}_": name for name in names} | {canonical(name): name for name in names}
    found: dict[str, Any] = {}
    for key, value in values.items():
        given = key.name if isinstance(key, sympy.Symbol) else str(key)
        name = given if given in names else spellings.get(canonical(given))
        if name is None:
            known = f" The names are {', '.join(names)}." if names else " It has no parameters."
            raise InputError(
                f"The model has nothing called {quoted(given)}.{suggestion(given, names)}{known}"
            )
        if name in found:
            raise InputError(f"The value of {name} is given twice.")
        found[name] = value
    return found


def match(values: Mapping[Any, Any], names: Sequence[str]) -> list[Any]:
    """One value for each name, in their order."""
    found = by_name(values, names)
    if missing := [name for name in names if name not in found]:
        raise InputError(f"No value is given for {', '.join(missing)}.")
    return [found[name] for name in names]


@exclusive
def exact_number(value: Any, name: str) -> sympy.Expr:
    """A string is read as typed, so "0.1" is 1/10. A float keeps its exact binary value."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, sympy.Float | mpmath.mpf) and mpmath.isfinite(value):
        return sympy.Rational(*mpmath.libmp.to_rational(value._mpf_))
    if isinstance(value, float) and math.isfinite(value):
        return sympy.Rational(*value.as_integer_ratio())
    try:
        number = read_formula(value, f"the value of {name}")
    except FormulaError:
        number = None
    if number is None or not number.is_number:
        raise InputError(f"The value of {name} must be a finite real number; got {quoted(value)}.")
    return number


def real_number(value: Any, name: str) -> float:
    """`exact_number`, rounded to a double."""
    if isinstance(value, float):
        number = value
    else:
        with SYMBOLIC_WORK:
            number = float(exact_number(value, name).evalf(20))
    if not math.isfinite(number):
        raise InputError(f"The value of {name} must be a finite real number; got {quoted(value)}.")
    return float(number)
