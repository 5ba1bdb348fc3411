"""The filters that turn derived formulas into the document's LaTeX."""

import math
import re
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter

from derivations.checks import Results, claim, same
from derivations.exponentials import RATES
from derivations.models import W, Z, a1, a1t, b0, b0t, b2t, j, m, n
from itotaylor import latex_equations

WIDTH = 450  # points
_TILDES = {a1t: r"\tilde{a}_1", b0t: r"\tilde{b}_0", b2t: r"\tilde{b}_2"}
_POWERS = [sympy.Symbol(f"power{i}") for i in range(len(RATES))]


class _Printer(LatexPrinter):  # type: ignore[misc]
    """For short formulas with functions in them. A sum starts with its simplest positive term."""

    def _as_ordered_terms(self, expr: sympy.Expr, order: Any = None) -> list[sympy.Expr]:
        def key(term: sympy.Expr) -> tuple[Any, ...]:
            index = term in (j, m, n)
            return not index, term.could_extract_minus_sign(), len(term.free_symbols), str(term)

        return sorted(expr.args, key=key)

    def doprint(self, expr: Any) -> str:
        # Brackets that grow would leave gaps, and are needed only around fractions.
        flat = r"\\left\(((?:(?!\\frac|\\left|\\right).)*)\\right\)"
        return re.sub(flat, r"(\1)", super().doprint(expr))


def inline(formula: Any, slash: bool = False) -> str:
    """With `slash`, a quotient stays on the line, as it should in running text."""
    if slash:
        above, below = sympy.fraction(formula)
        return f"{inline(above)}/" + (inline(below) if below.is_Atom else f"({inline(below)})")
    return str(_Printer({"symbol_names": _TILDES, "ln_notation": True}).doprint(formula))


def over_one_bar(formula: sympy.Expr) -> str:
    """A sum over one denominator, with its exponentials left above the bar."""
    (exponential,) = formula.atoms(sympy.exp)
    above, below = sympy.fraction(sympy.together(formula.xreplace({exponential: Z})))
    return rf"\frac{{{inline(above.xreplace({Z: exponential}))}}}{{{inline(below)}}}"


def series(term: sympy.Expr) -> str:
    """The sum over j of a general term that is short, in the rates λn."""
    bare = _in_rates(term)
    rates = {power: sympy.Symbol(f"lambda_{_POWERS.index(power)}") for power in _POWERS}
    if len(used := bare.free_symbols & set(_POWERS)) == 1:
        (power,) = used
        front = sympy.cancel(bare.subs(power, RATES[_POWERS.index(power)]))
        above, divisor = front * rates[power] ** j, 1
    else:
        whole, divisor = bare.as_numer_denom()
        above = whole.subs({power: rate ** (j + 1) for power, rate in rates.items()})
    return rf"\sum_{{j \ge 0}} {_over_factorial(inline(above), divisor)}\,\tau^j"


def _over_factorial(above: str, divisor: int) -> str:
    below = rf"{divisor}\,(j+1)!" if divisor > 1 else "(j+1)!"
    return rf"\frac{{{above}}}{{{below}}}"


def equations(block: str, results: Results) -> str:
    """Lines of the form `left side = name of a result`, arranged and broken by the engine."""
    pairs = [line.strip().rpartition(" = ") for line in block.strip().splitlines()]
    rows = [(left, sympy.S(results[name])) for left, _, name in pairs]
    if not any(right.has(j) for _, right in rows):
        used = [Z, W] if any(right.has(Z, W) for _, right in rows) else []
        return latex_equations(rows, exponentials=used, width=WIDTH) + "\n"
    rows = [(left, _in_rates(right)) for left, right in rows]
    names = {power.name: rf"\lambda_{i}^{{j+1}}" for i, power in enumerate(_POWERS)}
    return latex_equations(rows, exponentials=_POWERS, latex=names, width=WIDTH) + "\n"


def _in_rates(term: sympy.Expr) -> sympy.Expr:
    """(j+1)! times a general term, with a symbol for each λn^(j+1)."""
    named = {rate ** (j + 1): power for rate, power in zip(RATES, _POWERS, strict=True)}
    result = sympy.cancel((term * sympy.factorial(j + 1)).xreplace(named))
    claim(not result.has(j), "a general term is a sum of powers of the rates")
    return result


def general_term(term: sympy.Expr) -> str:
    """A general term for b2 = 0, as in the paper: a sum of n^j times a power of -a1."""
    bare = (term * sympy.factorial(j + 1)).subs({a1: -1, b0: 1})
    bare = sympy.expand(bare.replace(lambda e: e.is_Pow and e.exp.has(j), _as_symbol))
    pairs = bare.as_coefficients_dict().items()
    weights = {1 if base == 1 else int(base.name): w for base, w in pairs}
    divisor = math.lcm(*(weight.q for weight in weights.values()))
    parts = [_multiple(weights[base] * divisor, base) for base in sorted(weights, reverse=True)]
    total = " ".join(parts).removeprefix("+ ")

    numbers = sum(weight * base**j for base, weight in weights.items())
    rest = sympy.cancel((term * sympy.factorial(j + 1) / numbers).subs(j, 4))
    of_b0, of_a1 = sympy.degree(rest, b0), sympy.degree(rest, a1)
    scale = b0**of_b0 * (-a1) ** (j + of_a1 - 4) if rest.free_symbols else sympy.S.One
    claim(same(numbers * scale / sympy.factorial(j + 1), term), "the term is typeset as it is")
    factors = [inline(factor) for factor in sympy.Mul.make_args(scale) if factor != 1]
    return r"\,".join([_over_factorial(total, divisor), *factors])


def _as_symbol(power: sympy.Pow) -> sympy.Expr:
    return power.subs(j, 0) * sympy.Symbol(str(power.base ** power.exp.diff(j)))


def _multiple(weight: sympy.Integer, base: int) -> str:
    """+ 3^{j+1} for 3 times 3^j."""
    sign, size = "+" if weight > 0 else "-", abs(int(weight))
    if base == 1:
        return f"{sign} {size}"
    shift = int(sympy.multiplicity(base, size))
    size //= base**shift
    exponent = f"j+{shift}" if shift else "j"
    times = rf"{size} \cdot " if size > 1 else ""
    return f"{sign} {times}{base}^{{{exponent}}}"


def formula(value: Any) -> str:
    """Either side of an erratum."""
    additive = isinstance(value, sympy.Expr) and value.free_symbols <= {j, a1, b0}
    return general_term(value) if additive and value.has(j) else inline(value)
