"""An expansion of the log transition density as numbers, with its error and its fallback.

The expansion fails far in the tails and at long lags. There the value passes smoothly into the
logarithm of its leading normal law, which is bounded, so that an optimiser finds nothing to run to.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from itotaylor.errors import InputError, warn_caller
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.density_polynomial import DensityPolynomial, polynomial_values
from itotaylor.runtime.points import Points, batches
from itotaylor.runtime.series import PRECISIONS, UNDEFINED_DIGITS
from itotaylor.runtime.tape import Tape, run_tape, stacked_balls

# The rounding error of a logarithm, per unit of 1 + its size.
DENSITY_ACCURACY = 5e-13
# The fallback begins at this error of the logarithm, and is complete at twice as much.
TOLERATED_ERROR = 0.5
# Far below the peak a rough logarithm is still worth more than the normal law's: this share of it.
TOLERATED_SHARE = 0.05
# The same for the height of the logarithm above the peak of the leading law.
TOLERATED_EXCESS = 1.0
# The terms are not even tried past this square of a distance, in standard deviations.
FARTHEST = 1e8
# An error estimate may be uncertain by this share.
ERROR_ACCURACY = 0.1


class LogDensity(NamedTuple):
    """Tapes of the states, their next values, the lag at number `lag`, and the parameters.

    `normal` gives the logarithm of the leading normal law, the squared distance from its centre,
    and the peak that the expansion should stay near, which is NaN outside the state space. Each of
    the `expansions` gives the logarithm, its error, and a remainder. The first one whose remainder
    is negligible counts. `needs` says what holds wherever there is a density.
    """

    lag: int
    normal: Tape
    expansions: tuple[Tape, ...]
    polynomial: DensityPolynomial | None
    needs: str


def _settled(
    tape: Tape, points: Points, chosen: Any, is_settled: Callable[[Array, Array], Any]
) -> Array:
    """The outputs by (output, chosen point), each in the fewest digits that settle it, or NaN."""
    found, pending = np.full((len(tape.outputs), len(chosen)), np.nan), np.arange(len(chosen))
    for arithmetic in PRECISIONS:
        if arithmetic.digits > UNDEFINED_DIGITS or not len(pending):
            break
        done = np.zeros(len(chosen), dtype=bool)
        for part in batches(pending, len(tape.outputs) + tape.registers // 8):
            with arithmetic.active():
                inputs = [arithmetic.numbers(column) for column in points.at(chosen[part])]
                balls = stacked_balls(run_tape(tape, arithmetic, inputs), arithmetic, len(part))
                values, radii = (ball.astype(np.float64) for ball in balls)
                done[part] = np.isfinite(values[0]) & is_settled(values, radii)
            found[:, part] = np.where(done[part], values, np.nan)
        pending = pending[~done[pending]]
    return found


def _negligible(error: Array, value: Array) -> Any:
    return abs(error) <= DENSITY_ACCURACY * (1 + abs(value))


def _expanded(density: LogDensity, points: Points, chosen: Any) -> Array:
    """The logarithm by the expansion and its error, as two rows."""

    def is_settled(values: Array, radii: Array) -> Any:
        sharp = radii[1] <= ERROR_ACCURACY * values[1] + DENSITY_ACCURACY
        return _negligible(radii[0], values[0]) & sharp

    found, pending = np.full((2, len(chosen)), np.nan), np.arange(len(chosen))
    for tape in density.expansions:
        value, error, remainder = _settled(tape, points, chosen[pending], is_settled)
        valid = _negligible(remainder, value)
        found[:, pending[valid]] = value[valid], error[valid]
        pending = pending[~valid]
    return found


def _place(density: LogDensity, points: Points, chosen: Any) -> str:
    numbers = [f"{column[0]:g}" for column in points.at(chosen[:1])]
    start, end = (", ".join(numbers[i : i + density.lag // 2]) for i in (0, density.lag // 2))
    place = f"the step from {start} to {end} at the lag {numbers[density.lag]}"
    return (
        place if points.count == 1 else f"{len(chosen)} of {points.count} points, such as {place}"
    )


def _estimates(density: LogDensity, points: Points, chosen: Any) -> tuple[Array, Array]:
    normal, distance, peak = _settled(
        density.normal, points, chosen, lambda values, radii: _negligible(radii[0], values[0])
    )
    if len(singular := chosen[np.isnan(normal)]):
        raise InputError(
            f"The density has no expansion at {_place(density, points, singular)}: the diffusion "
            f"is singular or the model is not defined there. It needs {density.needs}."
        )
    value, error = np.array([normal, np.full(len(chosen), np.inf)])
    near = np.flatnonzero((distance <= FARTHEST) & np.isfinite(peak))
    value[near], error[near] = _expanded(density, points, chosen[near])
    with np.errstate(all="ignore"):
        tolerated = TOLERATED_ERROR + TOLERATED_SHARE * np.maximum(peak - value, 0)
        failure = np.maximum(error / tolerated, (value - peak) / TOLERATED_EXCESS)
        share = np.clip(np.nan_to_num(failure, nan=2.0) - 1, 0, 1)
        blend = value + share * share * (3 - 2 * share) * (normal - value)
        error = np.where(share > 0, np.inf, error + DENSITY_ACCURACY * (1 + abs(value)))
    return np.where(share < 1, blend, normal), error


def log_density_estimate(density: LogDensity, *arguments: Array) -> tuple[Array, Array]:
    """The logarithm and an estimate of its error, which is infinite where it has fallen back."""
    points = Points(arguments)
    (value, error), asked = np.full((2, points.count), np.nan), points.finite()
    value[asked], error[asked] = _estimates(density, points, asked)
    return value.reshape(points.shape)[()], error.reshape(points.shape)[()]


def log_density_value(density: LogDensity, *arguments: Array) -> Array:
    """The logarithm, with a warning where it has fallen back."""
    points = Points(arguments)
    if density.polynomial is None or not points.count:
        value, rest = np.full(points.count, np.nan), points.finite()
    else:
        limits = DENSITY_ACCURACY, TOLERATED_ERROR, TOLERATED_EXCESS
        value = polynomial_values(density.polynomial, points, *limits)
        if len(rest := np.flatnonzero(np.isnan(value))):
            rest = np.intersect1d(rest, points.finite(), assume_unique=True)
    if len(rest):
        value[rest], error = _estimates(density, points, rest)
        if len(failed := rest[np.isinf(error)]):
            warn_caller(
                f"The expansion of the density fails at {_place(density, points, failed)}. There "
                "it falls back to the leading normal law, which is bounded but no estimate. The "
                "error is infinite at these points, as `with_error` or `log_density_with_error` "
                "shows."
            )
    return value.reshape(points.shape)[()]
