"""Tests that the standardised residuals z have mean 0 and variance 1, at any state and lag."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from itotaylor.errors import ConvergenceError
from itotaylor.inference.fitting.checks.verdict import LEVEL, Check, Status, chance, too_short
from itotaylor.inference.fitting.estimate import Estimate
from itotaylor.inference.fitting.family import Array
from itotaylor.inference.fitting.moments import law_shape
from itotaylor.inference.fitting.pairs import Tally
from itotaylor.inference.fitting.sandwich import FEWEST_BLOCKS
from itotaylor.inference.fitting.uncertainty import Uncertainty

LAGS = (2, 4, 8)
_FIFTHS = 5
# A combination of conditions that keeps less of its variance than this was fitted, not tested.
_FITTED = 0.02


class Residuals(NamedTuple):
    """The residuals at one lag, with the moments and their slopes in each group."""

    lag: int
    tally: Tally
    values: Array
    slopes: Array
    kurtosis: Array


def one_step(found: Estimate) -> Residuals:
    return Residuals(1, found.tally, found.values, found.slopes, found.kurtosis)


def p_value(
    found: Estimate, errors: Uncertainty, residuals: Residuals, on_mean: Array, on_variance: Array
) -> float | None:
    """Of Σ on_mean z = 0 and Σ on_variance (z² − 1) = 0, for each column of those factors.

    The covariance comes from sums over blocks of time, so pairs may overlap. It allows for the
    parameters having been fitted to the same data.
    """
    lag, tally, (_, variance), slopes, kurtosis = residuals
    count, _, second, _, fourth = tally.totals
    a = np.hstack([on_mean, 0 * on_variance])
    b = np.hstack([0 * on_mean, on_variance])
    sums = tally.by_block(a, b)
    pull = (a.T * count / np.sqrt(variance)) @ slopes[0] + (b.T * count / variance) @ slopes[1]
    scores = found.tally.by_block(*found.factors)
    corrected = sums - scores @ errors.response @ pull.T
    # Under heavy tails, most samples lack the rare steps that balance all the others.
    lacking = max(count @ (kurtosis - 1) - (fourth - 2 * second + count).sum(), 0) / count.sum()
    covariance = corrected.T @ corrected + lag * lacking * (b.T * count) @ b
    sizes, axes = np.linalg.eigh((a.T * count) @ a + 2 * (b.T * count) @ b)
    kept = sizes > 1e-10 * sizes[-1]
    whiten = axes[:, kept] / np.sqrt(sizes[kept])
    shares, axes = np.linalg.eigh(whiten.T @ covariance @ whiten)
    free = shares > _FITTED * lag
    if not free.any():
        return None
    along = corrected.sum(axis=0) @ whiten @ axes[:, free]
    return float(chdtrc(free.sum(), (along**2 / shares[free]).sum()))


def shape_check(found: Estimate, errors: Uncertainty) -> Check:
    """Do the mean and the variance of a step depend on the state as the model says?"""
    if found.pairs.blocks < FEWEST_BLOCKS:
        return too_short("shape", "the form of the drift and the diffusion")
    parts = np.eye(_FIFTHS)[(found.groups.rank * _FIFTHS).astype(int)]
    none, residuals = parts[:, :0], one_step(found)
    tests = {
        "drift": p_value(found, errors, residuals, parts, none),
        "diffusion": p_value(found, errors, residuals, none, parts),
    }
    made = {name: p for name, p in tests.items() if p is not None}
    if not made:
        return Check("shape", "untested", "The model is too flexible to test its form.")
    p = min(1.0, len(made) * min(made.values()))
    figures = tuple((f"p_{name}", value) for name, value in tests.items())
    if p >= LEVEL:
        message = f"D̃1 and D̃2 depend on the state as the model says ({chance(p)})."
        return Check("shape", "ok", message, p, figures)
    wrong = " and the ".join(name for name, value in made.items() if len(made) * value < LEVEL)
    message = (
        f"The model has the wrong form for the {wrong}: its misfit changes with the state "
        f"({chance(p)}). The plot (--plot) shows where."
    )
    return Check("shape", "failed", message, p, figures)


class _Lag(NamedTuple):
    lag: int
    p_value: float | None
    measured_rate: float
    predicted_rate: float
    variance_ratio: float


def lag_check(found: Estimate, errors: Uncertainty) -> Check:
    """Does the fit at τ predict the mean and the variance at longer lags?"""
    if found.pairs.blocks < FEWEST_BLOCKS:
        return too_short("lags", "the fit across lags")
    rows, reason = (
        [_row(found, one_step(found), None)],
        "too few stretches are long enough, or too few steps carry the noise.",
    )
    trend = np.column_stack([np.ones(len(found.groups.x)), found.groups.rank - 0.5])
    for lag in LAGS:
        try:
            residuals = _residuals(found, lag)
        except ConvergenceError as error:
            reason = f"the fitted model has no moments there. {error}"
            break
        if np.count_nonzero(residuals.tally.sums[0].sum(axis=1)) < FEWEST_BLOCKS:
            break
        rows.append(_row(found, residuals, p_value(found, errors, residuals, trend, trend[:, :1])))
    tested = {row.lag: row.p_value for row in rows if row.p_value is not None}
    if not tested:
        return Check("lags", "untested", f"The fit cannot be tested at longer lags: {reason}")
    p = min(1.0, len(tested) * min(tested.values()))
    names = ("lags", "p_values", "measured_rates", "predicted_rates", "variance_ratios")
    figures = tuple(zip(names, zip(*rows, strict=True), strict=True))
    status: Status = "ok" if p >= LEVEL else "failed"
    lags = ", ".join(f"{lag}τ" for lag in tested)
    message = f"The fit at τ predicts the mean and the variance at {lags} ({chance(p)})."
    return Check("lags", status, message if p >= LEVEL else _explained(rows, p), p, figures)


def _residuals(found: Estimate, lag: int) -> Residuals:
    moments, x = found.moments.further(lag=lag), found.groups.x
    curves = moments.at(found.theta)
    tally, values = found.pairs.tally(curves, lag), curves(x)
    slopes = found.geometry.slopes(moments, found.frame, x)
    kurtosis = law_shape(found.moments.further(4, lag), found.theta, x)[1]
    return Residuals(lag, tally, values, slopes, kurtosis)


def _row(found: Estimate, residuals: Residuals, p: float | None) -> _Lag:
    """With the rates of relaxation, −ln(slope)/lag, from the slope of the end on the start."""
    count, first, second = residuals.tally.totals[:3]
    mean, variance = residuals.values
    offset = found.groups.x - count @ found.groups.x / count.sum()

    def rate(total_steps: Array) -> float:
        change = offset @ total_steps / (count @ offset**2)
        return -math.log1p(change) / (residuals.lag * found.pairs.tau) if change > -1 else math.inf

    measured, predicted = rate(count * mean + first * np.sqrt(variance)), rate(count * mean)
    return _Lag(residuals.lag, p, measured, predicted, float(second.sum() / count.sum()))


def _explained(rows: list[_Lag], p: float) -> str:
    def joined(values: list[float]) -> str:
        return ", ".join(f"{value:.3g}" for value in values)

    likely = (
        "noise of measurement or rounding, or a slow variable or trend that the model lacks"
        if rows[1].variance_ratio < 1
        else "smoothing or averaging of the record, inertia, or noise that is not white"
    )
    return (
        f"The model does not hold across lags ({chance(p)}), so its parameters describe this step "
        f"only, not the process. At {', '.join(str(row.lag) for row in rows)} steps, the measured "
        f"rate of relaxation is {joined([row.measured_rate for row in rows])} against a predicted "
        f"{joined([row.predicted_rate for row in rows])}, and the variance is "
        f"{joined([row.variance_ratio for row in rows])} times the predicted one. The usual causes "
        f"of this pattern are {likely}."
    )
