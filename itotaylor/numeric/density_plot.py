"""The orders of a density's expansion beside a reference, with their errors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from itotaylor.derive.density.base import Density
from itotaylor.errors import ConvergenceError
from itotaylor.model.sde import SDE
from itotaylor.model.values import match, real_number
from itotaylor.notation.printers import printable
from itotaylor.numeric.arguments import real_lag
from itotaylor.numeric.coefficients import diffusion_coefficients, require_formulas
from itotaylor.numeric.figures import new_figure
from itotaylor.numeric.functions import DensityFunction
from itotaylor.numeric.simulation import simulate
from itotaylor.numeric.transitions.forward import Chain
from itotaylor.runtime.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PATHS, _SUBSTEPS, _BINS = 200_000, 50, 40
_POINTS = 301
_SHOWN = 1e-4  # the share of the paths that lie beyond each end of the plot
_RESOLUTIONS = 16, 8, 4  # of the forward equation: the finest that fits is compared with 2/3 of it
_MOST_ORDERS = 6
_MOST_NODES = 300  # of the quadrature over the other states
_FAINT = 0.01  # where a smaller share of a marginal has fallen back, it is not marked


class Curves(NamedTuple):
    """The density of one state at the points `x`: the reference, its error, and each order's."""

    x: Array
    reference: Array
    error: Array
    orders: dict[int, Array]
    failed: dict[int, Any]  # where an order has fallen back
    source: str


# From the next states by (state, ...) to each order's density, and where that has fallen back.
_Orders = Callable[[Any], dict[int, tuple[Array, Any]]]


def _by_forward_equation(
    sde: SDE, params: Mapping[str, float], x: float, lag: float, grid: Array
) -> tuple[Array, Array]:
    model = diffusion_coefficients(sde, [params[p.name] for p in sde.parameters])
    span, found = (min(grid[0], x), max(grid[-1], x)), []
    for resolution in _RESOLUTIONS:
        try:
            for cells in (resolution, resolution * 2 / 3):
                chain = Chain(model, span, lag, lag, cells)
                found.append(np.exp(chain.densities(np.array([x]), grid, np.array(lag))(model)))
        except ConvergenceError:
            if resolution == _RESOLUTIONS[-1]:
                raise
        else:
            break
    return found[-2], abs(found[-2] - found[-1])


def _across(values: Array, count: int) -> Array:
    low, high = np.quantile(values, [_SHOWN, 1 - _SHOWN])
    return np.linspace(float(low), float(high), count)


def _marginal(orders: _Orders, paths: Array, i: int) -> Curves:
    """Averaged over each bin, and integrated over the other states by Gauss and Hermite's rule."""
    edges = _across(paths[:, i], _BINS + 1)
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    counts = np.histogram(paths[:, i], edges)[0]
    x = centres[:, None] + width / np.sqrt(12) * np.array([-1, 1])
    size = paths.shape[1]
    order = [i, *(j for j in range(size) if j != i)]
    mean, scale = paths.mean(axis=0)[order], paths.std(axis=0)[order]
    root = scale[:, None] * np.linalg.cholesky(np.atleast_2d(np.corrcoef(paths[:, order].T)))
    nodes, weights = np.polynomial.hermite_e.hermegauss(
        int(np.clip(_MOST_NODES ** (1 / max(size - 1, 1)), 2, 24))
    )
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=size - 1)), dtype=int)
    volume = (weights * np.exp(nodes**2 / 2))[picks].prod(axis=1) * np.diag(root)[1:].prod()
    along = (x - mean[0])[..., None, None] * root[:, 0] / root[0, 0]
    points = (mean + along + nodes[picks] @ root[:, 1:].T)[..., np.argsort(order)]
    densities, failed = {}, {}
    for n, (value, fell) in orders(np.moveaxis(points, -1, 0)).items():
        densities[n] = (value @ volume).mean(axis=1)
        failed[n] = ((value * fell) @ volume).mean(axis=1) > _FAINT * densities[n]
    unit = 1 / (len(paths) * width)
    source = f"simulation, {len(paths):,} paths"
    return Curves(centres, counts * unit, np.sqrt(counts + 1) * unit, densities, failed, source)


def density_curves(density: Density, values: Mapping[Any, Any]) -> list[Curves]:
    """For each state. `values` are those of the states, the lag and the parameters, by name."""
    sde = density.sde
    require_formulas(sde)
    names = [*(x.name for x in sde.states), sde.lag.name, *density.keywords()]
    given = dict(zip(names, map(real_number, match(values, names), names), strict=True))
    start, lag = [given.pop(x.name) for x in sde.states], real_lag(given.pop(sde.lag.name))
    shown = np.unique(np.linspace(min(density.order, 1), density.order, _MOST_ORDERS).round())
    functions = {n: DensityFunction(density.truncate(n)) for n in map(int, shown)}

    def orders(ends: Any) -> dict[int, tuple[Array, Any]]:
        found = {n: f.with_error(*start, *ends, lag, **given) for n, f in functions.items()}
        return {n: (np.exp(value), np.isinf(error)) for n, (value, error) in found.items()}

    orders(start)  # a singular start is refused before the reference is made
    params, now = {p.name: given[p.name] for p in sde.parameters}, given.get(sde.time.name, 0.0)
    options = {"seed": 1, "substeps": _SUBSTEPS, "paths": _PATHS, "weak": 2, "t0": now}
    paths = simulate(sde, params, lag, 2, np.squeeze(start), **options)[1].reshape(_PATHS, -1)  # type: ignore[arg-type]
    if sde.dimension > 1 or sde.time_dependent:
        return [_marginal(orders, paths, i) for i in range(sde.dimension)]
    grid = _across(paths, _POINTS + 2)[1:-1]
    densities, failed = ({n: pair[k] for n, pair in orders([grid]).items()} for k in (0, 1))
    reference = _by_forward_equation(sde, params, start[0], lag, grid)
    return [Curves(grid, *reference, densities, failed, "forward equation")]


def _draw(curves: Curves, above: Axes, below: Axes) -> None:
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0.85, 0.1, len(curves.orders)))
    above.fill_between(curves.x, curves.reference, color="0.85", linewidth=0, label=curves.source)
    below.fill_between(curves.x, curves.error, color="0.85", linewidth=0)
    errors = [abs(values - curves.reference) for values in curves.orders.values()]
    for (n, values), error, colour in zip(curves.orders.items(), errors, colours, strict=True):
        for axes, line in ((above, values), (below, error)):
            axes.plot(curves.x, line, ":", color=colour, linewidth=1.2)
            kept = np.where(curves.failed[n], np.nan, line)
            axes.plot(curves.x, kept, color=colour, linewidth=1.2, label=f"order {n}")
    if any(map(np.any, curves.failed.values())):
        above.plot([], [], ":", color="black", label="fallen back")
    below.set_yscale("log")
    below.set_ylim(
        max(
            np.median(curves.error) / 30,
            min(map(np.median, errors)) / 1000,
            1e-16 * curves.reference.max(),
        ),
        3 * max(np.max(errors), curves.error.max()),
    )
    above.set_ylim(bottom=0)
    for axes in (above, below):
        axes.tick_params(direction="in", top=True, right=True)
        axes.locator_params("x", nbins=5)
        axes.margins(x=0)


def density_figure(density: Density, values: Mapping[Any, Any]) -> Figure:
    """The density of each next state above, and the distance from the reference below."""
    curves, figure = density_curves(density, values), new_figure()
    panels = figure.subplots(2, len(curves), sharex="col", squeeze=False)
    # The user's names are shown as they are, never read as mathematics or TeX.
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    for state, own, (above, below) in zip(density.next_states, curves, panels.T, strict=True):
        _draw(own, above, below)
        below.set_xlabel(printable(state.name), **plain)
    panels[0, 0].set_ylabel("density" if len(curves) == 1 else "marginal density")
    panels[1, 0].set_ylabel("error (grey: of the reference)")
    title = ",   ".join(f"{name} = {value}" for name, value in values.items())
    figure.suptitle(printable(title), fontsize=10, wrap=True, **plain)
    entries = {
        label: h
        for axes in panels[0]
        for h, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=5, frameon=False, fontsize=9
    )
    figure.align_ylabels()
    return figure
