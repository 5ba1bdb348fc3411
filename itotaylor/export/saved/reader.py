"""Reading saved results. Every field is checked, since the file may come from anywhere."""

import json
from typing import Any

import numpy as np

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import Form, Terms
from itotaylor.algebra.indices import as_index, half_steps
from itotaylor.algebra.ring import Generator
from itotaylor.algebra.structure import Monomial
from itotaylor.derive.autocovariance import Autocovariance, autocovariance, stationary_pair
from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.density.base import Density
from itotaylor.derive.density.calls import density_series
from itotaylor.derive.density.general import GeneralDensity
from itotaylor.derive.exact import closed_form
from itotaylor.derive.expansion import Expansion
from itotaylor.derive.modes import Mode
from itotaylor.derive.power_spectrum import PowerSpectrum, frequency_symbol
from itotaylor.derive.result import Quantity, Result, moment_of, read_k
from itotaylor.derive.routes import read_order
from itotaylor.derive.series import Series
from itotaylor.errors import ExportError, InputError, NoClosedFormError, quoted
from itotaylor.export.saved.trees import (
    damaged,
    expect,
    field,
    read_integer,
    read_model,
    read_tree,
)
from itotaylor.export.saved.writer import FORMAT, VERSION
from itotaylor.files import decode
from itotaylor.limits import current_limits, require, whole_number
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE


def _generator(tree: Any) -> Generator:
    match tree:
        case ["root", int(root), base] if 2 <= root <= 16:
            expr = read_tree(base)
            if radicand := to_form(expr):
                return Generator(expr, root, radicand)
        case _:
            if not (expr := read_tree(tree)).is_Rational:
                return Generator(expr)
    raise damaged("a generator", tree)


def _polynomial(record: Any) -> Form:
    generators = tuple(map(_generator, field(record, "generators", list)))
    numerators = list(map(read_integer, field(record, "numerators", list)))
    scale, rows = read_integer(field(record, "scale")), field(record, "powers", list)
    if len(set(generators)) < len(generators) or scale <= 0 or len(rows) != len(numerators):
        raise damaged("distinct generators, a positive scale and a row for each term", record)
    for row in rows:
        if type(row) is not list or len(row) != len(generators) or set(map(type, row)) - {int}:
            raise damaged("one whole power for each generator", row)
    highest = max((max(row, default=0) for row in rows), default=0)
    require("terms", highest * 1000, "The work of a saved power, counted in terms")
    if len(set(map(tuple, rows))) < len(rows) or any(min(row, default=0) < 0 for row in rows):
        raise damaged("distinct rows of powers from 0 up", rows)
    powers = np.array(rows, dtype=np.int64).reshape(len(rows), len(generators))
    for generator, column in zip(generators, powers.T, strict=True):
        if generator.root > 1 and column.max(initial=0) >= generator.root:
            raise damaged("a reduced power of a root", int(column.max()))
    return Form.from_terms(Terms(generators, powers, numerators, scale))


def _form(record: Any) -> Form:
    form = _polynomial(record)
    if "denominator" not in record:
        return form
    if not (below := _polynomial(record["denominator"])):
        raise damaged("a denominator that is not zero", record["denominator"])
    return form / below


def _forms(record: Any, key: str) -> tuple[Form, ...]:
    forms = tuple(map(_form, field(record, key, list)))
    if not forms:
        raise damaged(f"at least one entry in {key!r}", [])
    return forms


def _entry(choices: Any, record: Any, key: str) -> Any:
    if not 0 <= field(record, key, int) < len(choices):
        raise damaged(f"the number of a listed {key}", record[key])
    return choices[record[key]]


def _quantity(record: Any, sde: SDE) -> Quantity:
    kind = field(record, "quantity", str)
    if kind == "moment":
        return moment_of(sde, read_tree(field(record, "observable")))
    if kind in ("autocovariance", "spectrum") and record["type"] != "series":
        pair = stationary_pair(
            sde, *(read_tree(field(record, key)) for key in ("observable", "partner"))
        )
        return Quantity(kind, (), *pair)
    if kind in ("km", "central") or (kind == "true" and record["type"] == "series"):
        return Quantity(kind, read_k(sde, field(record, "k", list)))
    raise damaged("a known quantity", kind)


def _expansion(record: Any, sde: SDE) -> Expansion:
    tree = field(record, "observable")
    observable = None if tree is None else sde.read(read_tree(tree))
    match field(record, "cut"):
        case ["strong", order]:
            cut: tuple[str, Any] = "strong", half_steps(order) / 2
        case ["weak" | "length" as kind, order]:
            cut = kind, whole_number(order, "The order")
        case other:
            raise damaged("a strong or weak order, or a length", other)
    terms = tuple(
        (as_index(field(term, "index", list)), _forms(term, "coefficients"))
        for term in field(record, "terms", list)
    )
    widths = {len(column) for _, column in terms}
    if widths != {sde.dimension if observable is None else 1} or len(dict(terms)) < len(terms):
        raise damaged("one coefficient for each state and multi-index", record["terms"])
    return Expansion(sde, observable, cut, field(record, "stratonovich", bool), terms)


def _density(record: Any, sde: SDE) -> Density:
    method, order = field(record, "method", str), read_order(field(record, "order", int))
    if method != GeneralDensity.method:
        return density_series(sde, order, method)
    leading = density_series(sde, 0)
    assert isinstance(leading, GeneralDensity)
    terms: list[dict[Monomial, Form]] = [{} for _ in range(2 * order)]
    for term in field(record, "terms", list):
        powers = tuple(whole_number(p, "A power") for p in field(term, "powers", list))
        if len(powers) != sde.dimension:
            raise damaged("one power for each state", term["powers"])
        n = 2 * field(term, "lag power", int)
        n += sum(p * w for p, w in zip(powers, leading.law.weights, strict=True))
        if not max(1, sum(powers) - 2) <= n <= len(terms) or powers in terms[n - 1]:
            raise damaged("distinct terms within the order", [term["lag power"], *powers])
        terms[n - 1][powers] = _form(field(term, "coefficient"))
    return GeneralDensity(sde, leading.quantity, order, tuple(terms))


def _result(record: Any, models: list[SDE]) -> Result | Expansion:
    sde, kind = _entry(models, record, "model"), field(record, "type", str)
    if kind == "expansion":
        return _expansion(record, sde)
    if kind == "density":
        return _density(record, sde)
    quantity = _quantity(record, sde)
    if kind == "series":
        return Series(sde, quantity, _forms(record, "coefficients"))
    if (kind == "spectrum") != (quantity.kind == "spectrum"):
        raise damaged("a type that suits the quantity", kind)
    if kind == "spectrum":
        if not (symbol := read_tree(field(record, "frequency"))).is_Symbol:
            raise damaged("a symbol for the frequency", record["frequency"])
        frequency = frequency_symbol(sde, [quantity.observable, quantity.partner], symbol)
        parts = (_form(field(record, key)) for key in ("real", "imaginary"))
        return PowerSpectrum(sde, quantity, frequency, *parts)
    if kind in ("matrix exponential", "time-varying"):
        # These follow from the model. Some matrices of version 1 turn out to have a formula.
        if quantity.is_stationary:
            return autocovariance(sde, quantity.observable, quantity.partner)
        return closed_form(sde, quantity)
    if kind != "closed form":
        raise damaged("a known type of result", kind)
    rates, modes = _forms(record, "eigenvalues"), []
    for mode in field(record, "modes", list):
        if not -(quantity.kind == "km") <= field(mode, "power", int) <= current_limits().moments:
            raise damaged("a power of the lag", mode["power"])
        modes.append(
            Mode(
                _entry(rates, mode, "eigenvalue"), mode["power"], _form(field(mode, "coefficient"))
            )
        )
    return (Autocovariance if quantity.is_stationary else ClosedForm)(
        sde, quantity, tuple(modes), rates
    )


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) < len(pairs):
        raise damaged("each key once", [key for key, _ in pairs])
    return record


@exclusive
def from_json(text: str | bytes) -> list[Any]:
    """The results that `to_json` wrote, in their order."""
    if not isinstance(text, str | bytes):
        raise InputError(f"Expected the text of a saved result; got {quoted(text)}.")
    text, guessed = decode(text) if isinstance(text, bytes) else (text, False)
    if guessed:
        raise ExportError("The saved result is not in UTF-8 or UTF-16, so its names are uncertain.")
    try:
        document = json.loads(text.removeprefix("\ufeff"), object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise ExportError(f"This is not valid JSON: {error}.") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ExportError("This JSON is not a result saved by itotaylor.")
    if not 1 <= field(document, "version", int) <= VERSION:
        raise ExportError(
            f"The result has format version {quoted(document['version'])}, but this release reads "
            f"versions up to {VERSION}. A newer release of itotaylor may read it."
        )
    try:
        models = [read_model(expect(m, dict, "a model")) for m in field(document, "models", list)]
        results = [_result(record, models) for record in field(document, "results", list)]
    except (InputError, NoClosedFormError) as error:
        raise ExportError(f"The saved result is damaged. {error}") from None
    except ZeroDivisionError:
        raise ExportError("The saved result is damaged: it divides by zero.") from None
    for result in results:
        known = {
            *result.sde.variables,
            *result.sde.parameters,
            *getattr(result, "positional", ()),
            *(piece.symbol for piece in getattr(result, "pieces", ())),
        }.union(*(f.free_symbols for f in result.observables))
        for form in (*result.forms(), *getattr(result, "rates", ())):
            if stray := form.symbols - known:
                raise damaged("only the symbols of the model", sorted(map(str, stray)))
    return results
