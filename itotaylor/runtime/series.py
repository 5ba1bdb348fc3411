"""The truncated sum of a τ-series, in as many digits as it takes to get twelve."""

import math
from typing import Any, NamedTuple

import numpy as np

from itotaylor.errors import warn_caller
from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.points import Points, batches
from itotaylor.runtime.recurrence import Recurrence, generator_coupling, observable_terms
from itotaylor.runtime.tape import Tape, run_tape, stacked_balls

_SUM_ACCURACY = 5e-13
_PRECISIONS = (
    Arithmetic(),
    Arithmetic(long=True),
    *(Arithmetic(digits) for digits in (40, 120, 400, 1300, 4000, 12_000)),
)
# What is still NaN or infinite in this many digits is no accident of rounding.
_UNDEFINED_DIGITS = 400


class TruncatedSeries(NamedTuple):
    """A series through τ^order, in arguments of which number `lag` is τ.

    The `terms` come from a recurrence, or from a tape whose outputs are the coefficients.
    """

    lag: int
    order: int
    terms: Recurrence | Tape


def _series_terms(
    series: TruncatedSeries, arithmetic: Arithmetic, arguments: list[Any], points: int
) -> Ball:
    source, lag = series.terms, arguments[series.lag]
    if isinstance(source, Tape):
        power, terms = (arithmetic.number(1), arithmetic.number(0)), []
        for coefficient in run_tape(source, arithmetic, arguments):
            terms.append(arithmetic.multiply(coefficient, power))
            power = arithmetic.multiply(power, (lag, 0 * lag))
        return stacked_balls(terms, arithmetic, points)
    coupling = generator_coupling(source, series.order + 1, math.inf)
    assert coupling is not None
    outputs = stacked_balls(run_tape(source.tape, arithmetic, arguments), arithmetic, points)
    ((values, radii),) = observable_terms([*source.observables], coupling, arithmetic, outputs, lag)
    return values[: series.order + 1], radii[: series.order + 1]


def _numbers_per_point(series: TruncatedSeries) -> int:
    if isinstance(series.terms, Tape):
        return series.order
    coupling = generator_coupling(series.terms, series.order + 1, math.inf)
    assert coupling is not None
    return len(coupling.outputs) + series.order


def _not_falling(terms: Ball, total: Any) -> Any:
    """Whether the last terms matter and exceed some earlier ones.

    Neighbours are taken together, since one term may be small by chance.
    """
    sizes = abs(terms[0])
    sizes = sizes * (sizes > terms[1])
    width = 1 if len(sizes) < 3 else 2 if len(sizes) < 7 else 3
    runs: Any = sum(sizes[i : len(sizes) - width + 1 + i] for i in range(width))
    # A run that shares terms with the last one must be clearly smaller.
    margins = np.where(np.arange(len(runs) - 1) < len(runs) - width, 10, 12)[:, None]
    exceeded = ((runs[:-1] > 0) & (margins * runs[:-1] <= 10 * runs[-1])).any(axis=0)
    return exceeded & (runs[-1] * 10_000_000_000_000 > abs(total))


def truncated_sum(series: TruncatedSeries, *arguments: Array) -> Array:
    """The sum at each point, with a warning where its terms do not fall or it has no value."""
    points = Points(arguments)
    sums, growing = np.full(points.count, np.nan), np.zeros(points.count, dtype=bool)
    pending = asked = points.finite()
    cost = _numbers_per_point(series)
    for arithmetic in _PRECISIONS:
        doubtful = []
        for chosen in batches(pending, cost):
            with arithmetic.active():
                inputs = [arithmetic.numbers(column) for column in points.at(chosen)]
                terms = _series_terms(series, arithmetic, inputs, len(chosen))
                total, radius = arithmetic.total(terms)
                defined = total - total == 0
                done = radius <= arithmetic.number(_SUM_ACCURACY) * abs(total)
                # What is too small for a double needs no digits.
                done = defined & (done | ((4 * radius).astype(np.float64) == 0))
                sums[chosen] = np.where(done, total.astype(np.float64) + 0.0, np.nan)
                growing[chosen] = done & _not_falling(terms, total)
            doubtful.append(chosen[~done & (defined | (arithmetic.digits < _UNDEFINED_DIGITS))])
        if not doubtful or not len(pending := np.concatenate(doubtful)):
            break
    if growing.any():
        warn_caller(
            f"The terms of the series are not falling at "
            f"{points.describe(np.flatnonzero(growing), series.lag)}, so its sum through order "
            f"{series.order} is no estimate of the true value there."
        )
    if len(undefined := asked[np.isnan(sums[asked])]):
        warn_caller(
            f"The series has no value at {points.describe(undefined, series.lag)}: a term divides "
            "by zero, takes the root or logarithm of a negative number, or is far out of range."
        )
    return sums.reshape(points.shape)[()]
