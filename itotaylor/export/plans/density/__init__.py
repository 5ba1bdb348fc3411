"""The plan of a log transition density."""

from dataclasses import dataclass

import sympy

from itotaylor.derive.density.base import Density
from itotaylor.derive.density.general import GeneralDensity
from itotaylor.derive.density.lamperti import LampertiDensity
from itotaylor.derive.result import condition_text
from itotaylor.export.plans.base import Plan, signature
from itotaylor.export.plans.density.general import general_tapes
from itotaylor.export.plans.density.lamperti import lamperti_tapes
from itotaylor.export.plans.density.polynomial import density_polynomial
from itotaylor.runtime.density import LogDensity


@dataclass(frozen=True)
class DensityPlan(Plan):
    """The logarithm, and a twin that also gives its error."""

    density: LogDensity


def density_plan(result: Density) -> DensityPlan:
    if isinstance(result, LampertiDensity):
        (normal, *expansions), polynomial = lamperti_tapes(result), None
    else:
        assert isinstance(result, GeneralDensity)
        (normal, *expansions), polynomial = general_tapes(result), density_polynomial(result)
    sde = result.sde
    needs = "a positive lag, and " + (
        "D2 > 0 at the start"
        if sde.dimension == 1
        else "noise that reaches every direction at the start"
    )
    if result.condition is not sympy.true:
        needs += f", with {condition_text(result.condition)}"
    summary = (
        f"{result.quantity.definition(sde)}, through order {result.order} in the lag. Where the "
        "expansion fails, it falls back to its leading normal law."
    )
    density = LogDensity(2 * sde.dimension, normal, tuple(expansions), polynomial, needs)
    return DensityPlan(result, result.quantity.name, summary, *signature(result)[1:], density)
