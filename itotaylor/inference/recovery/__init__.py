"""From measured finite-time coefficients to the true parameters."""

from itotaylor.inference.recovery.inversion import recover
from itotaylor.inference.recovery.orders import largest_tau, required_order
from itotaylor.inference.recovery.result import NoSolutionError, Recovery, UndeterminedError

__all__ = [
    "NoSolutionError",
    "Recovery",
    "UndeterminedError",
    "largest_tau",
    "recover",
    "required_order",
]
