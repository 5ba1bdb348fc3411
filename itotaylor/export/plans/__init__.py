"""Evaluation plans: what a generated function does, in a form that every target can print.

Each kind of plan is a type of its own. A new kind registers its result with `make_plan`, and a
target registers a printer for each kind that it supports.
"""

from collections.abc import Iterable
from functools import singledispatch
from typing import Any

from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.density.base import Density
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.power_spectrum import PowerSpectrum
from itotaylor.derive.result import Printable, Result
from itotaylor.derive.series import Series
from itotaylor.derive.time_varying_form import TimeVaryingForm
from itotaylor.errors import ExportError, listed, warn_caller
from itotaylor.export.plans.base import Plan
from itotaylor.export.plans.closed_form import closed_form_plan
from itotaylor.export.plans.density import density_plan
from itotaylor.export.plans.formula import spectrum_plans, varying_plan, why_unwritable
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
make_plan.register(Density, density_plan)
make_plan.register(Expansion, scheme_plan)


def own_plans(results: Iterable[Any], formulas_only: bool = False) -> list[Plan]:
    """The plans of the results themselves. What cannot be written is left out with a warning.

    With `formulas_only` that includes the closed forms in which an integral is left standing.
    """
    plans: list[Plan] = []
    refusals: dict[str, list[str]] = {}
    for item in gather(results):
        if isinstance(item, PowerSpectrum):
            plans += spectrum_plans(item)
        elif not isinstance(item, TimeVaryingForm):
            plans.append(make_plan(item))
        elif reason := why_unwritable(item, formulas_only):
            refusals.setdefault(reason, []).append(f"{item.quantity.name}_exact")
        else:
            plans.append(varying_plan(item))
    for reason, names in refusals.items():
        if not plans:
            raise ExportError(f"There is no code for {listed(names)}. {reason}")
        warn_caller(f"The code leaves out {listed(names)}. {reason}")
    return plans


def make_plans(results: Iterable[Any], formulas_only: bool = False) -> list[Plan]:
    """`own_plans`, and then the plans of the values that have no closed form."""
    items = gather(results)
    numeric = numeric_plans([item for item in items if isinstance(item, Result)])
    return [*own_plans(items, formulas_only), *numeric]
