"""The truncated sum of a τ-series, in as many digits as it takes to get twelve."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from itotaylor.errors import warn_caller
from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.points import Points, batches
from itotaylor.runtime.recurrence import Recurrence, generator_coupling, observable_terms
from itotaylor.runtime.state_table import STATE_PANELS, tabulated_terms
from itotaylor.runtime.tape import Tape, run_tape, stacked_balls

_SUM_ACCURACY = 5e-13
PRECISIONS = (
    Arithmetic(),
    Arithmetic(long=True),
    *(Arithmetic(digits) for digits in (40, 120, 400, 1300, 4000, 12_000)),
)
# What is still NaN or infinite in this many digits is no accident of rounding.
UNDEFINED_DIGITS = 400
_MANY_POINTS = 200


class TruncatedSeries(NamedTuple):
    """A series through τ^order, in arguments of which number `lag` is τ.

    The `terms` come from a recurrence, or from a tape whose outputs are the coefficients. For many
    points there are two quicker ways. `degree`, unless it is 0, bounds that of the terms as
    polynomials in the only state. `coefficients` is such a tape, beside a recurrence.
    """

    lag: int
    order: int
    terms: Recurrence | Tape
    degree: int = 0
    coefficients: Tape | None = None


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


def _batches_of_terms(
    series: TruncatedSeries, arithmetic: Arithmetic, points: Points, chosen: Any
) -> Iterator[tuple[Any, Ball]]:
    for part in batches(chosen, _numbers_per_point(series)):
        inputs = [arithmetic.numbers(column) for column in points.at(part)]
        yield part, _series_terms(series, arithmetic, inputs, len(part))


def _for_many_points(
    series: TruncatedSeries, points: Points, chosen: Any
) -> Iterator[tuple[Any, Ball]]:
    """The terms in doubles, if there is a way that is quicker than the usual one."""
    if len(chosen) < _MANY_POINTS or (isinstance(series.terms, Tape) and not series.order):
        return
    columns = points.at(chosen)
    (x, *further), (lags, *others) = columns[: series.lag], columns[series.lag :]
    one_state = all(len(column) == 1 for column in (x, *further))
    table = STATE_PANELS * (series.degree + 1) if series.degree else math.inf
    if any(len(column) > 1 for column in others) or not (one_state or 2 * table < len(chosen)):
        if series.coefficients:
            multiplied_out = series._replace(terms=series.coefficients)
            yield from _batches_of_terms(multiplied_out, PRECISIONS[0], points, chosen)
        return
    longest = lags.max(keepdims=True)

    def terms_at(states: Array) -> Ball:
        nodes = Points([states, *further, longest, *others])
        found = [
            t for _, t in _batches_of_terms(series, PRECISIONS[0], nodes, np.arange(nodes.count))
        ]
        return np.hstack([values for values, _ in found]), np.hstack([radii for _, radii in found])

    powers = np.arange(series.order + 1)[:, None]
    if one_state:
        same = terms_at(x)
        found: Iterator[tuple[Any, Ball]] = (
            (part, same) for part in batches(np.arange(len(chosen)), series.order)
        )
    else:
        found = tabulated_terms(terms_at, series.degree, x)
    for part, (values, radii) in found:
        if len(lags) > 1:
            shares = np.vander(lags[part] / longest, len(powers), increasing=True).T
            spread = 2 * powers * PRECISIONS[0].unit * shares + PRECISIONS[0].tiny
            values, radii = PRECISIONS[0].multiply((values, radii), (shares, spread))
        yield chosen[part], (values, radii)


def settled_sums(series: TruncatedSeries, points: Points) -> tuple[Array, Any]:
    """The sum at each point or NaN, and whether its terms fail to fall there."""
    sums, growing = np.full(points.count, np.nan), np.zeros(points.count, dtype=bool)
    asked, pending = points.finite(), np.zeros(points.count, dtype=bool)
    pending[asked] = True

    def settle(arithmetic: Arithmetic, found: Iterator[tuple[Any, Ball]]) -> None:
        with arithmetic.active():
            for chosen, terms in found:
                total, radius = arithmetic.total(terms)
                defined = total - total == 0
                done = radius <= arithmetic.number(_SUM_ACCURACY) * abs(total)
                # What is too small for a double needs no digits.
                done = defined & (done | ((4 * radius).astype(np.float64) == 0))
                sums[chosen] = np.where(done, total.astype(np.float64) + 0.0, np.nan)
                growing[chosen] = done & _not_falling(terms, total)
                pending[chosen] = ~done & (defined | (arithmetic.digits < UNDEFINED_DIGITS))

    settle(PRECISIONS[0], _for_many_points(series, points, asked))
    for arithmetic in PRECISIONS:
        if pending.any():
            settle(
                arithmetic, _batches_of_terms(series, arithmetic, points, np.flatnonzero(pending))
            )
    return sums, growing


def spectrum_values(series: TruncatedSeries, *arguments: Array) -> Array:
    """A formula of the frequency and the parameters, with a warning where it has no value."""
    points = Points([*arguments, np.zeros(())])
    values = settled_sums(series, points)[0]
    if np.isnan(values[points.finite()]).any():
        warn_caller("The spectrum is NaN where the parameters give no stationary state.")
    return values.reshape(points.shape)[()]


def truncated_sum(series: TruncatedSeries, *arguments: Array) -> Array:
    """The sum at each point, with a warning where its terms do not fall or it has no value."""
    points = Points(arguments)
    (sums, growing), asked = settled_sums(series, points), points.finite()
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
