"""How well a cut series recovers a1: the numbers behind Fig. 3, at τ = 1."""

import math

from derivations.checks import Results, claim
from derivations.models import OU
from itotaylor import InputError, largest_tau, recover, required_order

SLOPES = (0.3, 0.5, 0.6, 0.8, 0.9)
ORDERS = range(1, 7)
TOLERANCE = 0.05


def recovered(slope: float, order: int | None) -> float | None:
    """a1 from ã1, or None where the cut series has no real root."""
    try:
        return recover(OU, {1: f"-{slope}*x"}, tau=1, order=order, only="a1").params["a1"]
    except InputError as error:
        claim(str(error).startswith("No real root"), "only a missing root stops the recovery")
        return None


def needed(slope: float) -> int:
    return required_order(OU, {1: f"-{slope}*x"}, tau=1, tolerance=TOLERANCE)


def reach(order: int) -> tuple[float, float]:
    """The largest a1 τ at which an order meets the tolerance, and ã1 τ there."""
    lag = largest_tau(OU, {1: "-x"}, tau=0, tolerance=TOLERANCE, order=order)
    return lag, -math.expm1(-lag)


def derive() -> Results:
    roots = [
        (slope, recovered(slope, None), [recovered(slope, n) for n in ORDERS], needed(slope))
        for slope in SLOPES
    ]
    return {"roots": roots, "reach": {n: reach(n) for n in ORDERS}, "tolerance": TOLERANCE}
