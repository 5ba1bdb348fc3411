"""The figure: measured D̃1..D̃4, the fitted finite-τ curves and the true coefficients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from itotaylor.data import Sample
from itotaylor.errors import ConvergenceError
from itotaylor.inference.binned import Binned, km_binned
from itotaylor.inference.fitting.family import Array, Family
from itotaylor.inference.fitting.moments import exact_moments, increments
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.model.sde import SDE
from itotaylor.notation.printers import printable
from itotaylor.numeric.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colours that stay apart in grey, and to colour-blind eyes.
_FITTED, _TRUE = "#0072B2", "#D55E00"
_PER_LINE = 4


def draw(sde: SDE, params: Mapping[str, float], sample: Sample, values: Sequence[str]) -> Figure:
    figure = new_figure()
    family, theta = Family(sde, None, None), np.array(list(params.values()))
    with np.errstate(all="ignore"):
        pairs = Pairs(sample, 1)
        binned = _binned(pairs)
        logarithmic = _spans_decades(pairs)
        x = (np.geomspace if logarithmic else np.linspace)(binned.low[0], binned.high[-1], 300)
        fitted = _fitted(family, pairs, theta, x)
        true = np.vstack([family.coefficients(theta, x), np.zeros((2, len(x)))])
    panels = figure.subplots(2, 2, sharex=True)
    for k, axes in enumerate(panels.ravel(), start=1):
        axes.errorbar(
            binned.x,
            binned.value[k],
            binned.error[k],
            fmt="o",
            color="black",
            markersize=3,
            elinewidth=0.8,
            capsize=1.5,
            zorder=3,
            label="measured, ± 1 standard error",
        )
        if k <= len(fitted):
            axes.plot(x, fitted[k - 1], color=_FITTED, label=f"fitted, at τ = {sample.tau:.4g}")
        axes.plot(x, true[k - 1], "--", color=_TRUE, label="true coefficient of the fit")
        axes.set_ylabel(rf"$\tilde{{D}}_{k}$", fontsize=12)
        axes.tick_params(direction="in", top=True, right=True)
        if logarithmic:
            axes.set_xscale("log")
            _signed_logarithm(axes, binned.value[k])
        else:
            axes.ticklabel_format(scilimits=(-3, 4), useMathText=True)
            axes.locator_params(nbins=6)
    # The user's names are shown as they are, never read as mathematics or TeX.
    for axes in panels[1]:
        axes.set_xlabel(printable(sde.states[0].name), parse_math=False, usetex=False, fontsize=11)
    lines = (",   ".join(values[i : i + _PER_LINE]) for i in range(0, len(values), _PER_LINE))
    figure.suptitle("\n".join(lines), fontsize=10, parse_math=False, usetex=False, wrap=True)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    handles, labels = handles[-1:] + handles[:-1], labels[-1:] + labels[:-1]
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    figure.align_ylabels()
    return figure


def _spans_decades(pairs: Pairs) -> bool:
    """Whether even bins would put most of a positive series into the first."""
    low, middle, high = pairs.quantiles[[0, 50, -2]]
    return bool(low > 0 and high > 30 * middle)


def _signed_logarithm(axes: Axes, values: Array) -> None:
    if len(sizes := np.abs(values[np.isfinite(values) & (values != 0)])):
        decades = np.ptp(np.log10(sizes))
        # The gap around 0 must hold three labels.
        axes.set_yscale("symlog", linthresh=sizes.min(), linscale=1 + decades / 4)


def _binned(pairs: Pairs) -> Binned:
    low, high = pairs.quantiles[[0, -1]] if pairs.count < 1000 else pairs.quantiles[[1, -2]]
    if low == high:
        low, high = pairs.span
    bins = int(np.clip(math.sqrt(pairs.count) / 3, 2, 25))
    edges = (np.geomspace if _spans_decades(pairs) else np.linspace)(low, high, bins + 1)
    return km_binned(pairs.sample, bins=edges, min_count=int(np.clip(pairs.count // 100, 3, 30)))


def _fitted(family: Family, pairs: Pairs, theta: Array, x: Array) -> Array:
    """D̃1..D̃4, or the first two if the others do not exist."""
    try:
        moments = exact_moments(family, pairs, order=4).at(theta)(x)
    except ConvergenceError:
        moments = exact_moments(family, pairs).at(theta)(x)
    divisors = [[math.factorial(k) * pairs.tau] for k in range(1, len(moments) + 1)]
    return np.asarray(increments(moments) / divisors)
