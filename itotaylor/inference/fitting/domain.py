"""The refusal of values at which the model gives no process."""

import numpy as np
from numpy.typing import NDArray

from itotaylor.data import Sample
from itotaylor.errors import DataError, listed
from itotaylor.model.sde import SDE


def outside_domain(sde: SDE, sample: Sample, outside: NDArray[np.bool_]) -> DataError:
    """`outside` marks the values at which the model fails for plausible parameters."""
    span = ""
    if sde.dimension == 1:
        span = (
            f"The series runs from {sde.states[0]} = {sample.values.min():.6g} to "
            f"{sample.values.max():.6g}. "
        )
    cause = (
        f"{span}No values of the parameters were found that make the drift finite and the "
        "diffusion positive on all of the data."
    )
    if not outside.any() or outside.all():
        return DataError(f"{cause} Check the model, the column, and any bounds or fixed values.")
    first, count = int(outside.argmax()), int(outside.sum())
    value = listed(f"{x:.6g}" for x in np.atleast_1d(sample.values[first]))
    noisy = ' If noise of measurement took them there, estimate it with noise="e" (--noise e).'
    return DataError(
        f"{cause} {count} of the {len(outside)} values lie{'s' * (count == 1)} outside the model's "
        f"domain; the first is {value}, at {sample.place(first)}.{noisy * (sde.dimension == 1)}"
    )
