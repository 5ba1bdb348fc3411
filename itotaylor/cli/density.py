"""`itotaylor density`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from itotaylor.cli.options import (
    common_options,
    model_and_values,
    model_options,
    read_model,
    value_option,
)
from itotaylor.cli.output import Output, output_options
from itotaylor.cli.terminal import note, print_json, progress_bar
from itotaylor.errors import InputError

if TYPE_CHECKING:
    from itotaylor.derive.density.base import Density


@click.command()
@click.argument("words", nargs=-1, metavar="[MODEL] [NAME=VALUE]...")
@model_options
@click.option("--order", type=int, default=3, show_default=True, help="The last power of the lag.")
@click.option(
    "--method",
    type=click.Choice(["general", "lamperti"]),
    default="general",
    show_default=True,
    help="lamperti is Aït-Sahalia's form, for one state.",
)
@value_option
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    help="Draw the orders beside a reference into a .png, .pdf or .svg file. It needs values.",
)
@output_options
@common_options
def density(words: tuple[str, ...], formulas: dict[str, Any], **options: Any) -> None:
    """Expand the logarithm of the transition density p(x_next | x, τ).

    It prints the formula. With values for the states, the lag and the parameters, it gives the
    density at x_next instead, or draws it.

    \b
    Examples:
      itotaylor density cir --order 2 --out out --name cir
      itotaylor density cir --order 2 --method lamperti
      itotaylor density ou x=1 x_next=0.8 tau=0.1 a1=1 b0=0.5
      itotaylor density double-well x=0.5 tau=0.1 a=1 c=1 b0=0.5 --plot density.png
    """
    from itotaylor.derive.density.calls import density_series
    from itotaylor.numeric.figures import require_plot, save

    model, values = model_and_values(words, options["values"])
    output, sde, plot = Output(options), read_model(model, formulas), options["plot"]
    if plot is not None:
        require_plot(plot)
    with progress_bar("Deriving") as progress:
        result = density_series(sde, options["order"], options["method"], progress=progress)
    later = {x.name for x in result.next_states}
    at_point = bool(values) and (plot is None or not later.isdisjoint(values))
    if at_point and options["formats"] and options["out"] is None:
        raise InputError("Either a value or a format can be printed. Give --out to write files.")
    if plot is not None:
        from itotaylor.numeric.density_plot import density_figure

        save(density_figure(result, {n: v for n, v in values.items() if n not in later}), plot)
        note(f"Wrote {plot}")
    if not at_point:
        wanted = options["formats"] or options["as_json"]
        (output.emit if plot is None or wanted else output.write)([result])
    else:
        value, error = _value(result, values)
        output.write([result])
        _print_value(value, error, options["as_json"])


def _value(result: Density, values: dict[str, str]) -> tuple[float, float]:
    from itotaylor.numeric.functions import DensityFunction

    value, error = DensityFunction(result).with_error(**values)
    return float(value), float(error)


def _print_value(value: float, error: float, as_json: bool) -> None:
    failed = math.isinf(error)
    if failed:
        note(
            "Warning: The expansion fails at this point. The value falls back to the leading "
            "normal law, which is bounded but no estimate."
        )
    if as_json:
        print_json({"log_density": value, "error": None if failed else error, "fallback": failed})
    else:
        density = math.exp(min(value, 709.0))
        for label, number, spread in (
            ("log p", value, error),
            ("p    ", density, density * math.expm1(min(error, 709.0))),
        ):
            print(f"{label} = {number:.13g} " + ("(fallback)" if failed else f"± {spread:.2g}"))
