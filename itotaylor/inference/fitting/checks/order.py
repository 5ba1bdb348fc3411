"""What order of correction in τ would have been enough?"""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from itotaylor.derive.routes import km_series
from itotaylor.errors import ItoTaylorError, silenced
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.moments import increments
from itotaylor.inference.fitting.uncertainty import Uncertainty
from itotaylor.inference.recovery import required_order
from itotaylor.model.sde import SDE
from itotaylor.numeric.functions import to_function

_TOLERANCE = 0.05
_HIGHEST = 6
_LONGEST = 4  # relaxation times


def order_check(found: Estimate, errors: Uncertainty) -> Check:
    """The figure `order` is None where no order would do."""
    # A parameter that may be zero has no relative error worth the name.
    clear = np.abs(found.theta) > 3 * errors.stderr
    order: int | None = None
    if clear.any() and _suits_recovery(found):
        goal = f"{found.family.listed(clear)} to within {_TOLERANCE:.0%}"
        with suppress(ItoTaylorError):  # as for a model that closes only with its fixed values
            order = _for_parameters(found, np.array(found.family.names)[clear].tolist())
    if order is None:
        goal = f"the fitted D̃1 and D̃2 to within {_TOLERANCE:.0%}"
        try:
            order = _for_coefficients(found)
        except ItoTaylorError as error:
            return Check("order", "untested", f"The order that would do is not known: {error}")
    if order is None:
        message = (
            f"No order of the τ-series up to {_HIGHEST} gives {goal}. The fit does not use it."
        )
    elif order == 0:
        message = f"No correction for τ would have been needed to get {goal}."
    else:
        message = f"A correction of order {order} in τ would have been enough to get {goal}."
    return Check("order", "ok", message, None, (("order", order),))


def _suits_recovery(found: Estimate) -> bool:
    """It compares polynomials at x = 0, and tries ever more orders as the lag grows."""
    low, high = found.pairs.span
    if not found.family.closes or max(low, -high) > high - low:
        return False
    return bool(abs(found.family.taylor(found.theta, 0)[1]) * found.pairs.tau < _LONGEST)


def _exact(found: Estimate, x: Array) -> Array:
    """D̃1 and D̃2 of the fitted model."""
    moments = increments(found.moments.at(found.theta)(x))
    return np.asarray(moments / [[found.pairs.tau], [2 * found.pairs.tau]])


def _for_parameters(found: Estimate, names: list[str]) -> int:
    sde, size = found.family.sde, np.abs(found.pairs.span).max()
    measured = {}
    for k, (left, middle, right) in enumerate(_exact(found, size * np.array([-1, 0, 1])), start=1):
        terms = np.array([middle, (right - left) / 2, (right + left) / 2 - middle])
        terms[np.abs(terms) < 1e-13 * np.abs(terms).max()] = 0
        measured[k] = sum(
            sympy.Rational(term / size**power) * sde.states[0] ** power
            for power, term in enumerate(terms)
        )
    fixed = found.family.fixed
    return required_order(sde, measured, found.pairs.tau, _TOLERANCE, fixed=fixed, only=names)


@silenced()  # how far the cut series are off is the very question
def _for_coefficients(found: Estimate) -> int | None:
    groups, sde = found.groups, found.family.sde
    exact, params = _exact(found, groups.x), found.family.named(found.theta)
    weights = groups.count / found.values[1] ** np.array([[1], [2]])
    allowed = _TOLERANCE**2 * (weights * exact**2).sum(axis=1)
    for order in range(_HIGHEST + 1):
        cut = (
            np.array([_series(sde, k, order)(groups.x, found.pairs.tau, **params) for k in (1, 2)])
            if order
            else found.family.coefficients(found.theta, groups.x)
        )
        if (np.nansum(weights * (cut - exact) ** 2, axis=1) <= allowed + 1e-12).all():
            return order if np.isfinite(cut).mean() > 0.9 else None
    return None


@lru_cache(maxsize=64)
def _series(sde: SDE, k: int, order: int) -> Callable[..., Any]:
    return to_function(km_series(sde, k, order))
