"""Evaluation plans: what a generated function does, in a form that every target can print.

Each kind of plan is a type of its own. A new kind registers its result with `make_plan`, and a
target registers a printer for each kind that it supports.
"""

from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.result import Printable, Result
from itotaylor.derive.series import Series
from itotaylor.errors import ExportError
from itotaylor.export.plans.base import Plan
from itotaylor.export.plans.closed_form import closed_form_plan
from itotaylor.export.plans.numeric import numeric_plans
from itotaylor.export.plans.scheme import scheme_plan
from itotaylor.export.plans.series import series_plan
from itotaylor.export.render import gather


@singledispatch
def make_plan(item: Printable) -> Plan:
    """The plan of the function that evaluates a result."""
    raise ExportError(f"A {type(item).__name__} cannot be written as code.")


make_plan.register(Series, series_plan)
make_plan.register(ClosedForm, closed_form_plan)
make_plan.register(Expansion, scheme_plan)


def make_plans(results: Iterable[Any]) -> list[Plan]:
    """The plan of each result, and then those of the values that have no closed form."""
    items = gather(results)
    return [*map(make_plan, items), *numeric_plans([r for r in items if isinstance(r, Result)])]
