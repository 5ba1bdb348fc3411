"""The plan of a closed form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from typing import NamedTuple

from itotaylor.algebra.form import Form, common_denominator
from itotaylor.algebra.ring import Generator
from itotaylor.derive.closed_form import ClosedForm, factored
from itotaylor.derive.system import LinearSystem, blocks, linear_system
from itotaylor.export.plans.base import Plan, signature
from itotaylor.export.program import Node, Program, to_double
from itotaylor.model.sde import SDE


class Entry(NamedTuple):
    """One term, coefficient × Π atoms^powers, of one entry of a matrix. It is exact."""

    row: int
    column: int
    coefficient: float
    powers: tuple[int, ...]


class Exponential(NamedTuple):
    """A closed form as two linear systems with whole coefficients; see docs/accuracy.md.

    In each, row `size` holds the weights and row `size + 1` the start. `blocks` numbers the sets
    of rows that depend on one another.
    """

    local: list[Entry]
    local_blocks: list[int]
    origin: list[Entry]
    origin_blocks: list[int]
    over_lag: bool


class Scaling(NamedTuple):
    """Times `rate` the matrices, and times `weight` the weights, are polynomials in the `atoms`."""

    rate: Form
    weight: Form
    atoms: list[Generator]


@dataclass(frozen=True)
class ClosedFormPlan(Plan):
    """The `outputs` of the program are the step, the factor, the scale and the atoms."""

    source: ClosedForm
    program: Program
    outputs: list[Node]
    exponential: Exponential
    scaling: Scaling


def closed_form_plan(result: ClosedForm) -> ClosedFormPlan:
    program, positional, keywords = signature(result)
    name = f"{result.quantity.name}_exact"
    summary = f"{result.quantity.definition(result.sde)}, in closed form."
    parts = _exponential(result, program)
    return ClosedFormPlan(result, name, summary, positional, keywords, program, *parts)


def _cleared(forms: Sequence[Form]) -> Form:
    """What turns all the forms into polynomials with whole coefficients."""
    below = common_denominator(forms)
    return below * lcm(*((form * below).terms().scale for form in forms))


def _exact_doubles(number: int) -> Iterator[float]:
    """Doubles that add up to the number exactly."""
    while number:
        yield (part := to_double(Fraction(number)))
        number -= int(part)


def _exponential(result: ClosedForm, program: Program) -> tuple[list[Node], Exponential, Scaling]:
    sde: SDE = result.sde
    systems = linear_system(sde, result.quantity, local=True), result.system
    # Dividing the lag, not the matrix, keeps every entry exact.
    rate = _cleared([entry for system in systems for entry in system.matrix.values()])
    weight = _cleared([entry for system in systems for entry in system.weights])

    def entries(system: LinearSystem) -> dict[tuple[int, int], Form]:
        size = len(system.start)
        found = {place: entry * rate for place, entry in sorted(system.matrix.items())}
        found |= {(size, j): entry * weight for j, entry in enumerate(system.weights)}
        return found | {(size + 1, j): entry for j, entry in enumerate(system.start)}

    tables = [entries(system) for system in systems]
    used = {g for table in tables for form in table.values() for g in form.generators}
    states = [Generator(x) for x in sde.states]
    atoms = states + sorted(used - set(states), key=lambda generator: generator.key)

    def rows(table: dict[tuple[int, int], Form]) -> Iterator[Entry]:
        for place, form in table.items():
            generators, exponents, numerators, _ = form.terms()
            for row, numerator in zip(exponents.tolist(), numerators, strict=True):
                powers = dict(zip(generators, row, strict=True))
                for part in _exact_doubles(numerator):
                    yield Entry(*place, part, tuple(powers.get(atom, 0) for atom in atoms))

    def numbered(system: LinearSystem) -> list[int]:
        number = {i: n for n, block in enumerate(blocks(system)) for i in block}
        return [number[i] for i in sorted(number)]

    step = sde.lag / factored(rate)
    scalars = [step, step / sde.lag**result.shift, 1 / factored(weight * result.divisor)]
    outputs = [program.expression(e) for e in (*scalars, *(atom.expr for atom in atoms))]
    local, origin = (list(rows(table)) for table in tables)
    exponential = Exponential(
        local, numbered(systems[0]), origin, numbered(systems[1]), bool(result.shift)
    )
    return outputs, exponential, Scaling(rate, weight, atoms)
