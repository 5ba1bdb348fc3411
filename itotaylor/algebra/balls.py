"""Numbers with guaranteed digits, by FLINT's ball arithmetic."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import flint
import mpmath
import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import substitute
from itotaylor.errors import InputError, warn_caller
from itotaylor.limits import current_limits, require
from itotaylor.locking import exclusive

Point = Mapping[sympy.Expr, sympy.Expr]

_METHODS = {"Abs": "__abs__", "sign": "sgn"}


def ball(expr: sympy.Expr, point: Point) -> Any:
    """An enclosure of the expression at the point, at the working precision."""

    @functools.cache
    def enclose(part: sympy.Expr) -> Any:
        return _enclosure(part, point, enclose)

    return enclose(expr)


def _enclosure(expr: sympy.Expr, point: Point, enclose: Callable[[sympy.Expr], Any]) -> Any:
    if expr in point:
        return ball(point[expr], {})
    if expr.is_Rational:
        return flint.arb(flint.fmpq(expr.p, expr.q))
    if expr.is_NumberSymbol:
        return flint.arb.pi() if expr == sympy.pi else flint.arb.const_e()
    arguments = list(map(enclose, expr.args))
    if expr.is_Add:
        return sum(arguments)
    if expr.is_Mul:
        return math.prod(arguments)
    if expr.is_Pow:
        return arguments[0] ** (expr.exp.p if expr.exp.is_Integer else arguments[1])
    if isinstance(expr, sympy.Heaviside):
        return (1 + arguments[0].sgn()) / 2
    if isinstance(expr, sympy.Max | sympy.Min):
        extremum = flint.arb.max if isinstance(expr, sympy.Max) else flint.arb.min
        return functools.reduce(extremum, arguments)
    name = expr.func.__name__
    return getattr(arguments[0], _METHODS.get(name, name))()


def fix(form: Form, point: Point) -> Form:
    """Put in the rational values exactly, so that most zeros are found exactly."""
    values = {
        symbol: Form.of(int(value.p)) / int(value.q)
        for symbol, value in point.items()
        if symbol.is_Symbol and value.is_Rational
    }
    try:
        return substitute(form, values)
    except ZeroDivisionError:
        # x^g/x^2 has a value at 0 once g is known.
        exponents = (generator.base.as_base_exp()[1] for generator in form.generators)
        if known := {s: point[s] for e in exponents for s in e.free_symbols if s in point}:
            return fix(to_form(form.as_expr().xreplace(known)), point)
        raise InputError(
            f"The result is not defined at these values: it divides by "
            f"{form.denominator.as_expr()}, which is zero there."
        ) from None


def form_ball(form: Form, point: Point) -> Any:
    """An enclosure of a form at the point."""
    generators, exponents, numerators, scale = form.terms()
    values = [ball(generator.expr, point) for generator in generators]
    value = flint.arb(0)
    for row, numerator in zip(exponents.tolist(), numerators, strict=True):
        value += math.prod((v**e for v, e in zip(values, row, strict=True) if e), start=numerator)
    value /= scale
    return value if form.is_polynomial else value / form_ball(form.denominator, point)


def exponential_ball(
    matrix: Mapping[tuple[int, int], Form], row: list[Form], column: list[Form], point: Point
) -> Any:
    """An enclosure of row · exp(matrix) · column."""
    size = len(row)
    dense = flint.arb_mat(size, size)
    for place, entry in matrix.items():
        dense[place] = form_ball(entry, point)
    if not all(entry.is_finite() for entry in dense.entries()):
        return flint.arb("nan")
    left = flint.arb_mat(1, size, [form_ball(entry, point) for entry in row])
    right = flint.arb_mat(size, 1, [form_ball(entry, point) for entry in column])
    return (left * dense.exp() * right)[0, 0]


@exclusive
def to_digits(
    enclose: Callable[[], Any], digits: int, vanishes: Callable[[], bool] = lambda: False
) -> mpmath.mpf:
    """Raise the precision until the enclosure fixes `digits` digits.

    No precision can confirm a zero, so `vanishes` is asked when the enclosure holds one.
    """
    require("precision", digits, "The number of digits")
    wanted = math.ceil(digits * math.log2(10)) + 10
    most = wanted + 4 * current_limits().precision
    bits, saved = wanted + 64, flint.ctx.prec
    try:
        for attempt in range(64):
            flint.ctx.prec = bits
            value = enclose()
            if value.is_finite() and (value.is_zero() or value.rel_accuracy_bits() >= wanted):
                mantissa, exponent = value.mid().man_exp()
                return mpmath.mpf((int(mantissa), int(exponent)), prec=wanted)
            if attempt == 0 and value.is_finite() and value.contains(0) and vanishes():
                return mpmath.mpf(0)
            if not value.is_finite() and bits > wanted + 4000:
                raise InputError(
                    "The result is not a real number at these values: it divides by zero, takes "
                    "the root or logarithm of a negative number, or is too large to hold."
                )
            if bits >= most:
                break
            bits = min(2 * bits, most)
        if not abs(value) < flint.arb(2) ** -(most // 2):
            require("precision", most, "The working precision that cancellation calls for")
    finally:
        flint.ctx.prec = saved
    warn_caller(f"The result is zero or smaller than 1e-{int(most * 0.15)}; it is given as 0.")
    return mpmath.mpf(0)


@exclusive
def is_hidden_zero(form: Form) -> bool:
    """Whether a form is zero by an identity that the kernel ignores, such as sin² + cos² = 1."""
    if all(generator.is_symbol for generator in form.generators):
        return False
    symbols = sorted(form.symbols, key=str)
    saved, flint.ctx.prec = flint.ctx.prec, 300
    try:
        # Points on both sides of 1 and of 0, in case a root or a logarithm is undefined at some.
        for scale in (sympy.Rational(1, 7), sympy.Rational(13, 7), sympy.Rational(-1, 7)):
            point = {s: scale * (1 + sympy.Rational(1, 3 + i) ** 2) for i, s in enumerate(symbols)}
            value = form_ball(form.numerator, point)
            if value.is_finite():
                return bool(value.contains(0))
    finally:
        flint.ctx.prec = saved
    return False
