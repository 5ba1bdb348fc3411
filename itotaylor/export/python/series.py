"""A series in Python."""

from typing import Any

from itotaylor.export.plans.series import SeriesPlan
from itotaylor.export.python.module import Module
from itotaylor.runtime.series import truncated_sum


def series_context(
    plan: SeriesPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    data = module.constant(f"_{name.upper()}", plan.series)
    return {"body": "call.py.j2", "call": module.use(truncated_sum), "leading": [data]}
