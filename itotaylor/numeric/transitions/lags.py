"""The lags of many pairs: their checks, their bands, and interpolation between them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, ModelError
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import require_formulas
from itotaylor.runtime.arrays import Array

Indices = NDArray[np.intp]


def require_autonomous(sde: SDE) -> None:
    """Refuse a model whose step depends on more than its start and its lag."""
    require_formulas(sde)
    if any(formula.has(sde.time) for formula in sde.formulas):
        raise ModelError(f"The law of a step needs a model without explicit time {sde.time}.")


def checked_lags(lags: Any, *states: Array) -> Array:
    """The lags as an array, if each is positive and has its finite states."""
    checked = np.asarray(lags, dtype=np.float64)
    if checked.ndim != 1 or not checked.size or any(len(x) != checked.size for x in states):
        raise InputError("Expected one lag for each pair, and at least one pair.")
    if not (checked > 0).all() or not all(np.isfinite(x).all() for x in (checked, *states)):
        raise InputError("The lags must be positive, and the lags and the states finite.")
    return checked


def lag_bands(lags: Array, ratio: float) -> list[Indices]:
    """The pairs, in bands within which the lags differ by a factor below `ratio`.

    >>> [band.tolist() for band in lag_bands(np.array([1.0, 9.0, 5.0]), 2)]
    [[1, 2], [0]]
    """
    level = np.floor(np.log(lags.max() / lags) / np.log(ratio))
    return [np.flatnonzero(level == k) for k in np.unique(level)]


def lagrange_weights(nodes: Array, points: Array) -> Array:
    """The share of each node in the interpolating polynomial at each point: (point, node)."""
    weights = np.ones((len(points), len(nodes)))
    for j, node in enumerate(nodes):
        for other in np.delete(nodes, j):
            weights[:, j] *= (points - other) / (node - other)
    return weights
