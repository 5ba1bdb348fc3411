"""From the values of a table and the order of its rows to a Sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.report import Report, count
from itotaylor.data.sample import Flags, Floats, Indices, Places, Sample
from itotaylor.errors import DataError


@dataclass(frozen=True)
class Values:
    """`array[path, row, state]`, with NaN for a missing value.

    A user finds a row under `numbers[row]`. `form` and `labels` are those of `Places`.
    """

    array: Floats
    names: tuple[str, ...]
    numbers: NDArray[np.integer[Any]]
    form: str
    labels: tuple[str, ...]

    @property
    def filled(self) -> Flags:
        """Which rows hold a value."""
        return np.asarray(~np.isnan(self.array).all(axis=(0, 2)))


@dataclass(frozen=True)
class Order:
    """The rows in time order, track after track.

    `steps[i]` is the time from `rows[i]` to `rows[i + 1]` over `tau`, or infinite if unknown.
    """

    rows: Indices
    steps: Floats
    tau: float
    unit: str | None = None
    uneven: bool = False


def assemble(values: Values, order: Order, report: Report) -> Sample:
    paths, _, states = values.array.shape
    flat = values.array.take(order.rows, axis=1).reshape(-1, states)
    present = np.asarray(~np.isnan(flat).any(axis=1))
    places = _places(values, order.rows, present)
    absent, steps, tau = len(flat) - present.sum(), order.steps, order.tau
    if absent or paths > 1:
        # The steps across missing values add up, and an unknown one leaves the sum unknown.
        steps = np.tile(np.append(steps, np.inf), paths)
        flat, steps = flat[present], np.add.reduceat(steps, np.flatnonzero(present))[:-1]
    known = np.isfinite(steps)
    if order.uneven and known.any():
        median = float(np.median(steps[known]))
        steps, tau = steps / median, tau * median
    breaks = np.flatnonzero(steps != 1)
    pairs, longer = len(steps) - len(breaks), int(known[breaks].sum())
    if not (known.any() if order.uneven else pairs):
        raise DataError(
            f"No two values are one step apart: the series has {count(len(flat), 'value')}, "
            f"and {absent} missing."
        )
    if absent:
        noun = "empty or missing value" if states == 1 else "incomplete row"
        report.note(f"Left out {count(absent, noun)}.")
    spans = (
        count(pairs + longer, "pair") if order.uneven else f"{count(pairs, 'pair')} one step apart"
    )
    if longer and not order.uneven:
        spans += f" and {longer} at other lags"
    report.note(f"Kept {count(len(flat), 'value')}, with {spans}.")
    return Sample(
        tau,
        order.unit,
        flat[:, 0] if states == 1 else flat,
        breaks + 1,
        tuple(report.notes),
        tuple(report.warnings),
        names=values.names if all(values.names) else (),
        break_steps=steps[breaks],
        places=places,
    )


def _places(values: Values, rows: Indices, present: Flags) -> Places:
    numbers, direction = values.numbers[rows], 1 if rows[0] < rows[-1] else -1
    follows = np.tile(np.r_[False, np.diff(numbers) == direction], len(values.array))
    follows[1:] &= present[:-1]
    paths, within = np.divmod(np.flatnonzero(present & ~follows), len(rows))
    starts = np.flatnonzero(~follows[present])
    return Places(
        starts, numbers[within].astype(np.intp), paths, direction, values.form, values.labels
    )
