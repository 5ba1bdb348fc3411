"""A closed form in Python."""

from typing import Any

from itotaylor.export.plans.closed_form import ClosedFormPlan
from itotaylor.export.python.module import Module
from itotaylor.runtime.closed_form import _closed_form, _ClosedForm, _System


def closed_form_context(
    plan: ClosedFormPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    module.use(_ClosedForm)
    module.use(_System)
    return {
        "body": "closed_form.py.j2",
        "data": "closed_form_data.py.j2",
        "listing": module.listing(plan.program, plan.outputs, arguments),
        "exponential": plan.exponential,
        "helper": module.use(_closed_form),
        "constant": f"_{name.upper()}",
        "reference": module.visible(f"_{name.upper()}"),
    }
