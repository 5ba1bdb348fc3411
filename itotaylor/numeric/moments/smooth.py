"""The mean of the increment and its central moments as functions of one state, for a search."""

from collections.abc import Callable
from functools import cache
from math import comb

import numpy as np

from itotaylor.derive.result import Quantity
from itotaylor.errors import ConvergenceError
from itotaylor.model.sde import SDE
from itotaylor.numeric.moments.polynomials import MomentPolynomials
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.solution import BackwardSolution

# From x to the mean of the increment, its variance, and any higher central moments, as rows.
Curves = Callable[[Array], Array]

_FASTEST = 1e12  # rates per lag


@cache
def _pearson(order: int) -> tuple[MomentPolynomials, list[slice]]:
    """The general model whose moments close, and where each moment's coefficients stand."""
    sde = SDE(drift="c0 + c1*x", diffusion="c2 + c3*x + c4*x^2")
    quantities = [Quantity("km" if k == 1 else "central", (k,)) for k in range(1, order + 1)]
    moments = MomentPolynomials(sde, quantities)
    assert moments.unknowns == list(sde.parameters)
    moments.select([(q, (power,)) for q in quantities for power in range(q.k[0], -1, -1)])
    ends = np.cumsum(range(2, order + 2)).tolist()
    return moments, list(map(slice, [0, *ends], ends))


def closed_curves(taylor: Array, centre: float, unit: float, tau: float, order: int) -> Curves:
    """For an affine drift and a quadratic diffusion, through the central moment of this order.

    `taylor` holds D1, D1', D2, D2' and D2''/2 at the `centre`, and `unit` is a typical distance.
    """
    rates = taylor * tau / unit ** np.array([1, 0, 2, 1, 0])
    if not np.abs(rates).max() < _FASTEST:
        raise ConvergenceError("The coefficients are not finite on the range of the data.")
    moments, places = _pearson(order)
    values = moments.values(rates, 1.0)
    polynomials = [values[place] * unit**k for k, place in enumerate(places, 1)]
    return lambda x: np.array([np.polyval(p, (x - centre) / unit) for p in polynomials])


def solved_curves(solution: BackwardSolution, order: int, span: Array, tolerance: float) -> Curves:
    """From a solution of the backward equation on the `span`, which has this relative accuracy.

    The moments past the variance are NaN where they cancel.
    """

    def curves(x: Array) -> Array:
        raw = solution.moments(range(1, order + 1), x.clip(*span))
        mean, central = raw[0], raw.copy()
        for k in range(2, order + 1):
            central[k - 1] += (1 - k) * (-mean) ** k
            for j in range(2, k):
                central[k - 1] += comb(k, j) * raw[j - 1] * (-mean) ** (k - j)
            if k > 2:
                central[k - 1, tolerance * np.abs(mean) ** k > 0.1 * central[1] ** (k / 2)] = np.nan
        return central

    return curves
