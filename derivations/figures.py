"""The five figures."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from derivations import truncation
from derivations.experiments import ADDITIVE, EDGES, MULTIPLICATIVE, TRUNCATIONS, Run
from derivations.exponentials import EXACT
from derivations.models import PAPER
from itotaylor import Binned, km_series, to_function

_WIDTH = 6.4  # inches, the text width of the document
_POINTS = "#d1490b"


def _panel(axes: Axes, k: int, run: Run, binned: Binned) -> None:
    xs = np.linspace(EDGES[0], EDGES[-1], 201)
    series = km_series(PAPER, k, max(TRUNCATIONS))
    true, exact = (to_function(r)(xs, 1, **run.params) for r in (series.truncate(0), EXACT[k]))
    axes.plot(xs, true, "--", color="0.35", linewidth=0.9, label="true")
    shades = mpl.colormaps["Blues"](np.linspace(0.3, 0.95, len(TRUNCATIONS)))
    for order, shade in zip(TRUNCATIONS, shades, strict=True):
        cut = to_function(series.truncate(order))(xs, 1, **run.params)
        axes.plot(xs, cut, color=shade, linewidth=0.9, label=f"order {order}")
    axes.plot(xs, exact, color="black", linewidth=1.7, label="exact")
    axes.errorbar(
        binned.x,
        binned.value[k],
        binned.error[k],
        fmt="o",
        color=_POINTS,
        markerfacecolor="white",
        markersize=2.8,
        markeredgewidth=0.8,
        elinewidth=0.8,
        zorder=3,
        label="simulated",
    )
    # Low orders may run far off; the frame follows the data and the true coefficient.
    bars = [binned.value[k] + sign * binned.error[k] for sign in (-1, 1)]
    shown = np.concatenate([true, exact, *bars])
    margin = 0.2 * np.ptp(shown)
    axes.set(xlim=(xs[0], xs[-1]), ylim=(shown.min() - margin, shown.max() + margin))
    axes.locator_params(nbins=5)
    axes.set_xticks([-2, -1, 0, 1, 2])


def coefficients(ks: Sequence[int], runs: Sequence[Run], data: Mapping[Run, Binned]) -> Figure:
    """One row for each k, and one column for each run."""
    figure = Figure(figsize=(_WIDTH, 3.9), layout="constrained")
    grid = figure.subplots(len(ks), len(runs), sharex=True, squeeze=False)
    for row, k in zip(grid, ks, strict=True):
        row[0].set_ylabel(rf"$\tilde{{D}}_{k}$")
        for axes, run in zip(row, runs, strict=True):
            _panel(axes, k, run, data[run])
    for top, bottom, run in zip(grid[0], grid[-1], runs, strict=True):
        rest = rf",\ \ b_2 = {run.b2:g}" if run.b2 else ""
        top.set_title(f"$a_1 = {run.a1:g}{rest}$" if rest else f"$a_1 = b_0 = {run.a1:g}$")
        bottom.set_xlabel("$x$")
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), columnspacing=1.2)
    return figure


def orders() -> Figure:
    figure = Figure(figsize=(_WIDTH, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    shades = mpl.colormaps["viridis"](np.linspace(0.8, 0, len(truncation.SLOPES)))
    for slope, shade in zip(truncation.SLOPES, shades, strict=True):
        roots = [truncation.recovered(slope, order) or math.nan for order in range(11)]
        exact = truncation.recovered(slope, None) or math.nan
        left.axhline(exact, color=shade, linestyle=":", linewidth=0.9)
        left.plot(roots, "o", color=shade, markersize=3.5)
        left.text(10.6, exact + 0.03, rf"$\tilde{{a}}_1 = {slope}$", va="bottom")
    left.set(xlabel="order $n$", ylabel="$a_1^{(n)}$", xlim=(-0.6, 13.6), ylim=(0, 2.7))
    left.set_xticks(range(0, 11, 2))
    left.set_title("(a)", loc="left")

    slopes = [i / 200 for i in range(1, 195)]
    right.step(slopes, [truncation.needed(s) for s in slopes], where="mid", color="black", lw=1.2)
    within = f"{truncation.TOLERANCE:.0%}"
    right.set(xlabel=r"$\tilde{a}_1$", ylabel=f"lowest order within {within}", xlim=(0, 1))
    right.locator_params(axis="y", integer=True)
    right.set_title("(b)", loc="left")
    return figure


def draw(data: Mapping[Run, Binned], folder: Path) -> None:
    with mpl.rc_context(
        {
            "font.family": "serif",
            "font.serif": ["cmr10"],
            "font.size": 9,
            "mathtext.fontset": "cm",
            "axes.formatter.use_mathtext": True,
            "axes.linewidth": 0.6,
            "axes.titlesize": 10,
            "axes.labelsize": 10,
            "xtick.direction": "in",
            "ytick.direction": "in",
            "legend.frameon": False,
            "legend.handlelength": 1.6,
            "legend.handletextpad": 0.5,
        }
    ):
        figures = [
            coefficients((1, 2), ADDITIVE, data),
            coefficients((1, 2), MULTIPLICATIVE, data),
            orders(),
            coefficients((3, 4), ADDITIVE, data),
            coefficients((3, 4), MULTIPLICATIVE, data),
        ]
        for number, figure in enumerate(figures, 1):
            figure.savefig(folder / f"figure{number}.png", dpi=200, metadata={"Software": None})
