"""Printing evaluation plans as C99, which is also C++."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any

from itotaylor.errors import ExportError
from itotaylor.export.c.names import c_call, c_name, c_string, checked_prefix, commented
from itotaylor.export.c.tables import Tables, tables
from itotaylor.export.plans import make_plans
from itotaylor.export.plans.base import Plan, descriptions
from itotaylor.export.plans.closed_form import ClosedFormPlan
from itotaylor.export.plans.density import DensityPlan
from itotaylor.export.plans.formula import SpectrumPlan, VaryingPlan
from itotaylor.export.plans.numeric import NumericPlan
from itotaylor.export.plans.scheme import SchemePlan
from itotaylor.export.plans.series import SeriesPlan
from itotaylor.export.render import (
    Folder,
    identifiers,
    model_lines,
    numbered,
    render,
    temporaries,
)
from itotaylor.locking import exclusive
from itotaylor.runtime import density, mean_path, pade, resummation
from itotaylor.runtime.series import TruncatedSeries

Function = dict[str, Any]

# The templates that functions can share, each after those that it uses.
_TAPES = ["numbers", "balls", "functions"]
_RECURRENCE = [*_TAPES, "recurrence"]
_PARTS = [*_RECURRENCE, "exponential", "truncated_sum", "resummation", "density"]
# The C follows the Python's method, so it takes the same settings.
_RESUMMATION = {
    "quick": resummation.QUICK_ORDERS,
    "precise": resummation.PRECISE_ORDERS,
    "most_products": resummation.MOST_PRODUCTS,
    "spare_digits": resummation.SPARE_DIGITS,
    "patience": resummation.PATIENCE,
    "pattern_order": resummation.PATTERN_ORDER,
    "irregular_margin": resummation.IRREGULAR_MARGIN,
    "path_steps": mean_path.PATH_STEPS,
    "path_deviations": mean_path.PATH_DEVIATIONS,
    "path_accuracy": mean_path.PATH_ACCURACY,
    "other_branch": resummation.OTHER_BRANCH,
    "waking_order": resummation.WAKING_ORDER,
    "floor": resummation.SIZE_FLOOR,
    "aim": resummation.AIMED_ACCURACY,
    "promise": resummation.PROMISED_ACCURACY,
    "not_converged": resummation.NOT_CONVERGED,
    "not_defined": resummation.NOT_DEFINED,
    "near_singularity": resummation.NEAR_SINGULARITY,
    "heavy_tails": resummation.HEAVY_TAILS,
    "too_large": resummation.TOO_LARGE,
    "safety": pade.PADE_SAFETY,
    "shake": pade.PADE_SHAKE,
    "fewest_terms": pade.FEWEST_PADE_TERMS,
}
_DENSITY = {
    "accuracy": density.DENSITY_ACCURACY,
    "error_accuracy": density.ERROR_ACCURACY,
    "error": density.TOLERATED_ERROR,
    "share": density.TOLERATED_SHARE,
    "excess": density.TOLERATED_EXCESS,
    "farthest": density.FARTHEST,
}


@dataclass
class _File:
    """What the functions of one file share."""

    parts: set[str] = field(default_factory=set)
    models: dict[Any, Tables] = field(default_factory=dict)


@singledispatch
def _definitions(plan: Plan, function: Function, file: _File) -> list[Function]:
    """The functions of a plan. Each names the template of its `body`, and adds what that needs."""
    raise ExportError(f"The function {plan.name} cannot be written in C.")


def _statements(plan: ClosedFormPlan | SchemePlan, function: Function) -> Function:
    names = function["arguments"]
    listing = plan.program.listing(plan.outputs, names, c_call, temporaries(names))
    unused = [a for i, a in enumerate(names) if i not in listing.inputs and a != function["lag"]]
    return function | {"listing": listing, "unused": unused}


@_definitions.register
def _closed_form(plan: ClosedFormPlan, function: Function, file: _File) -> list[Function]:
    file.parts |= {"numbers", "exponential"}
    own = {"body": "closed_form.c.j2", "exponential": plan.exponential}
    return [_statements(plan, function) | own]


@_definitions.register
def _scheme(plan: SchemePlan, function: Function, file: _File) -> list[Function]:
    function = _statements(plan, function) | {"body": "step.c.j2"}
    if len(plan.outputs) > 1:
        summary = [*function["summary"], "It writes the new states to result."]
        function |= {"returns": "void", "pointers": ["double *result"], "summary": summary}
    return [function]


def _summed(series: TruncatedSeries, function: Function, file: _File, *more: str) -> list[Function]:
    """A function that sums the series, whose tape takes `more` after the function's arguments."""
    file.parts |= {*_RECURRENCE, "truncated_sum"}
    values = [*function["arguments"], *more]
    own = tables("it_own", series.terms, len(values))
    summed = {"tables": own, "order": series.order, "inputs": values, "lag_place": series.lag}
    return [function | {"body": "series.c.j2"} | summed]


@_definitions.register
def _series(plan: SeriesPlan, function: Function, file: _File) -> list[Function]:
    return _summed(plan.series, function, file)


@_definitions.register
def _spectrum(plan: SpectrumPlan, function: Function, file: _File) -> list[Function]:
    return _summed(plan.series, function, file, "0.0")


@_definitions.register
def _varying(plan: VaryingPlan, function: Function, file: _File) -> list[Function]:
    assert plan.moment.formula is not None
    return _summed(plan.moment.formula, function, file)


@_definitions.register
def _numeric(plan: NumericPlan, function: Function, file: _File) -> list[Function]:
    if (model := plan.methods.resummation) is None:
        return []
    file.parts |= {*_RECURRENCE, "resummation"}
    name, target = f"{function['name']}_with_error", model.targets[plan.target]
    if model.recurrence not in file.models:
        own = tables(f"it_{function['name']}", model.recurrence, len(plan.arguments))
        file.models[model.recurrence] = own
    error, reason = identifiers(["error", "reason", *function["arguments"]], str)[:2]
    lists = target.spreads, target.singularities, [g[:2] for g in target.guards], target.paths
    full = function | {
        "name": name,
        "summary": [
            f"{function['name']}, which also writes an estimate of its absolute error or,",
            "if it is NaN, the reason. Either pointer may be NULL.",
        ],
        "pointers": [f"double *{error}", f"const char **{reason}"],
        "body": "numeric.c.j2",
        "extra": [error, reason],
        "model": file.models[model.recurrence].name,
        "lowest": model.lowest,
        "highest": model.highest,
        "target": [target.observable, *map(len, lists), target.factorial],
        "checks": [*(int(n) for entries in lists for entry in entries for n in entry), 0],
        "reasons": [c_string(guard.reason) for guard in target.guards],
    }
    return [full, function | {"body": "forward.c.j2", "callee": name, "nulls": 2}]


@_definitions.register
def _density(plan: DensityPlan, function: Function, file: _File) -> list[Function]:
    file.parts |= {*_TAPES, "density"}
    name, error = (
        f"{function['name']}_with_error",
        identifiers(["error", *function["arguments"]], str)[0],
    )
    tapes = enumerate([plan.density.normal, *plan.density.expansions])
    full = function | {
        "name": name,
        "summary": [
            f"{function['name']}, which also writes an estimate of its absolute error, unless the",
            "pointer is NULL. That is infinite where the value falls back.",
        ],
        "pointers": [f"double *{error}"],
        "body": "log_density.c.j2",
        "error": error,
        "tapes": [tables(f"it_own{i}", tape, len(plan.arguments)) for i, tape in tapes],
    }
    return [full, function | {"body": "forward.c.j2", "callee": name, "nulls": 1}]


@exclusive
def _context(results: Sequence[Any], prefix: str) -> dict[str, Any]:
    prefix, plans, file, functions = (
        checked_prefix(prefix),
        make_plans(results, formulas_only=True),
        _File(),
        [],
    )
    models, summaries = descriptions(plans)
    names = [prefix + name for name in numbered(plan.name for plan in plans)]
    for plan, name, summary in zip(plans, names, summaries, strict=True):
        # An argument must not hide a function that the body calls.
        arguments = identifiers([*plan.arguments, f"{name}_with_error"], c_name)[:-1]
        function = {
            "name": name,
            "summary": list(map(commented, summary)),
            "arguments": arguments,
            "lag": arguments[plan.states],
            "returns": "double",
            "pointers": [],
        }
        functions += _definitions(plan, function, file)
    for f in functions:
        parameters = [*(f"double {name}" for name in f["arguments"]), *f["pointers"]]
        f["signature"] = f"{f['returns']} {f['name']}({', '.join(parameters)})"
    return {
        "models": [list(map(commented, model_lines(sde))) for sde in models],
        "functions": functions,
        "parts": [part for part in _PARTS if part in file.parts],
        "shared": list(file.models.values()),
        "resummation": _RESUMMATION,
        "density": _DENSITY,
        "guard": f"ITOTAYLOR_{names[0]}_H",
    }


def to_c(*results: Any, prefix: str = "", templates: Folder = None) -> str:
    """Source code with one function for each result. It compiles as C99 or C++, with -lm.

    A function takes the states, then the lag, then the parameters in alphabetical order. It
    returns NaN for a negative lag. A series without a closed form also gets a function like
    `d2_numeric`, for the true value at a finite lag.

    Parameters
    ----------
    results
        Series, tables, closed forms and expansions.
    prefix
        What the name of each function starts with, so that several exports fit in one program.
    templates
        A folder of templates that go before the built-in ones.

    >>> from itotaylor import SDE, km_exact
    >>> "double ou_d1_exact(" in to_c(km_exact(SDE(drift="-a*x", diffusion="b"), 1), prefix="ou_")
    True
    """
    return render("c/source.c.j2", templates, **_context(results, prefix))


def to_c_header(*results: Any, prefix: str = "", templates: Folder = None) -> str:
    """The header, for C and C++, that declares what `to_c` defines for the same arguments."""
    return render("c/header.h.j2", templates, **_context(results, prefix))
