"""Values of results to any number of digits."""

import itertools
from collections.abc import Mapping
from typing import Any

import mpmath

from itotaylor.algebra.balls import Point, ball, exponential_ball, fix, form_ball, to_digits
from itotaylor.algebra.form import Form
from itotaylor.derive.closed_form import ClosedForm
from itotaylor.derive.result import Result
from itotaylor.derive.series import Series
from itotaylor.derive.system import LinearSystem
from itotaylor.errors import warn_caller
from itotaylor.limits import whole_number
from itotaylor.locking import exclusive
from itotaylor.numeric.functions import require_result


@exclusive
def evaluate(result: Result, values: Mapping[Any, Any], digits: int = 15) -> mpmath.mpf:
    """The result at one point, correct to `digits` digits, by ball arithmetic.

    A string such as "0.3" or "1/3" is exact; a float stands for its binary value. A series gives
    its truncated sum, with a warning if its terms grow.

    >>> from itotaylor import SDE, km_exact
    >>> e = km_exact(SDE(drift="-a*x", diffusion="b"), k=1)
    >>> mpmath.nstr(evaluate(e, {"x": 1, "tau": 1, "a": 1, "b": 0}, digits=30), 30)
    '-0.632120558828557678404476229839'
    """
    require_result(result)
    digits, point = whole_number(digits, "The number of digits", least=1), result.point(values)
    if isinstance(result, ClosedForm):
        return _closed_form(result, point, digits)
    assert isinstance(result, Series)
    if (estimate := result.estimate(values)).growing:
        warn_caller(
            f"The terms of the series grow after order {estimate.order}, so its sum through order "
            f"{result.order} is no estimate of the true value. Use km_exact or km_numeric."
        )
    total, tau = Form.of(0), fix(Form.of(result.sde.lag), point)
    for coefficient in reversed(result.coefficients):
        total = total * tau + fix(coefficient, point)
    return to_digits(lambda: form_ball(total, point), digits)


def _closed_form(result: ClosedForm, point: Point, digits: int) -> mpmath.mpf:
    general, lag = result.system, result.sde.lag
    system = LinearSystem(
        {place: fix(entry, point) for place, entry in general.matrix.items()},
        [fix(entry, point) / result.divisor for entry in general.weights],
        [fix(entry, point) for entry in general.start],
    )
    if point[lag] == 0:
        limit = next(itertools.islice(system.derivatives(), result.shift, None))
        return to_digits(lambda: form_ball(limit, point), digits)
    matrix = {place: entry * Form.of(lag) for place, entry in system.matrix.items()}

    def enclose() -> Any:
        moment = exponential_ball(matrix, system.weights, system.start, point)
        return moment / ball(lag, point) ** result.shift

    # By Cayley and Hamilton, a moment vanishes for every τ if its first derivatives do.
    return to_digits(
        enclose, digits, lambda: not any(itertools.islice(system.derivatives(), len(system.start)))
    )
