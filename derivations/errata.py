"""Each printed formula against the derived one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy

from derivations.checks import Results, claim, coefficient, powers_of, same
from derivations.models import W, Z, b2, j, tau, x
from derivations.printed import PRINTED, Printed


class Erratum(NamedTuple):
    place: str
    name: str
    printed: Any
    derived: Any


def _third(results: Results, printed: dict[str, Any]) -> Results:
    """What must stand beside c̃1 and c̃3 in Eq. (24), if these are as Eq. (28) prints them."""
    third = results["D3 exact"].subs({b2: 0, W: 1})
    low, high = powers_of(third, x)
    return {
        "power beside c1": low,
        "sign of c1": sympy.cancel(coefficient(third, x, low) / printed["c1 exact"]),
        "factor of c3": sympy.cancel(coefficient(third, x, high) / printed["c3 exact"]) * x**high,
    }


def compare(results: Results, formulas: Sequence[Printed] = PRINTED) -> list[Erratum]:
    """The formulas that differ. One that uses Z or W is read with their derived meaning."""
    derived = results | _third(results, {p.name: p.formula for p in formulas})
    errata = []
    for place, name, formula in formulas:
        listed = isinstance(formula, list)
        if not (formula == derived[name] if listed else same(formula, derived[name])):
            errata.append(Erratum(place, name, formula, derived[name]))
    return errata


def derive(results: Results) -> Results:
    printed = {p.name: p.formula for p in PRINTED}
    errata = compare(results)
    # Two misprints show in the paper itself, as a wrong limit at τ = 0.
    b2_as_printed = printed["b2 exact"].subs({Z: printed["Z"], W: printed["W"]})
    limits = {"b2": sympy.limit(b2_as_printed, tau, 0), "d4": printed["d4 term"].subs(j, 0)}
    for name, limit in limits.items():
        claim(not same(limit, printed[f"{name} at zero lag"]), f"{name} has a wrong limit")
    quoted = ("quiet pair", "noisy pair")
    claim(all(e.name not in quoted for e in errata), "the means of pairs are as printed")
    places = list(dict.fromkeys(p.place for p in PRINTED if p.place.startswith("(")))
    return {
        "errata": errata,
        "compared": len(PRINTED),
        "correct": [place for place in places if all(e.place != place for e in errata)],
        "printed": printed,
        "printed limits": limits,
    }
