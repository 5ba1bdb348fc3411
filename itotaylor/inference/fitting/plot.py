"""The figure of a fit: the finite-time coefficients by state and across lags, and the residuals."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from itotaylor.data import Sample
from itotaylor.errors import ConvergenceError, SimulationError
from itotaylor.inference.binned import km_binned
from itotaylor.inference.fitting.checks import correlation
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.likelihood.problem import Observations
from itotaylor.inference.fitting.moments import exact_moments, increments
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.inference.fitting.replica import Process
from itotaylor.inference.fitting.sandwich import block_count
from itotaylor.notation.printers import printable
from itotaylor.numeric.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colours that stay apart in grey, and to colour-blind eyes.
_FITTED, _TRUE = "#0072B2", "#D55E00"
_FAILED = "#B2182B"
_POINTS: dict[str, Any] = {
    "fmt": "o",
    "color": "black",
    "markersize": 3,
    "elinewidth": 0.8,
    "capsize": 1.5,
    "zorder": 3,
}
# The user's names are shown as they are, never read as mathematics or TeX.
_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
_PER_LINE = 4
_LAGS, _PATHS = 12, 20_000  # of the simulated record that stands for the fit
_FEWEST_SIMULATED, _MOST_VALUES = 300, 200_000
_SAME_LAG = 0.25  # uneven lags within this share of the typical one count as that


def draw(
    process: Process,
    sample: Sample,
    checks: Mapping[str, Check],
    verdict: str,
    values: Sequence[str],
) -> Figure:
    """`values` are the estimates as text."""
    data, count = Observations.of(sample), len(process.record.observed)
    rows = max(count, 2)
    figure = new_figure(2.3 * rows + 3.6)
    panels = figure.subplots(rows + 1, 2)
    with np.errstate(all="ignore"):
        try:
            replica = process.replica(data, _PATHS, _LAGS + 1)
        except SimulationError:
            replica = None
        for i, state in enumerate(process.record.observed):
            own = panels[i] if count > 1 else panels[:2].ravel()
            _coefficients(own, process, sample, i, replica)
            for axes in own:
                axes.set_xlabel(printable(process.sde.states[state].name), **_AS_TYPED)
        _across_lags(panels[-1, 0], data, replica, process)
    _correlations(panels[-1, 1], checks.get(correlation.NAME))
    for axes in panels.ravel():
        axes.tick_params(direction="in", which="both", top=True, right=True)
    _mark_failures(panels, checks, count)
    lines = (",   ".join(values[i : i + _PER_LINE]) for i in range(0, len(values), _PER_LINE))
    title = [*textwrap.wrap(printable(verdict), 95), *lines]
    figure.suptitle("\n".join(title), fontsize=10, wrap=True, **_AS_TYPED)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    handles, labels = handles[-1:] + handles[:-1], labels[-1:] + labels[:-1]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.align_ylabels()
    return figure


def _one_step(data: Observations, i: int, lag: float) -> Sample:
    """One state of the pairs that are about this lag apart."""
    near = np.abs(data.lags / lag - 1) < _SAME_LAG
    return Sample(lag, None, data.values[:, i].copy(), np.flatnonzero(~near)[1:])


def _coefficients(
    panels: Any, process: Process, sample: Sample, i: int, replica: Observations | None
) -> None:
    """D̃1, D̃2, ... of one observed state, against that state."""
    sde, data = process.sde, Observations.of(sample)
    pairs = Pairs(_one_step(data, i, data.typical_lag), 1)
    logarithmic, edges = _spans_decades(pairs), _edges(pairs)
    binned = km_binned(pairs.sample, bins=edges, min_count=int(np.clip(pairs.count // 100, 3, 30)))
    x = (np.geomspace if logarithmic else np.linspace)(binned.low[0], binned.high[-1], 300)
    fitted, true = (x, np.zeros((0, len(x)))), None
    if sde.dimension == 1 and not sde.jumps:
        family, theta = Family(sde, None, None), process.settings.model
        true = np.vstack([family.coefficients(theta, x), np.zeros((2, len(x)))])
    if true is not None and process.record.is_direct(sde):
        fitted = x, _fitted(family, pairs, theta, x)
    elif replica is not None:
        simulated = km_binned(
            _one_step(replica, i, pairs.tau), bins=edges, min_count=_FEWEST_SIMULATED
        )
        fitted = simulated.x, np.array([simulated.value[k] for k in range(1, 5)])
    for k, axes in enumerate(panels, start=1):
        axes.errorbar(
            binned.x,
            binned.value[k],
            binned.error[k],
            label="measured, ± 1 standard error",
            **_POINTS,
        )
        if k <= len(fitted[1]):
            axes.plot(
                fitted[0], fitted[1][k - 1], color=_FITTED, label=f"fitted, at τ = {pairs.tau:.4g}"
            )
        if true is not None:
            axes.plot(x, true[k - 1], "--", color=_TRUE, label="true coefficient of the fit")
        axes.set_ylabel(rf"$\tilde{{D}}_{k}$", fontsize=12)
        if logarithmic:
            axes.set_xscale("log")
            _signed_logarithm(axes, binned.value[k])
        else:
            axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
            axes.locator_params(nbins=6)


def mean_square_steps(data: Observations, lag: float) -> tuple[Array, Array, Array]:
    """By whole number of lags: the mean lag, and each state's mean square step with its error."""
    times, path = (
        np.cumsum(np.where(np.isinf(data.lags), 0, data.lags)),
        np.cumsum(np.isinf(data.lags)),
    )
    blocks = block_count(len(times) // _LAGS)
    sums = np.zeros((2 + data.values.shape[1], blocks * (_LAGS + 1)))
    for offset in range(1, min(2 * _LAGS, len(times))):
        spans = times[offset:] - times[:-offset]
        first = np.flatnonzero((path[offset:] == path[:-offset]) & (spans < (_LAGS + 0.5) * lag))
        cells = first * blocks // len(times) * (_LAGS + 1) + np.rint(spans[first] / lag).astype(int)
        squares = (data.values[first + offset] - data.values[first]).T ** 2
        for row, weights in zip(sums, (None, spans[first], *squares), strict=True):
            row += np.bincount(cells, weights, len(row))
    counts, spans, *squares = sums.reshape(len(sums), blocks, -1)[..., 1:]  # type: ignore[assignment]
    totals, means = counts.sum(axis=0), np.sum(squares, axis=1) / counts.sum(axis=0)
    errors = np.linalg.norm(squares - means[:, None] * counts, axis=1) / totals
    return spans.sum(axis=0) / totals, means, errors


def _across_lags(
    axes: Axes, data: Observations, replica: Observations | None, process: Process
) -> None:
    """The mean square step over twice the lag. Each state of a system is in units of its first."""
    lags, means, errors = mean_square_steps(data.excerpt(_MOST_VALUES), data.typical_lag)
    units = means[:, :1] / (2 * lags[0]) if len(means) > 1 else np.ones((1, 1))
    for state, mean, error, marker in zip(
        process.record.observed, means / units, errors / units, itertools.cycle("os^"), strict=False
    ):
        axes.errorbar(
            lags,
            mean / (2 * lags),
            error / (2 * lags),
            label=printable(process.sde.states[state].name),
            **_POINTS | {"fmt": marker},  # type: ignore[arg-type]
        )
    if replica is not None:
        lags, means, _ = mean_square_steps(replica, data.typical_lag)
        axes.plot(lags, (means / units / (2 * lags)).T, color=_FITTED)
    if len(means) > 1:
        for text in axes.legend(frameon=False, fontsize=9).get_texts():
            text.set(**_AS_TYPED)
    axes.set_xlabel("lag")
    axes.set_ylabel(r"mean $\tilde{D}_2$" + " (relative)" * (len(means) > 1), fontsize=11)
    axes.set_xlim(left=0)
    axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)


def _correlations(axes: Axes, check: Check | None) -> None:
    axes.set_xlabel("steps apart")
    axes.set_ylabel("correlation of residuals", fontsize=11)
    if check is None or "values" not in check.details:
        axes.text(0.5, 0.5, "not tested", transform=axes.transAxes, ha="center")
        return
    values = check.details["values"]
    axes.axhline(0, color=_FITTED)
    axes.errorbar(range(1, len(values) + 1), values, check.details["errors"], **_POINTS)


def _mark_failures(panels: Any, checks: Mapping[str, Check], states: int) -> None:
    """Each failed check is named over the panels that show it."""
    first, second = panels[:states, 0], panels[:states, 1]
    places = {
        "drift": first,
        "shape": [*first, *second],
        "multiplicative": second,
        "higher_moments": panels[1] if states == 1 else second,
        "step": panels[-1, :1],
        "lags": panels[-1, :1],
        correlation.NAME: panels[-1, 1:],
    }
    for axes in panels.ravel():
        if failed := [
            name
            for name, check in checks.items()
            if check.status == "failed" and axes in places[name]
        ]:
            axes.set_title(f"failed: {', '.join(failed)}", color=_FAILED, fontsize=10, loc="right")
            for spine in axes.spines.values():
                spine.set(color=_FAILED, linewidth=1.8)


def _spans_decades(pairs: Pairs) -> bool:
    """Whether even bins would put most of a positive series into the first."""
    low, middle, high = pairs.quantiles[[0, 50, -2]]
    return bool(low > 0 and high > 30 * middle)


def _signed_logarithm(axes: Axes, values: Array) -> None:
    if len(sizes := np.abs(values[np.isfinite(values) & (values != 0)])):
        decades = np.ptp(np.log10(sizes))
        # The gap around 0 must hold three labels.
        axes.set_yscale("symlog", linthresh=sizes.min(), linscale=1 + decades / 4)


def _edges(pairs: Pairs) -> Array:
    low, high = pairs.quantiles[[0, -1]] if pairs.count < 1000 else pairs.quantiles[[1, -2]]
    if low == high:
        low, high = pairs.span
    bins = int(np.clip(math.sqrt(pairs.count) / 3, 2, 25))
    return np.asarray((np.geomspace if _spans_decades(pairs) else np.linspace)(low, high, bins + 1))


def _fitted(family: Family, pairs: Pairs, theta: Array, x: Array) -> Array:
    """D̃1..D̃4, or the first two if the others do not exist."""
    try:
        moments = exact_moments(family, pairs, order=4).at(theta)(x)
    except ConvergenceError:
        moments = exact_moments(family, pairs).at(theta)(x)
    divisors = [[math.factorial(k) * pairs.tau] for k in range(1, len(moments) + 1)]
    return np.asarray(increments(moments) / divisors)
