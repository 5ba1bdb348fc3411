"""`itotaylor recover`."""

import math
from typing import Any

import click

from itotaylor.cli.options import (
    assignments,
    common_options,
    model_and_values,
    model_options,
    read_model,
    split,
    whole_numbers,
)
from itotaylor.cli.terminal import print_json
from itotaylor.errors import InputError, quoted


@click.command()
@click.argument("words", nargs=-1, metavar="[MODEL] [NAME=VALUE...]")
@model_options
@click.option("--d1", metavar="TEXT", help="The measured D̃1, a polynomial in the state.")
@click.option("--d2", metavar="TEXT", help="The measured D̃2.")
@click.option("--measured", multiple=True, metavar="K=TEXT", help="Any D̃k. In a system: 0,1=TEXT.")
@click.option("--tau", default="1", show_default=True, help="The lag of the measurement.")
@click.option("--order", type=int, help="Invert the series cut here, not the closed forms.")
@click.option("--unit-variance", is_flag=True, help="The stationary variance is 1.")
@click.option("--fix", multiple=True, metavar="NAME=VALUE", help="A parameter that is known.")
@click.option("--only", multiple=True, metavar="NAMES", help="The parameters to find, if not all.")
@click.option(
    "--tolerance",
    metavar="SHARE",
    help="Also give the order that is this close to exact and, with --order, its largest lag.",
)
@common_options
def recover(words: tuple[str, ...], formulas: dict[str, Any], **options: Any) -> None:
    """Find the true parameters from the coefficients measured at a finite lag.

    \b
    Examples:
      itotaylor recover additive-multiplicative --d1 "-0.63*x" --d2 "0.41 + 0.22*x^2" --tau 1
      itotaylor recover ou --d1 "-0.6*x" --unit-variance --order 2 --tolerance 0.05
      itotaylor recover double-well --d1 "0.9*x - 1.1*x^3" --d2 "0.5" --tau 0.02 --order 2
    """
    from itotaylor.inference import recovery

    assignments(options["fix"])  # a word with no value is a slip here, not a model
    model, fixed = model_and_values(words, options["fix"])
    sde, order = read_model(model, formulas), options["order"]
    given = (sde, _measured(options), options["tau"])
    only = [name for text in options["only"] for name in split(text)] or None
    settings = {"unit_variance": options["unit_variance"], "fixed": fixed, "only": only}
    result = recovery.recover(*given, order, **settings)
    extra: dict[str, float] = {}
    if (tolerance := options["tolerance"]) is not None:
        extra["required_order"] = recovery.required_order(*given, tolerance, **settings)
        if order is not None:
            extra["largest_tau"] = recovery.largest_tau(*given, tolerance, order=order, **settings)
    if options["as_json"]:
        print_json(
            result.as_dict() | {n: v if math.isfinite(v) else None for n, v in extra.items()}
        )
        return
    print(result)
    if "required_order" in extra:
        print(f"The lowest order within {tolerance} of exact is {extra['required_order']}.")
    if "largest_tau" in extra:
        print(f"Order {order} is within {tolerance} up to the lag {extra['largest_tau']:.4g}.")


def _measured(options: dict[str, Any]) -> dict[tuple[int, ...], str]:
    found: dict[tuple[int, ...], str] = {
        (k,): options[f"d{k}"] for k in (1, 2) if options[f"d{k}"] is not None
    }
    for text in options["measured"]:
        powers, equals, formula = text.partition("=")
        if not equals:
            raise InputError(f'--measured takes K=TEXT, as in "1=-0.6*x"; got {quoted(text)}.')
        if (k := whole_numbers(powers, "K")) in found:
            raise InputError(f"The measured coefficient for k = {powers} is given twice.")
        found[k] = formula
    if not found:
        raise InputError('Give what was measured: --d1 "-0.6*x", --d2 or --measured.')
    return found
