"""Writing results as exact JSON. docs/exports.md describes the format."""

import json
from collections.abc import Iterator
from typing import Any

import sympy

from itotaylor.algebra.digits import all_decimal_digits, decimal_digits
from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import substitute
from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.density.base import Density
from itotaylor.derive.density.general import GeneralDensity
from itotaylor.derive.density.lamperti import LampertiDensity
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.power_spectrum import PowerSpectrum
from itotaylor.derive.result import (
    Printable,
    Result,
    condition_text,
    document_glossary,
    require_room,
)
from itotaylor.derive.series import Series
from itotaylor.derive.system import closes
from itotaylor.derive.time_varying_form import TimeVaryingForm
from itotaylor.export.render import gather, integer_rows
from itotaylor.export.saved.trees import format_needed, write_model, write_tree
from itotaylor.locking import exclusive
from itotaylor.version import __version__

FORMAT, VERSION = "itotaylor", 3


def _form(form: Form) -> Iterator[str]:
    """By hand, since the json module would take longer than the derivation did."""
    generators, exponents, numerators, scale = form.terms()
    trees = [
        write_tree(g.base) if g.root == 1 else ["root", g.root, write_tree(g.base)]
        for g in generators
    ]
    yield f'{{"generators": {json.dumps(trees)}, "scale": "{decimal_digits(scale)}", "powers": ['
    yield integer_rows(exponents, "[", ",", "],")[:-1]
    yield '], "numerators": ['
    if numerators:
        yield from ('"', '","'.join(all_decimal_digits(numerators)), '"')
    yield "]"
    if not form.is_polynomial:
        yield ', "denominator": '
        yield from _form(form.denominator)
    yield "}"


def _text(value: Any, indent: str) -> Iterator[str]:
    """One line for each entry of an object, and for each form."""
    inner = indent + " "
    if isinstance(value, Form):
        yield from _form(value)
    elif isinstance(value, dict) and value:
        for i, (key, entry) in enumerate(value.items()):
            yield f"{',' if i else '{'}\n{inner}{json.dumps(key)}: "
            yield from _text(entry, inner)
        yield f"\n{indent}}}"
    elif isinstance(value, list) and value and isinstance(value[0], dict | Form):
        for i, entry in enumerate(value):
            yield f"{',' if i else '['}\n{inner}"
            yield from _text(entry, inner)
        yield f"\n{indent}]"
    else:
        yield json.dumps(value)


def _density(item: Density) -> dict[str, Any]:
    """Only the `terms` are read back. The rest is for other programs."""
    record = {"method": item.method, "order": item.order}
    record["next"] = list(map(write_tree, item.next_states))
    if isinstance(item, GeneralDensity):
        return record | {
            "residuals": list(map(write_tree, item.residuals())),
            "variances": list(map(write_tree, item.law.spreads(item.sde.lag))),
            "terms": [
                {"lag power": item.lag_power(n, powers), "powers": powers, "coefficient": c}
                for n, term in enumerate(item.terms, 1)
                for powers, c in sorted(term.items())
            ],
        }
    assert isinstance(item, LampertiDensity)
    names = item.piece_names(document_glossary([item]))
    renamed = {old: Form.of(new) for old, new in names.items()}
    return record | {
        "pieces": {names[s].name: write_tree(formula) for s, formula in item.values().items()},
        "step": write_tree(item.step.xreplace(names)),
        "exponent": write_tree(item.exponent.xreplace(names)),
        "coefficients": [substitute(c, renamed) for c in item.coefficients],
    }


def _record(item: Printable) -> dict[str, Any]:
    observable = write_tree(item.observables[0]) if item.observables else None
    if isinstance(item, Expansion):
        return {
            "type": "expansion",
            "observable": observable,
            "cut": list(item.cut),
            "stratonovich": item.stratonovich,
            "terms": [{"index": index, "coefficients": list(c)} for index, c in item.terms],
        }
    assert isinstance(item, Result)
    record: dict[str, Any] = {
        "quantity": item.quantity.kind,
        "k": item.quantity.k,
        "observable": observable,
    }
    if item.quantity.partner is not None:
        record["partner"] = write_tree(item.quantity.partner)
    if item.condition is not sympy.true:
        record["condition"] = condition_text(item.condition)  # for people; it is not read back
    if isinstance(item, Density):
        return {"type": "density", **record, **_density(item)}
    if isinstance(item, PowerSpectrum):
        parts = {"real": item.real, "imaginary": item.imaginary}
        return {"type": "spectrum", **record, "frequency": write_tree(item.frequency), **parts}
    if isinstance(item, TimeVaryingForm):
        return {"type": "time-varying", **record, "formula": write_tree(item.as_expr())}
    if isinstance(item, Series):
        return {"type": "series", **record, "coefficients": list(item.coefficients)}
    assert isinstance(item, ClosedForm)
    if item.modes is None:
        system = item.system
        matrix = [
            {"row": i, "column": j, "value": c} for (i, j), c in sorted(system.matrix.items())
        ]
        sides = {"weights": system.weights, "start": system.start}
        return {"type": "matrix exponential", **record, "matrix": matrix, **sides}
    modes = [
        {"eigenvalue": item.rates.index(rate), "power": power, "coefficient": coefficient}
        for rate, power, coefficient in item.modes
    ]
    return {"type": "closed form", **record, "eigenvalues": list(item.rates), "modes": modes}


def _version(item: Printable) -> int:
    """The earliest version that holds the result, which the most releases can read."""
    if isinstance(item, Density):
        return 3
    if isinstance(item, Result) and item.quantity.is_stationary:
        return 2
    if isinstance(item, ClosedForm) and (not closes(item.sde, item.quantity) or item.roots):
        return 2
    return 1


@exclusive
def to_json(*results: Any) -> str:
    """The results with their models, exactly. `from_json` reads them back."""
    items = gather(results)
    require_room(items, 4, "JSON")
    models = list(dict.fromkeys(item.sde for item in items))
    written = [write_model(sde) for sde in models]
    observables = [write_tree(f) for item in items for f in item.observables]
    document = {
        "format": FORMAT,
        "version": max(format_needed([written, observables]), *map(_version, items)),
        "generator": f"itotaylor {__version__}",
        "models": written,
        "results": [{"model": models.index(item.sde), **_record(item)} for item in items],
    }
    return "".join([*_text(document, ""), "\n"])
