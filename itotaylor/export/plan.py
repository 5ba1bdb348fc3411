"""The evaluation plan of a result. Every target language prints the same plan."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import lcm
from typing import NamedTuple

import sympy

from itotaylor.algebra.form import Form, common_denominator
from itotaylor.algebra.indices import MultiIndex
from itotaylor.algebra.ring import Generator
from itotaylor.derive.closed_form import ClosedForm, factored
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.result import Printable, Result
from itotaylor.derive.routes import unexpanded
from itotaylor.derive.sampling import Sampler, sampler
from itotaylor.derive.series import Series
from itotaylor.derive.system import LinearSystem, blocks, linear_system
from itotaylor.export.monomials import Monomials, monomials
from itotaylor.export.program import Node, Program, horner, to_double
from itotaylor.model.sde import SDE
from itotaylor.notation.printers import printable

# Compilers labour over longer straight-line code, so a longer series becomes a table.
_LONGEST_PROGRAM = 5000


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


@dataclass(frozen=True)
class Plan:
    """One function: its arguments, a program, and what is done with the program's outputs.

    With a `table`, the outputs are its bases. With an `exponential` they are the step, the
    factor, the scale and the atoms. Otherwise they are the result.
    """

    source: Printable
    name: str
    summary: str
    positional: list[str]
    keywords: list[str]
    program: Program
    outputs: list[Node]
    table: Monomials | None = None
    exponential: Exponential | None = None
    integrals: tuple[MultiIndex, ...] = ()  # they follow the lag among the arguments
    sampler: Sampler | None = None


def make_plan(item: Printable) -> Plan:
    if isinstance(item, Expansion):
        return _scheme(item)
    assert isinstance(item, Result)
    keywords = item.keywords()
    positional = [*item.sde.states, item.sde.lag]
    program = Program([*positional, *keywords.values()])
    names = [symbol.name for symbol in positional], list(keywords)
    stem, meaning = item.quantity.name, item.quantity.definition(item.sde)
    if isinstance(item, ClosedForm):
        outputs, exponential = _exponential(item, program)
        summary = f"{meaning}, in closed form."
        return Plan(item, f"{stem}_exact", summary, *names, program, outputs, None, exponential)
    assert isinstance(item, Series)
    table = monomials(item.coefficients, item.sde)
    if len(table.coefficients) <= _LONGEST_PROGRAM and (whole := unexpanded(item)) is not item:
        table = monomials(whole.coefficients, item.sde)
    summary = f"{meaning}, as a series through order {item.order}."
    if len(table.coefficients) > _LONGEST_PROGRAM or table.doublings.any():
        bases = [program.expression(base) for base in table.bases]
        return Plan(item, f"{stem}_series", summary, *names, program, bases, table)
    return Plan(item, f"{stem}_series", summary, *names, program, [_nested(program, table)])


def summaries(plans: Sequence[Plan]) -> tuple[list[SDE], list[list[str]]]:
    """The distinct models, and the lines that describe each plan, for a target to escape."""
    models = list(dict.fromkeys(plan.source.sde for plan in plans))
    texts = (
        plan.summary + f" Model {models.index(plan.source.sde) + 1}." * (len(models) > 1)
        for plan in plans
    )
    return models, [textwrap.wrap(printable(text), 88) for text in texts]


def _nested(program: Program, table: Monomials) -> Node:
    rows = zip(table.powers.tolist(), table.coefficients, table.doublings.tolist(), strict=True)
    terms: dict[tuple[int, ...], float] = {}
    for powers, c, doublings in rows:
        value = to_double(Fraction(c) * Fraction(2) ** doublings) if doublings else c
        terms[tuple(powers)] = terms.get(tuple(powers), 0.0) + value
    return horner(program, terms, [program.expression(base) for base in table.bases])


def step_outputs(
    expansion: Expansion, program: Program, integrals: dict[MultiIndex, sympy.Expr]
) -> list[Node]:
    """Σ c_α I_α for each component, adding the smallest terms first."""
    outputs = []
    for i in range(len(expansion.terms[0][1])):
        total = None
        for index, column in reversed(expansion.terms):
            if column[i]:
                coefficient = _nested(program, monomials([column[i]], expansion.sde))
                term = program.multiply(coefficient, program.expression(integrals[index]))
                total = term if total is None else program.add(total, term)
        outputs.append(program.constant(0) if total is None else total)
    return outputs


def _scheme(expansion: Expansion) -> Plan:
    sde, keywords, draws = expansion.sde, expansion.keywords(), sampler(expansion)
    letter = "J" if expansion.stratonovich else "I"
    random = {
        index: sympy.Dummy("_".join([letter, *map(str, index)]))
        for index, column in expansion.terms
        if any(index) and any(column)
    }
    positional = [*sde.states, sde.lag, *random.values()]
    program = Program([*positional, *keywords.values()])
    outputs = step_outputs(expansion, program, draws.formulas | random)
    names = [symbol.name for symbol in positional], list(keywords)
    summary = f"One step of the {expansion.title}."
    return Plan(
        expansion, "step", summary, *names, program, outputs, None, None, tuple(random), draws
    )


def _cleared(forms: Sequence[Form]) -> Form:
    """What turns all the forms into polynomials with whole coefficients."""
    below = common_denominator(forms)
    return below * lcm(*((form * below).terms().scale for form in forms))


def _exact_doubles(number: int) -> Iterator[float]:
    """Doubles that add up to the number exactly."""
    while number:
        yield (part := to_double(Fraction(number)))
        number -= int(part)


def _exponential(result: ClosedForm, program: Program) -> tuple[list[Node], Exponential]:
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
    return outputs, Exponential(
        local, numbered(systems[0]), origin, numbered(systems[1]), bool(result.shift)
    )
