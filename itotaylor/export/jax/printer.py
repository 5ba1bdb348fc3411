"""Printing evaluation plans as a JAX module."""

from functools import singledispatch
from typing import Any

from itotaylor.derive.series import Series
from itotaylor.errors import ExportError
from itotaylor.export.plans import own_plans
from itotaylor.export.plans.base import Plan, descriptions, inputs_of
from itotaylor.export.plans.closed_form import ClosedFormPlan
from itotaylor.export.plans.density import DensityPlan
from itotaylor.export.plans.formula import SpectrumPlan, VaryingPlan
from itotaylor.export.plans.moment_systems import moment_systems
from itotaylor.export.plans.scheme import SchemePlan
from itotaylor.export.plans.series import SeriesPlan, series_recurrence
from itotaylor.export.python.bundle import bundle
from itotaylor.export.python.density import TWIN
from itotaylor.export.python.literals import literal
from itotaylor.export.python.module import Module, documented
from itotaylor.export.python.scheme import scheme_parts
from itotaylor.export.python.signatures import export_order, signatures
from itotaylor.export.render import Folder, model_lines, render
from itotaylor.locking import exclusive
from itotaylor.runtime.recurrence import Recurrence, generator_coupling

# The coefficients are used only if the recurrence is longer than a series of this many terms.
_LONG = 2000
# What the templates of helpers import.
_IMPORTS = {
    "arguments": [("", "warnings"), ("typing", "Any")],
    "balls": [("collections.abc", "Callable"), ("functools", "partial"), ("", "numpy as np")],
    "recurrence": [("", "math")],
    "density": [
        ("itotaylor.runtime.density", name)
        for name in "DENSITY_ACCURACY ERROR_ACCURACY FARTHEST".split()
        + "TOLERATED_ERROR TOLERATED_EXCESS TOLERATED_SHARE".split()
    ],
}


@singledispatch
def _context(plan: Plan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    """What the templates need for this kind of plan.

    `body` names the template of the function's statements, and `helpers` those that it calls.
    """
    raise ExportError(f"The function {plan.name} cannot be written for JAX.")


def _call(module: Module, name: str, method: str, record: Any, *helpers: str) -> dict[str, Any]:
    """A function that is one method of the helpers, applied to a record."""
    return {
        "body": "call",
        "trailing": [],
        "helpers": ["balls", *helpers],
        "pointwise": module.visible("_pointwise"),
        "method": module.visible(method),
        "record": module.constant(f"_{name.upper()}", record),
    }


@_context.register
def _series(plan: SeriesPlan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    series, source = plan.series._replace(coefficients=None), plan.source
    # Multiplied-out coefficients may cancel or overflow, and JAX has no more digits to turn to.
    if not isinstance(series.terms, Recurrence) and isinstance(source, Series):
        inputs = inputs_of(source)
        series = series._replace(terms=series_recurrence(source, inputs, _LONG) or series.terms)
    if not isinstance(series.terms, Recurrence):
        return _call(module, name, "_sum_of_coefficients", series, "coefficients")
    module.use(generator_coupling)
    return _call(module, name, "_sum_by_recurrence", series, "recurrence")


@_context.register
def _spectrum(
    plan: SpectrumPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    call = _call(module, name, "_sum_of_coefficients", plan.series, "coefficients")
    return call | {"trailing": ["0.0"]}


@_context.register
def _varying(plan: VaryingPlan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    return _call(module, name, "_sum_of_coefficients", plan.moment.formula, "coefficients")


@_context.register
def _closed_form(
    plan: ClosedFormPlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    return _call(module, name, "_closed_form", moment_systems(plan.source), "exponential")


@_context.register
def _density(plan: DensityPlan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    call = _call(module, name, "_density_value", plan.density._replace(polynomial=None), "density")
    twin = {
        "name": f"{name}_with_error",
        "summary": [TWIN.format(name)],
        "returns": "tuple[jax.Array, jax.Array]",
        "body": "pair",
        "methods": [call["method"], module.visible("_density_error")],
    }
    return call | {"twin": twin, "public": [name, twin["name"]]}


@_context.register
def _scheme(plan: SchemePlan, module: Module, name: str, arguments: list[str]) -> dict[str, Any]:
    context = scheme_parts(plan, module, name, arguments, "jnp")
    context["scheme"]["walk"] = module.visible("_repeat_step")
    return context | {
        "body": "step",
        "stepped": module.visible("_stepped"),
        "returns": "tuple[jax.Array, ...]" if len(plan.outputs) > 1 else "jax.Array",
        "helpers": ["paths"],
    }


@exclusive
def to_jax(*results: Any, templates: Folder = None) -> str:
    """A JAX module with the functions of `to_python`, which work under jit, vmap and grad.

    Values and derivatives hold at τ = 0 and at resonances too. A value is NaN, and so are its
    derivatives, for a negative lag, or if the bound on its rounding error exceeds both 1e-8 of it
    and 1e-12 times its condition number. That takes `jax_enable_x64`; the functions warn if it is
    off. There is no `d2_numeric`, and a series does not warn where its terms grow.

    Parameters
    ----------
    *results
        Series, tables, closed forms and expansions.
    templates
        A folder whose templates go before the built-in ones.
    """
    plans = own_plans(results, formulas_only=True)
    models, summaries = descriptions(plans)
    module, heads = signatures(plans, summaries)
    shared: dict[str, Any] = {"returns": "jax.Array", "scheme": None, "twin": None}
    shared["floats"] = module.visible("_floats")
    functions = [
        head | shared | _context(plan, module, head["name"], head["arguments"])
        for plan, head in zip(plans, heads, strict=True)
    ]
    helpers = ["arguments", *sorted({name for f in functions for name in f["helpers"]})]
    constants = {name: literal(record, module.use) for name, record in module.constants.items()}
    wanted = [("", "jax"), ("", "jax.numpy as jnp"), ("jax.typing", "ArrayLike")]
    wanted += [(item.__module__, name) for name, item in module.runtime.items()]
    wanted += [reference for name in helpers for reference in _IMPORTS.get(name, [])]
    return render(
        "jax/module.jax.j2",
        templates,
        models=[[documented(line) for line in model_lines(sde)] for sde in models],
        functions=functions,
        public=sorted((name for f in functions for name in f["public"]), key=export_order),
        helpers=helpers,
        aliases=module.aliases,
        constants=constants,
        runtime=bundle(wanted),
    )
