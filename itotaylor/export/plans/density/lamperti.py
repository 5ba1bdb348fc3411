"""Aït-Sahalia's form as a program.

Where its coefficients divide by h, they are 0/0 at x_next = x and cancel near it. There they come
from their Taylor series in h, which a first tape sums.
"""

import contextlib
import math
from collections.abc import Sequence
from fractions import Fraction

import sympy

from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import Monomial
from itotaylor.derive.density.gaussian import leading_gaussian
from itotaylor.derive.density.lamperti import LampertiDensity, lamperti_density
from itotaylor.derive.density.transform import noise_factor
from itotaylor.errors import LimitError, NoClosedFormError
from itotaylor.export.guards import guarded
from itotaylor.export.monomials import monomials
from itotaylor.export.plans.density.nodes import (
    NodePolynomials,
    normal_law,
    total,
    truncation_error,
)
from itotaylor.export.program import Node, horner, nested
from itotaylor.export.tape import record
from itotaylor.export.taylor import Jet, Taylor
from itotaylor.runtime.tape import Tape

# The degree of the series in h. It then serves for steps up to a fifth of its radius.
_DEGREE = 20
# Its remainder is judged by this many of its last terms, since some may vanish by symmetry.
_TAIL = 4
# What a sum that is not positive adds to the error, which makes the function fall back.
_FAILED = 2**40


class _Builder:
    def __init__(self, density: LampertiDensity) -> None:
        self.density, self.algebra = density, NodePolynomials(density, 0)
        self.program = program = self.algebra.program
        # The next order gives the error. Without it, the last one has to.
        self.longer = density
        with contextlib.suppress(NoClosedFormError, LimitError):
            longer = lamperti_density(density.sde, density.order + 1, None)
            self.longer = longer if longer.condition == density.condition else density
        pieces = {s: [self.algebra.constant(f)] for s, f in self.longer.values().items()}
        self.value = Taylor(program, given=pieces).value
        self.peak = self.value(-sympy.log(density.normaliser()) / 2)
        self.distance = program.divide(self.value(self.longer.step), self.root_of_lag)
        square = program.multiply(self.distance, self.distance)
        depth = program.multiply(program.constant(Fraction(-1, 2)), square)
        self.leading = total(program, [depth, self.value(self.longer.exponent), self.peak])

    @property
    def root_of_lag(self) -> Node:
        return self.algebra.value(sympy.sqrt(self.density.sde.lag))

    def normal(self) -> Tape:
        density, program, sde = self.density, self.program, self.density.sde
        law = normal_law(density, leading_gaussian(sde), self.algebra)
        moved = {sde.states[0]: density.next_states[0]}
        inside = sympy.And(
            *(sympy.Gt(f.xreplace(moved) / f, 0, evaluate=False) for f in density.barriers)
        )
        peak = program.add(self.peak, program.multiply(program.constant(0), self.leading))
        return record(
            program,
            [
                guarded(program, law.logarithm, density.condition, self.value),
                law.square,
                guarded(program, peak, inside, self.value),
            ],
        )

    def _tape(self, terms: Sequence[Node], remainder: Node) -> Tape:
        """From the terms c_j τ^j/j!, of which those past the order serve only for the error."""
        program, order = self.program, self.density.order
        series = total(program, [*terms[:order][::-1], program.constant(1)])
        size = program.call("abs", series)
        sizes = [program.call("abs", term) for term in terms]
        negative = program.add(program.constant(1), program.negate(program.call("sign", series)))
        negative = program.multiply(negative, negative)  # whose rounding bound is next to nothing
        error = program.divide(truncation_error(program, sizes, 1), size)
        return record(
            program,
            [
                program.add(self.leading, program.call("log", size)),
                program.add(error, program.multiply(program.constant(_FAILED), negative)),
                program.divide(remainder, size),
            ],
        )

    def closed(self) -> Tape:
        sde, terms = self.density.sde, []
        for j, c in enumerate(self.longer.coefficients, 1):
            bases, table = monomials(c * Form.of(sde.lag) ** j / math.factorial(j), sde)
            terms.append(horner(self.program, table, list(map(self.value, bases))))
        return self._tape(terms, self.program.constant(0))

    def _slope(self, series: Jet) -> Jet:
        return [self.algebra.sum([(n, part, self.algebra.one)]) for n, part in enumerate(series)][
            1:
        ]

    def _potential(self, degree: int) -> Jet:
        """τ λ in powers of z = h/√τ, along the path that solves dx/dz = σ √τ."""
        sde, algebra, one = self.density.sde, self.algebra, [self.algebra.one]
        (x,), speed = sde.states, noise_factor(sde) * sympy.sqrt(sde.lag)
        path = [algebra.constant(x)]
        for n in range(degree + 3):
            parts = Taylor(self.program, (), n, given={x: path}).expand(speed)
            path = [*path, algebra.sum((Fraction(1, n + 1), p, one[0]) for p in parts[n : n + 1])]
        pace, bend = sympy.Dummy(), sympy.Dummy()
        given = {x: path, pace: self._slope(path), bend: self._slope(self._slope(path))}
        taylor = Taylor(self.program, (), degree + 1, given=given)
        drift = taylor.expand((sde.lag * sde.drift[0] - bend / 2) / pace)
        half = Fraction(-1, 2)
        return algebra.series([(half, drift, drift), (half, self._slope(drift), one)], degree)

    def near(self) -> Tape:
        """By his recursion, j c_j + z c_j′ = j (λ c_(j-1) + c_(j-1)″/2), term by term."""
        program, algebra, count = self.program, self.algebra, self.density.order + 1
        one, degree = [algebra.one], _DEGREE + 2 * (count - 1)
        potential, series, terms, tails = self._potential(degree), one, [], []
        for j in range(1, count + 1):
            curvature = self._slope(self._slope(series))
            source = algebra.series(
                [(1, potential, series), (Fraction(1, 2), curvature, one)], degree
            )
            series = [algebra.sum([(Fraction(1, j + n), p, one[0])]) for n, p in enumerate(source)]
            table: dict[Monomial, Node] = {
                (n,): part[()] for n, part in enumerate(series[: _DEGREE + 1]) if part
            }
            terms.append(nested(program, table, [self.distance]) if table else program.constant(0))
            tails += [
                program.multiply(c, program.power(self.distance, n))
                for (n,), c in table.items()
                if n > _DEGREE - _TAIL and j < count
            ]
            degree -= 2
        return self._tape(terms, total(program, (program.call("abs", tail) for tail in tails)))


def lamperti_tapes(density: LampertiDensity) -> list[Tape]:
    """The tape of the normal law, and those of the expansion."""
    builder = _Builder(density)
    near = [builder.near()] if builder.longer.step.is_Symbol else []
    return [builder.normal(), *near, builder.closed()]
