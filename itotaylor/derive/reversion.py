"""The true drift and diffusion as τ-series in the measured ones."""

import math
from functools import cache

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import ZERO, Form, total
from itotaylor.derive.budget import Budget, Progress
from itotaylor.derive.operators import Operators
from itotaylor.derive.result import Quantity
from itotaylor.derive.routes import read_order
from itotaylor.derive.series import Series, Table
from itotaylor.errors import ModelError
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE


@exclusive
def km_reversion(
    order: int, measured: SDE | None = None, *, progress: Progress | None = None
) -> Table:
    """The true D1 and D2 through τ^order, from the D̃1 and D̃2 measured at the lag τ.

    `measured` holds those two as its drift and diffusion. By default they are the unspecified
    functions M1(x) and M2(x), which LaTeX shows as D̃1 and D̃2.

    >>> km_reversion(1)[1][1]
    -M1(x)*Derivative(M1(x), x)/2 - M2(x)*Derivative(M1(x), (x, 2))/2
    """
    order = read_order(order)
    if measured is None:
        measured = SDE("M1(x)", "M2(x)", latex={"M1": r"\tilde{D}_1", "M2": r"\tilde{D}_2"})
    operators = Operators(measured)
    if measured.dimension > 1 or measured.jumps or measured.time_dependent:
        raise ModelError("The reversion needs one state, no jumps and no explicit time.")
    (x,) = measured.states
    true = {1: [operators.drift[0]], 2: [operators.diffusion[0][0]]}

    @cache
    def slope(m: int, n: int, i: int, times: int) -> Form:
        return derivative(slope(m, n, i, times - 1), x) if times else power(m, n, i)

    def power(m: int, n: int, i: int) -> Form:
        """The τ^i term of L0^n x^m, where L0 is itself a series."""
        if n == 0:
            return ZERO if i else to_form(x**m)
        return total(true[q][j] * slope(m, n - 1, i - j, q) for q in true for j in range(i + 1))

    budget = Budget(order, progress)
    for p in range(1, order + 1):
        # The τ^p term of D̃k must vanish. Beside the new unknown, it has only earlier ones.
        first, second = (
            total(slope(m, n, p - n + 1, 0) / math.factorial(n) for n in range(2, p + 2))
            for m in true
        )
        true[1].append(-first)
        true[2].append(Form.of(x) * first - second / 2)
        budget.count([true[1][-1], true[2][-1]])
    return Table(Series(measured, Quantity("true", (k,)), tuple(true[k])) for k in true)
