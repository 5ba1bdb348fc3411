"""A value at a finite lag in Python, and a second function that also gives its error."""

from typing import Any

from itotaylor.export.plans.numeric import NumericPlan
from itotaylor.export.python.module import Module
from itotaylor.runtime.finite_lag import finite_lag_estimate, finite_lag_value


def numeric_context(
    plan: NumericPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    data = module.constant(f"_{name.upper()}", plan.methods)
    twin = {
        "name": f"{name}_with_error",
        "summary": [f"The value of `{name}`, and an estimate of its absolute error."],
        "returns": "tuple[Array, Array]",
        "call": module.use(finite_lag_estimate),
    }
    return {
        "body": "call.py.j2",
        "call": module.use(finite_lag_value),
        "leading": [data, str(plan.target)],
        "companions": "twin.py.j2",
        "twin": twin,
        "public": [name, twin["name"]],
    }
