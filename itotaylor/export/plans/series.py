"""The plan of a truncated series."""

import contextlib
import math
from dataclasses import dataclass

import sympy
from sympy.core.function import AppliedUndef

from itotaylor.algebra.convert import to_form
from itotaylor.derive.routes import unexpanded
from itotaylor.derive.series import Series
from itotaylor.export.exact import ExactProgram
from itotaylor.export.monomials import monomials
from itotaylor.export.plans.base import Plan, inputs_of, signature
from itotaylor.export.plans.recurrence import RecurrenceBuilder
from itotaylor.export.program import horner
from itotaylor.export.tape import record
from itotaylor.export.taylor import Taylor, TooLongError
from itotaylor.runtime.recurrence import Recurrence
from itotaylor.runtime.series import TruncatedSeries
from itotaylor.runtime.tape import Tape

# Up to this many terms, the coefficients themselves are quicker to evaluate than the recurrence.
_SHORT = 150
_MODERATE = 3000  # and up to this many they are quicker for many points at once
_AMPLE = 10_000  # terms past which their exact number decides nothing


@dataclass(frozen=True)
class SeriesPlan(Plan):
    """A sum whose terms come from the model by a recurrence, or from the coefficients."""

    series: TruncatedSeries


def series_plan(series: Series) -> SeriesPlan:
    _, positional, keywords = signature(series)
    inputs = inputs_of(series)
    count = series.count_terms(_AMPLE)
    recurrence = series_recurrence(series, inputs, count) if count > _SHORT else None
    if recurrence is None:
        tape = _coefficients(unexpanded(series) if count <= _SHORT else series, inputs)
        truncated = TruncatedSeries(series.sde.dimension, series.order, tape)
    else:
        degree = _degree(series)
        spare = None if degree or count > _MODERATE else _coefficients(series, inputs)
        truncated = TruncatedSeries(series.sde.dimension, series.order, recurrence, degree, spare)
    summary = f"{series.quantity.definition(series.sde)}, as a series through order {series.order}."
    name = f"{series.quantity.name}_series"
    return SeriesPlan(series, name, summary, positional, keywords, truncated)


def _degree(series: Series) -> int:
    """A bound on the degree of the coefficients, if they are polynomials in one state; else 0."""
    sde, quantity = series.sde, series.quantity
    if sde.dimension > 1 or sde.jumps or quantity.kind == "true":
        return 0
    (x,), f = sde.states, quantity.observable
    forms = list(
        map(to_form, (sde.drift[0], sde.diffusion[0][0], x ** sum(quantity.k) if f is None else f))
    )
    if not all(form.is_polynomial_in([x]) for form in forms):
        return 0
    drift, diffusion, start = (form.degree(x) for form in forms)
    return start + (series.order + 1) * max(drift - 1, diffusion - 2, 0)


def series_recurrence(series: Series, inputs: list[sympy.Expr], count: int) -> Recurrence | None:
    """None if the series is no mean of known formulas, or its `count` terms are the shorter way."""
    sde, quantity = series.sde, series.quantity
    if quantity.kind == "true" or any(x.atoms(AppliedUndef) for x in inputs):
        return None
    longest = 10 * count if count <= _AMPLE else math.inf
    with contextlib.suppress(TooLongError):
        builder = RecurrenceBuilder(sde, [quantity], inputs, series.order + 1, longest)
        builder.observable(quantity)
        return builder.finish()
    return None


def _coefficients(series: Series, inputs: list[sympy.Expr]) -> Tape:
    program = ExactProgram(inputs)
    taylor, outputs = Taylor(program), []
    for form in series.coefficients:
        bases, terms = monomials(form, series.sde)
        scale = math.lcm(*(c.denominator for c in terms.values()))
        whole = {powers: c * scale for powers, c in terms.items()}
        total = horner(program, whole, list(map(taylor.value, bases)))
        outputs.append(program.divide(total, program.constant(scale)))
    return record(program, outputs)
