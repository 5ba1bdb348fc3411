"""A series in Python."""

from typing import Any

from itotaylor.export.plans.series import SeriesPlan
from itotaylor.export.python.module import Module
from itotaylor.export.render import integer_rows
from itotaylor.runtime.long_series import _long_series


def series_context(
    plan: SeriesPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    listing = module.listing(plan.program, plan.outputs, arguments)
    if plan.table is None:
        return {"body": "step.py.j2", "listing": listing}
    lowest, powers = plan.table.rows()
    table = "\n".join(map(repr, plan.table.coefficients)), integer_rows(powers, "", " ", "\n")
    call = f"{module.use(_long_series)}({table!r}, {lowest}, {', '.join(listing.outputs)})"
    return {"body": "step.py.j2", "listing": listing._replace(outputs=[call])}
