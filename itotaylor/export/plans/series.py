"""The plan of a truncated series."""

from dataclasses import dataclass

from itotaylor.derive.routes import unexpanded
from itotaylor.derive.series import Series
from itotaylor.export.monomials import Monomials, monomials, nested
from itotaylor.export.plans.base import Plan, signature
from itotaylor.export.program import Node, Program

# Compilers labour over longer straight-line code, so a longer series becomes a table.
_LONGEST_PROGRAM = 5000


@dataclass(frozen=True)
class SeriesPlan(Plan):
    """With a `table`, the outputs are its bases. Otherwise they are the sum."""

    program: Program
    outputs: list[Node]
    table: Monomials | None


def series_plan(series: Series) -> SeriesPlan:
    program, positional, keywords = signature(series)
    table = monomials(series.coefficients, series.sde)
    if len(table.coefficients) <= _LONGEST_PROGRAM and (whole := unexpanded(series)) is not series:
        table = monomials(whole.coefficients, series.sde)
    summary = f"{series.quantity.definition(series.sde)}, as a series through order {series.order}."
    head = series, f"{series.quantity.name}_series", summary, positional, keywords
    if len(table.coefficients) > _LONGEST_PROGRAM or table.doublings.any():
        return SeriesPlan(*head, program, [program.expression(b) for b in table.bases], table)
    return SeriesPlan(*head, program, [nested(program, table)], None)
