"""The step of rising stamps, which may be rounded, and the length of each interval in steps."""

from dataclasses import dataclass

import numpy as np

from itotaylor.data.sample import Flags, Floats

# How far an interval may differ from the step, as a share of it, and still be one step.
JITTER = 0.1


@dataclass(frozen=True)
class Spacing:
    """`lengths[i]` is the time from stamp i to the next, in steps.

    For `uneven` stamps the step is the median interval. `rival` is the step that the stamps
    would have if their gaps were only rounding.
    """

    step: float
    lengths: Floats
    uneven: bool = False
    rival: float | None = None


def find_spacing(times: Floats, known: Flags, exact: bool = False) -> Spacing:
    """The spacing of stamps, from their `known` intervals. Unless `exact`, they may be rounded.

    >>> times = np.array([0.0, 0.33, 0.67, 1.0, 2.0, 2.33, 2.67, 3.0])
    >>> spacing = find_spacing(times, np.diff(times) > 0)
    >>> round(spacing.step, 4), spacing.lengths.tolist()
    (0.3333, [1.0, 1.0, 1.0, 3.0, 1.0, 1.0, 1.0])
    """
    digit = _last_digit(times)
    intervals = np.where(known, np.diff(times), np.inf)
    if digit:
        intervals = np.maximum(np.rint(intervals / digit), 1) * digit
    # Gaps only lengthen intervals, so the step is among the shorter ones, or else the shortest.
    for share in (0.25, 0.02):
        single = _single(times, intervals, _quantile(intervals, known, share), digit, exact)
        step = float(f"{intervals[single].mean():.12g}")
        lengths = np.where(single, 1.0, intervals / step)
        whole = np.rint(lengths)
        # A gap may stray from the grid as far as one step does, or by the hour of daylight saving.
        slack = max(np.ptp(intervals[single]) / step + 1e-6, 0.05 if exact else 0.01)
        on_grid = single | ((whole > 1) & (abs(lengths - whole) <= slack))
        # Pauses between runs of even steps may be of any length.
        pauses = (lengths >= 1.5) & (single.sum() > known.sum() / 2)
        odd = (known & ~on_grid & ~pauses).sum()
        if odd <= max(2 * (single.sum() > 2), 0.1 * known.sum()):
            rival = None if exact or step > 1.5 * digit else _rival(np.unique(times), digit)
            return Spacing(step, np.where(on_grid, whole, lengths), rival=rival)
    median = float(np.median(intervals[known]))
    return Spacing(median, intervals / median, uneven=True)


def _single(times: Floats, intervals: Floats, guess: float, digit: float, exact: bool) -> Flags:
    """The intervals that are one step, where that is near `guess`."""
    usual = _quantile(intervals, (intervals > 0.6 * guess) & (intervals < 1.45 * guess), 0.5)
    single = _within(intervals, usual, JITTER * usual)
    if exact or single.all():
        return single
    reach = max(2.2 * JITTER * usual, min(1.1 * digit, usual / 2))
    if intervals.max() < 1.75 * intervals.min() and _wander(times) < reach:
        return np.ones_like(single)
    return single | _rounded(intervals, usual, digit) if 0 < 1.5 * digit < usual else single


def _rival(times: Floats, digit: float) -> float | None:
    """The step between one and two last digits that would explain these distinct stamps."""
    intervals = np.diff(times)
    # With few long intervals, the two readings give the same step to within 1%.
    many = (intervals > 1.5 * digit).sum() >= max(5, len(intervals) / 100)
    if many and intervals.max() < 2.5 * digit and _wander(times) < 1.1 * digit:
        return float(intervals.mean())
    return None


def unrounded(times: Floats, within: Flags) -> Floats | None:
    """The even clock behind stamps whose last digit grows with them, or None if there is none.

    That is so for significant digits and for single precision. The early stamps show the step,
    and the late ones, which may even repeat, must then lie on the same line.
    """
    stamps, back = (times, slice(None)) if within.all() else np.unique(times, return_inverse=True)
    digits = _growing_digits(stamps)
    if digits is None or not np.ptp(digits):
        return None
    intervals, digit = np.diff(stamps), np.maximum(digits[1:], digits[:-1])
    fine = (intervals > 0) & (digit < intervals / 10)
    if fine.sum() < 10 or digits.max() < 1e-3 * (step := _quantile(intervals, fine, 0.02)):
        return None
    step = intervals[fine & (intervals < 1.25 * step)].mean()
    counts, sharp = np.rint(intervals / step), np.r_[False, digit < step / 3]
    ticks = np.r_[0.0, np.cumsum(counts)]
    step, start = np.polyfit(ticks[sharp], stamps[sharp], 1)
    # Where the digits are too coarse to show a gap, none is assumed. The line tests that.
    counts = np.where(digit < 0.95 * step, np.diff(np.rint((stamps - start) / step)), 1)
    ticks = np.r_[0.0, np.cumsum(counts)]
    even = np.polyval(np.polyfit(ticks, stamps, 1, w=1 / np.maximum(digits, step / 100)), ticks)
    slack = np.clip(digits / 10, step / 100, step / 4)  # for the error of the line itself
    fits = counts.min() > 0 and (abs(stamps - even) <= digits / 2 + slack).all()
    return np.asarray(even[back]) if fits else None


def _growing_digits(stamps: Floats) -> Floats | None:
    """The last digit of each stamp, if they have seven significant digits or fewer."""
    if _last_digit(stamps) >= 1 or not 1e-30 < abs(stamps).max() < 1e30:
        return None
    single = stamps.astype(np.float32)
    if (single == stamps).all():
        return np.spacing(abs(single)).astype(np.float64)
    leading = 10.0 ** np.floor(np.log10(np.maximum(abs(stamps), 1e-100)))
    for places in range(2, 7):
        scaled = stamps / leading * 10**places
        if (abs(scaled - np.rint(scaled)) < 1e-6).all():
            return np.asarray(np.maximum(leading / 10**places, _last_digit(stamps)))
    return None


def _quantile(intervals: Floats, among: Flags, share: float) -> float:
    return float(np.quantile(intervals[among], share, method="lower", overwrite_input=True))


def _within(intervals: Floats, centre: float, reach: float) -> Flags:
    return (intervals >= centre - reach) & (intervals <= centre + reach)


def _last_digit(times: Floats) -> float:
    """The largest of 1, 0.1, 0.01 ... that divides every stamp, or 0 if none does."""
    noise = 4 * np.spacing(abs(times).max())
    for decimals in range(16):
        scale = 10.0**decimals
        if noise * scale > 0.01 or not np.isfinite(noise):
            break
        if np.ptp(times) * scale >= 0.5 and all(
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
