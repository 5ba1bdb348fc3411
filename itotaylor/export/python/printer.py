"""Printing evaluation plans as a Python module."""

import dataclasses
import keyword
import re
from collections.abc import Callable, Sequence
from importlib import resources
from typing import Any

from itotaylor.derive.expansion import Expansion
from itotaylor.export.plan import Plan, make_plan, summaries
from itotaylor.export.program import Program
from itotaylor.export.render import (
    Folder,
    ascii_name,
    gather,
    identifiers,
    integer_rows,
    model_lines,
    numbered,
    render,
    temporaries,
)
from itotaylor.model.tokens import canonical

_NUMPY = {"pow": "power"} | {
    f"a{f}{h}": f"arc{f}{h}" for f in ("sin", "cos", "tan") for h in ("", "h")
}


def numpy_call(module: str) -> Callable[[str, list[str]], str]:
    return lambda name, arguments: f"{module}.{_NUMPY.get(name, name)}({', '.join(arguments)})"


def _spell(name: str) -> str:
    name = canonical(name) if name.isidentifier() else ascii_name(name)
    return f"{name}_" if keyword.iskeyword(name) or name == "__debug__" else name


def _documented(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"')


def _runtime(name: str) -> str:
    """A file of the runtime, without its heading and its imports."""
    source = resources.files("itotaylor.export.python.runtime") / f"{name}.py"
    text = source.read_text(encoding="utf-8")
    return text[[*re.finditer(r"(?m)^(import|from) .*\n", text)][-1].end() :].strip()


class _Module:
    """The context of the template. Where a parameter hides a global, the global gets an alias."""

    def __init__(self, plans: Sequence[Plan]) -> None:
        self.aliases: dict[str, str] = {}
        self._arguments = [identifiers(p.positional + p.keywords, _spell) for p in plans]
        self._taken = {name for names in self._arguments for name in names}
        self._models, described = summaries(plans)
        names = numbered(plan.name for plan in plans)
        self.functions = list(map(self._function, plans, names, self._arguments, described))

    def unused(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        return name

    def visible(self, name: str) -> str:
        if (alias := self.unused(name)) != name:
            self.aliases[alias] = name
        return alias

    @property
    def models(self) -> list[list[str]]:
        return [[_documented(line) for line in model_lines(sde)] for sde in self._models]

    def _function(
        self, plan: Plan, name: str, arguments: list[str], summary: list[str]
    ) -> dict[str, Any]:
        states, count = plan.source.sde.dimension, len(plan.positional)
        call = numpy_call(self.visible("np"))
        listing = plan.program.listing(plan.outputs, arguments, call, temporaries(arguments))
        function: dict[str, Any] = {
            "name": name,
            "summary": list(map(_documented, summary)),
            "arguments": arguments,
            "states": arguments[:states],
            "lag": arguments[states],
            "integrals": arguments[states + 1 : count],
            "positional": arguments[:count],
            "keywords": arguments[count:],
            "assignments": listing.assignments,
            "outputs": listing.outputs,
            "exponential": plan.exponential,
            "table": None,
            "scheme": None,
            "data": f"_{name.upper()}",
            "floats": self.visible("_floats"),
            "shaped": self.visible("_shaped"),
        }
        if plan.table is not None:
            lowest, powers = plan.table.rows()
            function["table"] = {
                "coefficients": "\n".join(map(repr, plan.table.coefficients)),
                "powers": integer_rows(powers, "", " ", "\n"),
                "lowest": lowest,
            }
        if plan.table is not None or plan.exponential is not None:
            helper = "_closed_form" if plan.exponential else "_long_series"
            function |= {
                "helper": self.visible(helper),
                "reference": self.visible(f"_{name.upper()}"),
            }
        if isinstance(plan.source, Expansion):
            function["scheme"] = self._scheme(plan, plan.source, name, arguments)
        return function

    def _scheme(
        self, plan: Plan, expansion: Expansion, name: str, arguments: list[str]
    ) -> dict[str, Any]:
        assert plan.sampler is not None
        sde, draws, suffix = expansion.sde, plan.sampler, name.removeprefix("step")
        scheme: dict[str, Any] = {
            "suffix": suffix,
            "indices": plan.integrals,
            "missing": draws.missing,
        }
        if draws.missing:
            return scheme
        program = Program([sde.lag, *draws.normals])
        outputs = [program.expression(draws.formulas[index]) for index in plan.integrals]
        names = ["tau", *(f"normals[{i}]" for i in range(len(draws.normals)))]
        listing = program.listing(outputs, names, numpy_call("np"), temporaries(()))
        keywords = dict(zip(plan.keywords, arguments[len(plan.positional) :], strict=True))
        return scheme | {
            "normals": len(draws.normals),
            "assignments": listing.assignments,
            "outputs": listing.outputs,
            "path": expansion.observable is None and not sde.functions,
            "time": keywords.get(sde.time.name),
            "steps": self.unused("steps"),
            "rng": self.unused("rng"),
            "walk": self.visible("_walk"),
            "step": self.visible(name),
            "sample": self.visible(f"sample_integrals{suffix}"),
        }


def _source(plans: Sequence[Plan], templates: Folder, anonymous: bool = False) -> str:
    module = _Module(plans)
    needed = {
        "arrays": True,
        "long_series": any(plan.table is not None for plan in plans),
        "exponential": any(plan.exponential is not None for plan in plans),
        "paths": any(f["scheme"] and f["scheme"].get("path") for f in module.functions),
    }
    runtime = {name: _runtime(name) for name, wanted in needed.items() if wanted}
    context = {"functions": module.functions, "aliases": module.aliases, "runtime": runtime}
    models = [] if anonymous else module.models
    return render("python/module.py.j2", templates, models=models, **context)


def to_python(*results: Any, templates: Folder = None) -> str:
    """A typed module that needs only NumPy, with one function for each result.

    A function is named like `d3_series` or `d3_exact`. It takes the states, then the lag, then
    every parameter by keyword, and broadcasts. An expansion gives `step`.
    """
    return _source([make_plan(item) for item in gather(results)], templates)


def compiled(plan: Plan) -> Callable[..., Any]:
    """The exported function itself, taking all its arguments by position.

    Every name and remark of the user's is left out of the text that is run.
    """
    names = [f"a{i}" for i in range(len(plan.positional) + len(plan.keywords))]
    plan = dataclasses.replace(plan, positional=names, keywords=[], summary="Anonymous.")
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(_source([plan], None, anonymous=True), namespace)
    function: Callable[..., Any] = namespace[plan.name]
    return function
