"""A log transition density in Python, and a second function that also gives its error."""

from typing import Any

from itotaylor.export.plans.density import DensityPlan
from itotaylor.export.python.module import Module
from itotaylor.export.python.numeric import with_twin
from itotaylor.runtime.density import log_density_estimate, log_density_value

TWIN = "`{}` and an estimate of its absolute error, which is infinite where it falls back."


def density_context(
    plan: DensityPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    data = module.constant(f"_{name.upper()}", plan.density)
    calls = module.use(log_density_value), module.use(log_density_estimate)
    return with_twin(name, [data], *calls, TWIN.format(name))
