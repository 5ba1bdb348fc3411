"""A scheme in Python: its step, a sampler of its integrals, and whole paths."""

import textwrap
from typing import Any

from itotaylor.export.plans.scheme import SchemePlan
from itotaylor.export.program import Program
from itotaylor.export.python.module import Module, numpy_call
from itotaylor.export.render import temporaries
from itotaylor.runtime.paths import repeat_step


def scheme_context(
    plan: SchemePlan, module: Module, name: str, arguments: list[str]
) -> dict[str, Any]:
    sde, draws, suffix = plan.source.sde, plan.sampler, name.removeprefix("step")
    scheme: dict[str, Any] = {"suffix": suffix, "indices": plan.integrals, "missing": draws.missing}
    context: dict[str, Any] = {
        "body": "step.py.j2",
        "companions": "scheme.py.j2",
        "listing": module.listing(plan.program, plan.outputs, arguments),
        "returns": "tuple[Array, ...]" if len(plan.outputs) > 1 else "Array",
        "remarks": scheme_remarks(plan, suffix),
        "public": [name, f"INTEGRALS{suffix}"],
        "scheme": scheme,
    }
    if draws.missing:
        return context
    program = Program([sde.lag, *draws.normals])
    outputs = [program.expression(draws.formulas[index]) for index in plan.integrals]
    names = ["tau", *(f"normals[{i}]" for i in range(len(draws.normals)))]
    listing = program.listing(outputs, names, numpy_call("np"), temporaries(()))
    scheme |= {
        "normals": len(draws.normals),
        "assignments": listing.assignments,
        "outputs": listing.outputs,
        "path": plan.source.observable is None and not sde.functions,
    }
    context["public"].append(f"sample_integrals{suffix}")
    if scheme["path"]:
        keywords = dict(zip(plan.keywords, arguments[len(plan.positional) :], strict=True))
        context["public"].append(f"path{suffix}")
        context["imports"] = [("typing", "Any")]
        scheme |= {
            "time": keywords.get(sde.time.name),
            "steps": module.unused("steps"),
            "rng": module.unused("rng"),
            "walk": module.use(repeat_step),
            "step": module.visible(name),
            "sample": module.visible(f"sample_integrals{suffix}"),
        }
    return context


def scheme_remarks(plan: SchemePlan, suffix: str) -> list[str]:
    """What the docstring of a step says about its integrals."""
    if not plan.integrals:
        return []
    text = (
        f"After the lag come the multiple integrals over the step, as listed in INTEGRALS{suffix}."
    )
    if missing := plan.sampler.missing:
        text += (
            " No sampler comes with this scheme, since there is no exact formula for "
            f"{', '.join(map(str, missing))}. The caller must supply these, jointly with the other "
            "integrals."
        )
    return textwrap.wrap(text, 92)
