"""Removing the bias of a filter that is not exact, by indirect inference.

Where the noise depends on the state, the Kalman filter's prediction is not quite the conditional
mean, so its score does not average to 0 at the truth. A simulated record shows by how much, and one
Newton step takes that out (Gouriéroux, Monfort and Renault, J. Appl. Econom. 8, S85 (1993)).
"""

from typing import NamedTuple

import numpy as np

from itotaylor.inference.fitting.likelihood.estimate import Optimum
from itotaylor.inference.fitting.likelihood.maximiser import totals
from itotaylor.inference.fitting.likelihood.route import Route
from itotaylor.inference.fitting.replica import SUBSTEPS, Process
from itotaylor.runtime.arrays import Array

_MULTIPLE = 8  # simulated values for each recorded one,
_FEWEST, _MANY = 50_000, 1_000_000  # but at least so many, and past these only as many
_LONGEST = 100  # values in a simulated path
_STEP = 0.1  # of a difference, in standard errors


class Correction(NamedTuple):
    """θ and its covariance, and the starts and residuals of a record that the model does fit."""

    theta: Array
    covariance: Array
    reference: tuple[Array, Array]


def corrected(route: Route, found: Optimum, process: Process) -> Correction:
    data, local, lag = found.likelihood.data, found.local, found.likelihood.data.typical_lag
    count = len(data.later)
    length = int(np.clip(len(data.lags) / (len(data.lags) - count), 2, _LONGEST))
    paths = int(np.clip(_MULTIPLE * count, _FEWEST, max(_MANY, count)) / (length - 1))
    replica = process.replica(data, paths, length)
    # The replica's exposure is a whole number of its substeps, so the filter must take that one.
    exposure = max(process.open_steps(lag), 1e-6) * lag / SUBSTEPS
    unknowns, theta = found.likelihood.unknowns.with_exposure(exposure, local.theta)
    likelihood = route(unknowns, replica, found.units)
    likelihood.prepare(theta)
    moves = np.diag(_STEP / np.sqrt(np.diag(local.curvature)))
    above, below = totals(likelihood, np.vstack([theta + moves, theta - moves])).reshape(2, -1)
    share = count / len(replica.later)
    bias = np.linalg.solve(moves @ local.curvature @ moves, share * (above - below) / 2) @ moves
    bounds = found.likelihood.unknowns.lower, found.likelihood.unknowns.upper
    reference = replica.pairs[0], likelihood.residuals(theta)
    return Correction(
        (local.theta - bias).clip(*bounds), found.errors.covariance * (1 + share), reference
    )
