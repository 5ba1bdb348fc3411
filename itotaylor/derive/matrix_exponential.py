"""SymPy expressions in a matrix that stay as they are until numbers are put in."""

from typing import Any

import mpmath
import sympy

from itotaylor.algebra.balls import exponential_ball, to_digits
from itotaylor.algebra.convert import to_form


class MatrixExponential(sympy.Expr):  # type: ignore[misc]
    """rowᵀ exp(matrix) column. `subs` and `evalf` work on it; `doit` asks SymPy for a formula."""

    is_commutative = True

    @property
    def is_number(self) -> bool:
        return not self.free_symbols

    def doit(self, **hints: Any) -> sympy.Expr:
        row, matrix, column = self.args
        return (row.T * matrix.exp() * column)[0, 0]

    def _eval_evalf(self, prec: int) -> sympy.Expr | None:
        if self.free_symbols:
            return None
        exact = {f: sympy.Rational(f) for f in self.atoms(sympy.Float)}
        row, matrix, column = (side.xreplace(exact) for side in self.args)
        entries = {place: to_form(entry) for place, entry in matrix.todok().items()}
        left, right = list(map(to_form, row)), list(map(to_form, column))
        digits = mpmath.libmp.prec_to_dps(prec) + 2
        value = to_digits(lambda: exponential_ball(entries, left, right, {}), digits)
        return sympy.Float(value, precision=prec)

    def _latex(self, printer: Any) -> str:
        row, matrix, column = self.args
        left, middle, right = (printer._print(side) for side in (row.T, matrix, column))
        return rf"{left} \exp{middle} {right}"


class MatrixPower(sympy.Expr):  # type: ignore[misc]
    """rowᵀ matrix^n column. It is multiplied out as soon as n is a number."""

    is_commutative = True

    def __new__(cls, row: Any, matrix: Any, column: Any, n: sympy.Expr) -> Any:
        if not (n.is_Integer and n >= 0):
            return super().__new__(cls, row, matrix, column, n)
        for _ in range(n):
            column = (matrix * column).expand()
        return (row.T * column)[0, 0].expand()

    def _latex(self, printer: Any) -> str:
        row, *others = self.args
        left, middle, right, n = (printer._print(part) for part in (row.T, *others))
        return f"{left} {middle}^{{{n}}} {right}"
