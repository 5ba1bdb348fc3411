"""Evaluation plans: what a generated function does, in a form that every target can print.

Each kind of plan is a type of its own. A new kind registers its result with `make_plan`, and a
target registers a printer for each kind that it supports.
"""

from functools import singledispatch

from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.result import Printable
from itotaylor.derive.series import Series
from itotaylor.errors import ExportError
from itotaylor.export.plans.base import Plan
from itotaylor.export.plans.closed_form import closed_form_plan
from itotaylor.export.plans.scheme import scheme_plan
from itotaylor.export.plans.series import series_plan


@singledispatch
def make_plan(item: Printable) -> Plan:
    """The plan of the function that evaluates a result."""
    raise ExportError(f"A {type(item).__name__} cannot be written as code.")


make_plan.register(Series, series_plan)
make_plan.register(ClosedForm, closed_form_plan)
make_plan.register(Expansion, scheme_plan)
