"""The step of a rising sequence of stamps, and which neighbours are one step apart."""

from dataclasses import dataclass

import numpy as np

from itotaylor.data.sample import Flags, Floats

# How far an interval may differ from the step, as a share of it, and still be one step.
JITTER = 0.1


@dataclass(frozen=True)
class Spacing:
    """`single[i]` says that stamps i and i + 1 are one step apart.

    `rival` is the step that the stamps would have if their gaps were only rounding.
    """

    step: float
    single: Flags
    rival: float | None = None


def find_spacing(times: Floats, exact: bool = False) -> Spacing:
    """The spacing of stamps, not all equal. Unless `exact`, they may have been rounded.

    >>> spacing = find_spacing(np.array([0.0, 0.33, 0.67, 1.0, 2.0, 2.33, 2.67, 3.0]))
    >>> round(spacing.step, 4), spacing.single.tolist()
    (0.3333, [True, True, True, False, True, True, True])
    """
    intervals = np.diff(times)
    digit = _last_digit(times)
    if digit:
        np.rint(np.divide(intervals, digit, out=intervals), out=intervals)
        intervals *= digit
    # Gaps only lengthen intervals, so the step is among the shorter ones.
    guess = _quantile(intervals, intervals > 0, 0.25)
    near = (intervals > 0.6 * guess) & (intervals < 1.45 * guess)
    usual = _quantile(intervals, near, 0.5) if near.any() else guess
    single = _within(intervals, usual, JITTER * usual)
    rival = None
    if not exact and not single.all():
        if intervals.max() < 1.75 * intervals.min() and _wander(times) < 0.5 * intervals.mean():
            single[:] = True
        elif digit and usual > 1.5 * digit:
            single |= _rounded(intervals, usual, digit)
        elif digit and intervals.max() < 2.5 * digit:
            # With few long intervals, the two readings give the same step to within 1%.
            many = (intervals > 1.5 * digit).sum() >= max(5, len(intervals) / 100)
            rival = float(intervals.mean()) if many and _wander(times) < 1.1 * digit else None
    return Spacing(float(f"{intervals[single].mean():.12g}"), single, rival)


def _quantile(intervals: Floats, among: Flags, share: float) -> float:
    return float(np.quantile(intervals[among], share, method="lower", overwrite_input=True))


def _within(intervals: Floats, centre: float, reach: float) -> Flags:
    return (intervals >= centre - reach) & (intervals <= centre + reach)


def _last_digit(times: Floats) -> float:
    """The largest of 1, 0.1, 0.01 ... that divides every stamp, or 0 if none does."""
    noise = 4 * np.spacing(max(abs(times[0]), abs(times[-1])))
    for decimals in range(16):
        scale = 10.0**decimals
        if noise * scale > 0.01 or not np.isfinite(noise):
            break
        if (times[-1] - times[0]) * scale >= 0.5 and all(
            (abs(part * scale - np.rint(part * scale)) <= noise * scale).all()
            for part in np.array_split(times, 1 + len(times) // 65536)
        ):
            return 1 / scale
    return 0.0


def _wander(times: Floats) -> float:
    """The width of the band about the best straight line that holds every stamp."""
    rows = np.arange(len(times)) - (len(times) - 1) / 2
    offsets = times - times[0]
    rows *= (rows @ offsets) / (rows @ rows)
    offsets -= rows
    return float(np.ptp(offsets))


def _rounded(intervals: Floats, usual: float, digit: float) -> Flags:
    """The intervals that are one step, if a step between two printable values explains them."""
    below, same, above = (_within(intervals, usual + k * digit, digit / 2) for k in (-1, 0, 1))
    single: Flags = same | (below if below.sum() > above.sum() else above)
    # Rounding errors do not add up along an unbroken run, as true irregularities would.
    drift = intervals - intervals[single].mean()
    drift[~single] = 0.0
    np.cumsum(drift, out=drift)
    run_starts = np.flatnonzero(np.concatenate([[True], ~single[1:]]))
    spread = np.maximum.reduceat(drift, run_starts) - np.minimum.reduceat(drift, run_starts)
    return single if spread.max() <= 2 * digit else same
