"""From the values of a table and the order of its rows to a Sample."""

from dataclasses import dataclass

import numpy as np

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
    numbers: Indices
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
    flat = values.array[:, order.rows].reshape(-1, states)
    kept = np.flatnonzero(~np.isnan(flat).any(axis=1))
    absent = len(flat) - len(kept)
    steps = np.tile(np.append(order.steps, np.inf), paths)
    if absent and len(kept):
        flat, steps = flat[kept], np.add.reduceat(steps, kept)
    steps, tau = steps[: max(len(kept) - 1, 0)], order.tau
    known = np.isfinite(steps)
    if order.uneven and known.any():
        median = float(np.median(steps[known]))
        steps, tau = steps / median, tau * median
    breaks = np.flatnonzero(steps != 1)
    pairs, longer = len(steps) - len(breaks), int(known[breaks].sum())
    if not (known.any() if order.uneven else pairs):
        raise DataError(
            f"No two values are one step apart: the series has {count(len(kept), 'value')}, "
            f"and {absent} missing."
        )
    if absent:
        noun = "empty or missing value" if states == 1 else "incomplete row"
        report.note(f"Left out {count(absent, noun)}.")
    spans = f"{count(pairs, 'pair')} one step apart" + (
        f" and {longer} at other lags" * bool(longer)
    )
    spans = count(pairs + longer, "pair") if order.uneven else spans
    report.note(f"Kept {count(len(kept), 'value')}, with {spans}.")
    return Sample(
        tau,
        order.unit,
        flat[:, 0] if states == 1 else flat,
        breaks + 1,
        tuple(report.notes),
        tuple(report.warnings),
        names=values.names if all(values.names) else (),
        break_steps=steps[breaks],
        places=_places(values, order.rows, kept),
    )


def _places(values: Values, rows: Indices, kept: Indices) -> Places:
    paths, within = np.divmod(kept, len(rows))
    numbers = values.numbers[rows[within]]
    direction = 1 if rows[0] < rows[-1] else -1
    starts = np.flatnonzero(np.r_[True, (np.diff(numbers) != direction) | (np.diff(paths) != 0)])
    return Places(starts, numbers[starts], paths[starts], direction, values.form, values.labels)
