"""The general expansion as a program: its recursion itself, on numbers without dimensions.

The coefficients of the formula would cancel far from 0, and overflow in extreme units.
"""

from collections.abc import Mapping

import sympy

from itotaylor.derive.density.general import GeneralDensity
from itotaylor.derive.density.graded import Graded
from itotaylor.derive.density.recursion import ForwardEquation
from itotaylor.export.plans.density.nodes import (
    NodePolynomials,
    normal_law,
    total,
    truncation_error,
    unspecified,
)
from itotaylor.export.program import Node, nested
from itotaylor.export.tape import record
from itotaylor.export.taylor import Taylor
from itotaylor.runtime.tape import Tape

# The orders in √τ past the last one, from which the error is estimated.
OMITTED = 2


def general_tapes(density: GeneralDensity) -> list[Tape]:
    """The tape of the normal law, and that of the expansion."""
    sde, law = density.sde, density.law
    algebra = NodePolynomials(density, sde.dimension)
    program, residuals = algebra.program, sympy.symbols(f"z:{sde.dimension}", cls=sympy.Dummy)

    def slope(f: sympy.Expr, x: sympy.Symbol) -> sympy.Expr | None:
        return f.diff(x) if f.has(x) else None

    def expand(
        formula: sympy.Expr, increments: Mapping[sympy.Symbol, Graded[Node]], degree: int
    ) -> Graded[Node]:
        moving = [(x, step) for x, step in increments.items() if formula.has(x)]
        given = {x: [algebra.constant(x), *step[1:]] for x, step in moving}
        for f in unspecified([formula]):
            given[f] = algebra.taylor(f, moving, degree, slope, algebra.value)
        return Taylor(program, residuals, degree, given=given).expand(formula)

    # SymPy would split the roots of products, whose factors may be negative.
    units = [sympy.Pow(v, sympy.S.Half, evaluate=False) for v in law.spreads(sde.lag)]
    degree = 2 * density.order + OMITTED
    equation = ForwardEquation(sde, law, algebra, expand, degree, sde.lag, units)
    normal = normal_law(density, law, algebra)
    zero = program.constant(0)
    standard = [
        program.divide(y, algebra.value(u)) for y, u in zip(normal.residuals, units, strict=True)
    ]
    terms = [nested(program, p, standard) if p else zero for p in equation.terms()]
    value = program.add(normal.logarithm, total(program, terms[: degree - OMITTED][::-1]))
    spread = program.add(program.constant(1), normal.square)
    sizes = [program.divide(program.call("abs", term), spread) for term in terms]
    error = program.multiply(spread, truncation_error(program, sizes, OMITTED))
    return [
        record(program, [normal.logarithm, normal.square, normal.peak]),
        record(program, [value, error, zero]),
    ]
