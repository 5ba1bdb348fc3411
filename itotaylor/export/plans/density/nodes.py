"""What the programs of both routes share: sums of products, the normal law, and the error."""

import functools
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy.core.function import AppliedUndef

from itotaylor.derive.density.base import Density
from itotaylor.derive.density.gaussian import Gaussian
from itotaylor.derive.density.graded import Polynomials, Rational
from itotaylor.export.exact import ExactProgram
from itotaylor.export.plans.base import inputs_of
from itotaylor.export.program import Node, Program
from itotaylor.export.taylor import Jet, Taylor
from itotaylor.limits import require

# A node takes about as much time and memory as this many terms of a form.
_TERMS_PER_NODE = 10
# The estimate of the error is this many times the terms that are left out.
_SAFETY = 2


def total(program: Program, nodes: Iterable[Node]) -> Node:
    listed = list(nodes)
    return functools.reduce(program.add, listed) if listed else program.constant(0)


def unspecified(formulas: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    """The unspecified functions in the formulas, and their derivatives."""
    found = {f for formula in formulas for f in formula.atoms(AppliedUndef, sympy.Derivative)}
    return sorted(found, key=sympy.default_sort_key)


class NodePolynomials(Polynomials[Node]):
    """Polynomials whose coefficients are nodes of a new `program` on a density's arguments."""

    def __init__(self, density: Density, size: int) -> None:
        self.program = ExactProgram(inputs_of(density))
        super().__init__(size, functools.cache(self._value), self._combined)

    def _value(self, expr: sympy.Expr) -> Node:
        # A derivative that the formula does not need is no argument, and counts as 0.
        absent: dict[sympy.Expr, Jet] = {
            f: [{}] for f in unspecified([expr]) if f not in self.program.inputs
        }
        return Taylor(self.program, given=absent).value(expr)

    def _combined(self, terms: list[tuple[Rational, Node, Node]]) -> Node:
        program = self.program
        require("terms", _TERMS_PER_NODE * len(program), "The length of the code, counted in terms")
        products: dict[Rational, list[Node]] = {}
        for weight, a, b in terms:
            products.setdefault(weight, []).append(program.multiply(min(a, b), max(a, b)))
        return total(
            program,
            (program.multiply(program.constant(w), total(program, p)) for w, p in products.items()),
        )


class NormalLaw(NamedTuple):
    """The residuals, their squared length in standard deviations, and two logarithms."""

    residuals: list[Node]
    square: Node
    peak: Node
    logarithm: Node


def normal_law(density: Density, law: Gaussian, algebra: NodePolynomials) -> NormalLaw:
    program, sde, n = algebra.program, density.sde, density.sde.dimension
    steps, earlier = (
        sympy.symbols(f"step:{n}", cls=sympy.Dummy),
        sympy.symbols(f"y:{n}", cls=sympy.Dummy),
    )
    # The increment is taken first, since it is exact where the states are far from 0.
    known = {
        step: algebra.value(new - old)
        for step, old, new in zip(steps, sde.states, density.next_states, strict=True)
    }
    for i, symbol in enumerate(earlier):
        parts = []
        for term in law.residual(i, steps, earlier, sde.lag):
            factor, rest = term.as_independent(*steps, *earlier, as_Add=False)
            parts.append(
                program.multiply(algebra.value(factor), known.get(rest, program.constant(1)))
            )
        known[symbol] = total(program, parts)
    residuals, spreads = [known[y] for y in earlier], list(map(algebra.value, law.spreads(sde.lag)))
    squares = [
        program.multiply(program.divide(y, v), y) for y, v in zip(residuals, spreads, strict=True)
    ]
    logs = (program.call("log", algebra.value(2 * sympy.pi * v)) for v in law.spreads(sde.lag))
    square, peak = (
        total(program, squares),
        program.multiply(program.constant(Fraction(-1, 2)), total(program, logs)),
    )
    half = program.multiply(program.constant(Fraction(-1, 2)), square)
    return NormalLaw(residuals, square, peak, program.add(peak, half))


def truncation_error(program: Program, sizes: Sequence[Node], omitted: int) -> Node:
    """From the sizes of the orders 1, 2, ... of a series, of which the last few are left out.

    Those may be small by chance, so the next order is added too, as a geometric series through each
    of the later terms would have it.
    """
    following = len(sizes) + 1
    extrapolated = (
        program.call("pow", sizes[n - 1], program.constant(Fraction(following, n)))
        for n in range(max((len(sizes) - omitted) // 2, 1), following)
    )
    parts = [*sizes[len(sizes) - omitted :], *extrapolated]
    return program.multiply(program.constant(_SAFETY), total(program, parts))
