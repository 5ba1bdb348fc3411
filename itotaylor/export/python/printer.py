"""Printing evaluation plans as a Python module."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from itotaylor.errors import ExportError
from itotaylor.export.plans import make_plans
from itotaylor.export.plans.base import Plan, descriptions
from itotaylor.export.plans.closed_form import ClosedFormPlan
from itotaylor.export.plans.density import DensityPlan
from itotaylor.export.plans.formula import SpectrumPlan, VaryingPlan
from itotaylor.export.plans.numeric import NumericPlan
from itotaylor.export.plans.scheme import SchemePlan
from itotaylor.export.plans.series import SeriesPlan
from itotaylor.export.python.bundle import bundle
from itotaylor.export.python.closed_form import closed_form_context
from itotaylor.export.python.density import density_context
from itotaylor.export.python.literals import literal
from itotaylor.export.python.module import Module, documented
from itotaylor.export.python.numeric import numeric_context
from itotaylor.export.python.scheme import scheme_context
from itotaylor.export.python.series import series_context, spectrum_context, varying_context
from itotaylor.export.python.signatures import export_order, signatures
from itotaylor.export.render import Folder, model_lines, render
from itotaylor.locking import exclusive
from itotaylor.runtime.arrays import as_floats, shaped

# What the signatures of the functions need.
_IMPORTS = [("", "numpy as np"), ("numpy.typing", "ArrayLike"), ("numpy.typing", "NDArray")]
# The template defines these. A warning of a class of its own could not pass between processes.
_GIVEN = [("itotaylor.runtime.arrays", "Array"), ("itotaylor.errors", "ItoTaylorWarning")]


@singledispatch
def _context(plan: Plan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    """What the templates need for this kind of plan.

    `body` names the template of the function's statements. `data`, if given, names one for the
    end of the module, and `companions` one for what follows the function.
    """
    raise ExportError(f"The function {plan.name} cannot be written in Python.")


_context.register(SeriesPlan, series_context)
_context.register(SpectrumPlan, spectrum_context)
_context.register(VaryingPlan, varying_context)
_context.register(ClosedFormPlan, closed_form_context)
_context.register(NumericPlan, numeric_context)
_context.register(DensityPlan, density_context)
_context.register(SchemePlan, scheme_context)


def _functions(
    plans: Sequence[Plan], summaries: Sequence[list[str]]
) -> tuple[Module, list[dict[str, Any]]]:
    module, heads = signatures(plans, summaries)
    shared: dict[str, Any] = {
        "returns": "Array",
        "floats": module.use(as_floats),
        "shaped": module.use(shaped),
        "data": None,
        "companions": None,
        "imports": [],
    }
    return module, [
        head | shared | _context(plan, module, head["name"], head["arguments"])
        for plan, head in zip(plans, heads, strict=True)
    ]


@exclusive
def to_python(*results: Any, templates: Folder = None) -> str:
    """A typed module that needs only NumPy, with one function for each result.

    A function is named like `d3_series` or `d3_exact`. It takes the states, then the lag, then
    every parameter by keyword, and broadcasts. An expansion gives `step`. A series without a
    closed form also gets `d3_numeric` and `d3_numeric_with_error`, for the true value. A density
    gives `log_density` and `log_density_with_error`, which take the next states before the lag.
    """
    plans = make_plans(results)
    models, summaries = descriptions(plans)
    module, functions = _functions(plans, summaries)
    constants = {name: literal(record, module.use) for name, record in module.constants.items()}
    wanted = [(item.__module__, name) for name, item in module.runtime.items()]
    wanted += [reference for function in functions for reference in function["imports"]]
    return render(
        "python/module.py.j2",
        templates,
        models=[[documented(line) for line in model_lines(sde)] for sde in models],
        functions=functions,
        public=sorted((name for f in functions for name in f["public"]), key=export_order),
        aliases=module.aliases,
        constants=constants,
        runtime=bundle([*_IMPORTS, *wanted], given=_GIVEN),
    )


def compiled(plan: Plan, suffix: str = "") -> Callable[..., Any]:
    """The exported function itself, or its twin with this suffix. It takes all by position.

    Every name and remark of the user's is left out of the text that is run.
    """
    names = [f"a{i}" for i in range(len(plan.arguments))]
    plan = dataclasses.replace(plan, positional=names, keywords=[])
    module, functions = _functions([plan], [["Anonymous."]])
    namespace = {"__name__": __name__, "np": np, "ArrayLike": ArrayLike, "Array": Any, "Any": Any}
    namespace |= module.runtime | module.constants
    exec(render("python/functions.py.j2", None, functions=functions), namespace)
    function: Callable[..., Any] = namespace[plan.name + suffix]  # type: ignore[assignment]
    return function
