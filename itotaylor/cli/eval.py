"""`itotaylor eval`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from itotaylor.cli.options import (
    common_options,
    model_and_values,
    model_options,
    quantity_options,
    read_model,
    read_quantities,
    show_model,
    value_option,
)
from itotaylor.cli.terminal import note, print_json
from itotaylor.errors import InputError, ItoTaylorError, listed

if TYPE_CHECKING:
    from itotaylor.derive.result import Quantity
    from itotaylor.numeric.answers import Reply


@click.command("eval")
@click.argument("words", nargs=-1, metavar="[MODEL] NAME=VALUE...")
@model_options
@value_option
@click.option("--tau", help="The lag. The same as tau=VALUE.")
@quantity_options
@click.option("--order", type=int, help="Use the series through this order.")
@click.option("--method", type=click.Choice(["exact", "numeric", "series"]), help="Use only this.")
@click.option("--digits", type=int, default=15, show_default=True, help="For closed forms.")
@common_options
def eval_(words: tuple[str, ...], formulas: dict[str, Any], **options: Any) -> None:
    """Give the value of D̃k at one state, lag and set of parameters.

    It uses the closed form if there is one, else the backward equation, else the resummed series.
    What has no value to one digit is named instead. MODEL may also be a JSON file from `derive`.
    By default k runs to 4, and in a system to a total of 2.

    \b
    Examples:
      itotaylor eval additive-multiplicative x=0.3 tau=1 a1=1 b0=0.7 b2=0.15 --k 4 --digits 30
      itotaylor eval double-well x=0.5 tau=0.5 a=1 c=1 b0=0.5
      itotaylor eval double-well x=0.5 tau=0.05 a=1 c=1 b0=0.5 --k 1 --order 20
      itotaylor eval ou x=0.3 tau=1 a1=1 b0=1 --moment "cos(x)" --central 2
    """
    from itotaylor.derive.result import Quantity, every_k
    from itotaylor.numeric.answers import answers, saved_answers

    model, values = model_and_values(words, options["values"])
    saved = _saved(model, formulas, options) if model and model.lower().endswith(".json") else []
    sde = saved[0].sde if saved else read_model(model, formulas)
    if (tau := options["tau"]) is not None and values.setdefault(sde.lag.name, tau) != tau:
        raise InputError("The lag is given twice.")
    quantities = read_quantities(sde, options)
    if saved:
        # A closed form goes before the series of the same quantity.
        best = {r.quantity: r for r in sorted(saved, key=lambda r: hasattr(r, "modes"))}
        if missing := [q.name for q in quantities if q not in best]:
            raise InputError(f"{model} holds no {missing[0]}.")
        quantities = quantities or list(best)
        replies = saved_answers([best[q] for q in quantities], values, options["digits"])
    else:
        quantities = quantities or [
            Quantity("km", k) for k in every_k(sde, 4 if sde.dimension == 1 else 2)
        ]
        how = options["method"], options["order"], options["digits"]
        replies = answers(sde, quantities, values, *how)
    _show(list(zip(quantities, replies, strict=True)), options["digits"], options["as_json"])


def _saved(path: str, formulas: dict[str, Any], options: dict[str, Any]) -> list[Any]:
    from itotaylor.derive.result import Result
    from itotaylor.export.saved.reader import from_json

    if formulas or options["order"] is not None or options["method"]:
        raise InputError("A saved result takes no formulas, --order or --method.")
    try:
        results = [r for r in from_json(Path(path).read_bytes()) if isinstance(r, Result)]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len({result.sde for result in results}) != 1:
        raise InputError(f"{path} must hold series or closed forms of exactly one model.")
    show_model(results[0].sde)
    return results


def _show(replies: list[tuple[Quantity, Reply]], digits: int, as_json: bool) -> None:
    """Print the values, and name what has none. It is an error only if nothing has one."""
    from itotaylor.notation.style import PlainStyle

    found = [reply for _, reply in replies if not isinstance(reply, ItoTaylorError)]
    refused = [
        {"quantity": q.label(PlainStyle(math.inf)), "k": q.k, "reason": str(reply)}
        for q, reply in replies
        if isinstance(reply, ItoTaylorError)
    ]
    by_reason: dict[Any, list[Any]] = {}
    for entry in refused:
        by_reason.setdefault(entry["reason"], []).append(entry["quantity"])
    lines = [f"No value for {listed(labels)}. {reason}" for reason, labels in by_reason.items()]
    if not found:
        raise ItoTaylorError("\n".join(lines))
    if digits > 15 and any(answer.error is not None for answer in found):
        note("Warning: Only a closed form can give more than 15 digits.")
    if as_json:
        print_json({"results": [answer.as_dict() for answer in found], "refused": refused})
    else:
        print("\n".join(map(str, found)), flush=True)
    for line in lines:
        note(line)
