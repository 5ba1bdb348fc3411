"""A value at a finite lag in Python, and a second function that also gives its error."""

from typing import Any

from itotaylor.export.plans.numeric import NumericPlan
from itotaylor.export.python.module import Module
from itotaylor.runtime.finite_lag import finite_lag_estimate, finite_lag_value


def with_twin(name: str, leading: list[str], call: str, twin: str, summary: str) -> dict[str, Any]:
    """A function that is one call of the runtime, and its twin that also gives the error."""
    second = f"{name}_with_error"
    return {
        "body": "call.py.j2",
        "call": call,
        "leading": leading,
        "companions": "twin.py.j2",
        "twin": {
            "name": second,
            "summary": [summary],
            "returns": "tuple[Array, Array]",
            "call": twin,
        },
        "public": [name, second],
    }


def numeric_context(
    plan: NumericPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    leading = [module.constant(f"_{name.upper()}", plan.methods), str(plan.target)]
    twin = module.use(finite_lag_estimate)
    summary = f"The value of `{name}`, and an estimate of its absolute error."
    return with_twin(name, leading, module.use(finite_lag_value), twin, summary)
