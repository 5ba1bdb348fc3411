"""Taylor polynomials of formulas as they were typed, with nodes of a program as coefficients.

The recurrences are those of Griewank and Walther, Evaluating Derivatives, chapter 13, applied to
the homogeneous parts. Every function is reduced to exp, log, sqrt, sin, cos, atan and powers.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from operator import add

import sympy

from itotaylor.algebra.kinks import SWITCHES, by_sign
from itotaylor.algebra.structure import Monomial
from itotaylor.errors import ExportError, ModelError
from itotaylor.export.exact import ExactProgram
from itotaylor.export.program import Node

Part = dict[Monomial, Node]
Jet = list[Part]  # the part of each degree, from 0 on

_U = sympy.Dummy("u")
_E = sympy.exp(_U)
_ASIN = 2 * sympy.atan(_U / (1 + sympy.sqrt((1 - _U) * (1 + _U))))
_IDENTITIES = {
    sympy.tan: sympy.sin(_U) / sympy.cos(_U),
    sympy.cot: sympy.cos(_U) / sympy.sin(_U),
    sympy.sec: 1 / sympy.cos(_U),
    sympy.csc: 1 / sympy.sin(_U),
    sympy.asin: _ASIN,
    sympy.acos: sympy.pi / 2 - _ASIN,
    sympy.sinh: (_E - 1 / _E) / 2,
    sympy.cosh: (_E + 1 / _E) / 2,
    sympy.tanh: 1 - 2 / (_E**2 + 1),
    sympy.coth: 1 + 2 / (_E**2 - 1),
    sympy.sech: 2 / (_E + 1 / _E),
    sympy.csch: 2 / (_E - 1 / _E),
    sympy.asinh: sympy.log(_U + sympy.sqrt(_U**2 + 1)),
    sympy.acosh: sympy.log(_U + sympy.sqrt((_U - 1) * (_U + 1))),
    sympy.atanh: sympy.log((1 + _U) / (1 - _U)) / 2,
}


class TooLongError(Exception):
    """The program has outgrown the length that was allowed."""


class Taylor:
    """Expansions through `degree` in the increments of `variables`, which are among the inputs.

    `given` are the jets of some formulas. Any grading of the parts will do for them.
    """

    def __init__(
        self,
        program: ExactProgram,
        variables: Sequence[sympy.Symbol] = (),
        degree: int = 0,
        longest: float = float("inf"),
        given: Mapping[sympy.Expr, Jet] | None = None,
    ) -> None:
        self.program, self._degree, self._longest = program, degree, longest
        self._origin = (0,) * len(variables)
        self._known = {expr: self.fixed(program.expression(expr)) for expr in program.inputs}
        for variable in set(variables).intersection(program.inputs):
            powers = tuple(int(variable == other) for other in variables)
            self._known[variable].append({powers: program.constant(1)})
        self._known.update(given or {})

    def fixed(self, node: Node) -> Jet:
        """The jet of a constant."""
        return [{self._origin: node}]

    def value(self, expr: sympy.Expr) -> Node:
        """The formula at the point itself."""
        return self._start(self.expand(expr))

    def expand(self, expr: sympy.Expr) -> Jet:
        return self._expand(expr, self._known)

    def _start(self, jet: Jet) -> Node:
        return jet[0].get(self._origin, self.program.constant(0))

    def _expand(self, expr: sympy.Expr, known: dict[sympy.Expr, Jet]) -> Jet:
        if expr not in known:
            known[expr] = self._translated(expr, lambda part: self._expand(part, known))
        return known[expr]

    def _translated(self, expr: sympy.Expr, expand: Callable[[sympy.Expr], Jet]) -> Jet:
        program = self.program
        if expr.is_Rational:
            return self.fixed(program.constant(Fraction(expr.p, expr.q))) if expr else [{}]
        if expr.is_number and expr.evalf(30).is_real is not True:
            raise ExportError(f"The constant {expr} in the result is not a real number.")
        if expr.is_NumberSymbol:
            name, factor = ("atan", 4) if expr == sympy.pi else ("exp", 1)
            node = program.call(name, program.constant(1))
            return self.fixed(program.multiply(program.constant(factor), node))
        if expr.is_Add or expr.is_Mul:
            jets = map(expand, sorted(expr.args, key=sympy.default_sort_key))
            return functools.reduce(self.sum if expr.is_Add else self.product, jets)
        if isinstance(expr, SWITCHES):
            return expand(by_sign(expr))
        u = expand(expr.args[0])
        if expr.is_Pow:
            return self._raised(u, expr.exp, expand)
        if expr.func in _IDENTITIES:
            return self._expand(_IDENTITIES[expr.func], {_U: u})
        return self._function(expr.func.__name__.lower(), u)

    def _raised(self, u: Jet, exponent: sympy.Expr, expand: Callable[[sympy.Expr], Jet]) -> Jet:
        if exponent.is_Integer and exponent > 0:
            half = self._raised(u, exponent // 2, expand) if exponent > 1 else None
            square = self.product(half, half) if half else self.fixed(self.program.constant(1))
            return self.product(square, u) if exponent % 2 else square
        if len(g := expand(exponent)) > 1:
            return self._function("exp", self.product(g, self._function("log", u)))
        program, start = self.program, self._start(u)
        if exponent.is_Integer:
            first = program.power(start, int(exponent))
        elif exponent.is_Rational and exponent.q == 2:
            first = program.power(program.call("sqrt", start), int(exponent.p))
        else:
            first = program.call("pow", start, self._start(g))
        exact = Fraction(exponent.p, exponent.q) if exponent.is_Rational else None
        return self.power(u, self._start(g) if exact is None else exact, first)

    def power(self, u: Jet, exponent: Node | Fraction, first: Node) -> Jet:
        """`first` times (u / u0)^exponent, where u0 is the value of u at the point."""
        program, v = self.program, self.fixed(first)
        inverse = program.power(self._start(u), -1)
        ratio = [{}, *(self._scaled(part, inverse) for part in u[1:])]

        def weight(j: int, d: int) -> Node:
            if isinstance(exponent, Fraction):
                return program.constant((exponent * j - (d - j)) / d)
            multiple = program.multiply(exponent, program.constant(j))
            return program.divide(
                program.add(multiple, program.constant(j - d)), program.constant(d)
            )

        for d in self._degrees(u):
            v.append(self._convolved(ratio, v, d, functools.partial(weight, d=d)))
        return v

    def _function(self, name: str, u: Jet) -> Jet:
        program, start = self.program, self._start(u)
        if name in ("log", "atan"):
            below = u if name == "log" else self._expand(1 + _U**2, {_U: u})
            inverse = self.power(below, Fraction(-1), program.power(self._start(below), -1))
            parts = [self._integrated(u, inverse, d) for d in self._degrees(u)]
            return self.fixed(program.call(name, start)) + parts
        if name in ("sin", "cos"):
            sin, cos = (self.fixed(program.call(f, start)) for f in ("sin", "cos"))
            for d in self._degrees(u):
                sin.append(self._integrated(u, cos, d))
                cos.append(self._scaled(self._integrated(u, sin, d), program.constant(-1)))
            return sin if name == "sin" else cos
        if name != "exp" and self._degrees(u):
            raise ModelError(f"{name} is not smooth, so it has no Taylor series.")
        return self._exponential(u, program.call(name, start))

    def growth(self, u: Jet) -> Jet:
        """exp(u - u0), where u0 is the value of u at the point."""
        return self._exponential(u, self.program.constant(1))

    def _exponential(self, u: Jet, first: Node) -> Jet:
        v = self.fixed(first)
        for d in self._degrees(u):
            v.append(self._integrated(u, v, d))
        return v

    def _degrees(self, u: Jet) -> range:
        """The degrees above 0 that a function of u has."""
        return range(1, self._degree + 1 if len(u) > 1 else 0)

    def _integrated(self, u: Jet, slope: Jet, d: int) -> Part:
        """The part of degree d of the function whose differential is slope × du."""
        return self._convolved(
            [{}, *u[1:]], slope, d, lambda j: self.program.constant(Fraction(j, d))
        )

    def _convolved(
        self, a: Jet, b: Jet, d: int, weight: Callable[[int], Node] | None = None
    ) -> Part:
        """Σ_j weight(j) a[j] b[d - j]."""
        if len(self.program) > self._longest:
            raise TooLongError
        return self._collected(
            (tuple(map(add, first, second)), self.program.multiply(x, y))
            for j in range(max(d - len(b) + 1, 0), min(d + 1, len(a)))
            if a[j] and b[d - j]
            for first, x in (self._scaled(a[j], weight(j)) if weight else a[j]).items()
            for second, y in b[d - j].items()
        )

    def _collected(self, terms: Iterable[tuple[Monomial, Node]]) -> Part:
        part: Part = {}
        for powers, node in terms:
            part[powers] = self.program.add(part[powers], node) if powers in part else node
        return part

    def _scaled(self, part: Part, factor: Node) -> Part:
        if factor == self.program.constant(0):
            return {}
        return {powers: self.program.multiply(factor, node) for powers, node in part.items()}

    def sum(self, a: Jet, b: Jet) -> Jet:
        return [
            self._collected(term for part in a[d : d + 1] + b[d : d + 1] for term in part.items())
            for d in range(max(len(a), len(b)))
        ]

    def product(self, a: Jet, b: Jet) -> Jet:
        top = min(len(a) + len(b) - 2, self._degree)
        return [self._convolved(a, b, d) for d in range(top + 1)]
