"""Warnings about formulas that are valid, but probably not what was meant."""

import difflib
import re
from collections.abc import Iterator, Sequence

import sympy
from sympy.core.function import AppliedUndef

from itotaylor.errors import warn_caller
from itotaylor.model.parser import FUNCTION_NAMES
from itotaylor.notation.tex import GREEK

_SPECIAL = {"erf", "erfc", "cbrt", "gamma", "sinc", "sigmoid", "logistic", "softplus", "relu"}


def warn_of_slips(formulas: Sequence[sympy.Expr], states: Sequence[sympy.Symbol]) -> None:
    for message in dict.fromkeys(_slips(formulas, states)):
        warn_caller(message)


def _slips(formulas: Sequence[sympy.Expr], states: Sequence[sympy.Symbol]) -> Iterator[str]:
    everywhere = {symbol for formula in formulas for symbol in formula.free_symbols}
    known = {symbol.name for symbol in everywhere} | set(GREEK.values())
    for term in (term for formula in formulas for term in sympy.Add.make_args(formula)):
        # In a system, Dx and Dv are common names, so only a state that never occurs is suspect.
        present = term.free_symbols if len(states) == 1 else everywhere
        for name in sorted(symbol.name for symbol in term.free_symbols - set(states)):
            for state in (state.name for state in states if state not in present):
                stem = name.removesuffix(state)
                if name.casefold() == state.casefold():
                    yield f"{name} is read as a parameter. The state is {state}: is that meant?"
                elif stem != name and (stem in known or re.fullmatch(r"[^\W\d_][0-9]*", stem)):
                    yield f"{name} is read as one parameter. For a product, write {stem}*{state}."
            if re.fullmatch(r"d(W|B)_?[0-9t]?|dt", name):
                yield f"{name} is read as a parameter. Give only the factors of dt and dW."
        for power in term.atoms(sympy.Pow):
            if str(power.base) in ("e", "E") and power.exp.has(*states):
                yield f"{power.base} is read as a parameter. For the exponential, write exp(...)."
        for name in sorted(f.func.__name__ for f in term.atoms(AppliedUndef)):
            if name.lower() in _SPECIAL:
                yield f"{name} is not built in, so it is read as an unspecified function."
            elif close := difflib.get_close_matches(name, sorted(FUNCTION_NAMES), 1, cutoff=0.75):
                yield f"{name} is read as an unspecified function. Did you mean {close[0]}?"
