"""`itotaylor derive`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from itotaylor.cli.options import common_options, model_options, read_model, whole_numbers
from itotaylor.cli.output import Output, output_options
from itotaylor.cli.terminal import note, progress_bar
from itotaylor.errors import InputError, LimitError, NoClosedFormError

if TYPE_CHECKING:
    from itotaylor.derive.closed_form import ClosedForm
    from itotaylor.derive.series import Series


@click.command()
@click.argument("model", required=False)
@model_options
@click.option("--order", type=int, default=4, show_default=True, help="The last power of the lag.")
@click.option("--max-k", type=int, help="Every k up to this total degree.  [default: 4]")
@click.option(
    "--k", "-k", "ks", multiple=True, metavar="K", help="Only this k: 3, or 1,2 in a system."
)
@click.option(
    "--moment", "moments", multiple=True, metavar="F", help="The mean of F after the lag."
)
@click.option("--method", type=click.Choice(["generator", "integrals"]), default="generator")
@click.option("--check", is_flag=True, help="Derive by both methods and compare.")
@click.option("--exact/--no-exact", default=True, help="Add closed forms where they exist.")
@click.option("--revert", is_flag=True, help="The model is as measured: derive the true D1 and D2.")
@output_options
@common_options
def derive(model: str | None, formulas: dict[str, Any], **options: Any) -> None:
    """Derive the finite-time coefficients D̃k as τ-series and in closed form.

    \b
    Examples:
      itotaylor derive --drift "-a1*x" --diffusion "b0 + b2*x^2" --order 8 --out out --name paper
      itotaylor derive double-well --order 3 --check
      itotaylor derive heston --max-k 2 --order 2 --format c
      itotaylor derive --drift "D1(x)" --diffusion "D2(x)" --order 2
      itotaylor derive --drift "M1(x)" --diffusion "M2(x)" --order 2 --revert
    """
    from itotaylor.derive.operators import Operators
    from itotaylor.derive.result import every_k, read_k
    from itotaylor.derive.reversion import km_reversion
    from itotaylor.derive.routes import km_many, moment_series

    output, sde, order = Output(options), read_model(model, formulas), options["order"]
    if options["revert"]:
        if options["ks"] or options["moments"] or options["check"] or options["max_k"] is not None:
            raise InputError(
                "--revert gives D1 and D2; it takes no --k, --max-k, --moment or --check."
            )
        with progress_bar("Reverting") as progress:
            table = km_reversion(order, sde, progress=progress)
        output.emit(list(table.values()))
        return
    ks = [read_k(sde, whole_numbers(k, "k")) for k in options["ks"]]
    if options["max_k"] is not None or not (ks or options["moments"]):
        ks = every_k(sde, 4 if options["max_k"] is None else options["max_k"]) + ks

    def series(method: str) -> list[Series]:
        with progress_bar(f"Deriving ({method})") as progress:
            wanted = list(dict.fromkeys(ks))
            found = km_many(Operators(sde), wanted, order, method, progress) if ks else []
            return found + [
                moment_series(sde, f, order, method, progress=progress) for f in options["moments"]
            ]

    results = series(options["method"])
    if options["check"]:
        _compare(results, series("generator" if options["method"] == "integrals" else "integrals"))
    output.emit([*results, *(_closed_forms(results) if options["exact"] else ())])


def _compare(first: Sequence[Series], second: Sequence[Series]) -> None:
    for one, other in zip(first, second, strict=True):
        for j, (a, b) in enumerate(zip(one.coefficients, other.coefficients, strict=True)):
            if a != b:
                raise click.ClickException(
                    f"The two methods disagree on {one.quantity.name} at order {j}."
                )
    note(f"Checked: both methods agree on {len(first)} series through order {first[0].order}.\n")


def _closed_forms(series: Sequence[Series]) -> list[ClosedForm]:
    from itotaylor.derive.closed_form import closed_form

    found = []
    reasons: dict[str, None] = {}
    with progress_bar("Summing") as progress:
        for done, item in enumerate(series, 1):
            try:
                found.append(closed_form(item.sde, item.quantity))
            except NoClosedFormError as error:
                reasons[str(error).splitlines()[0]] = None
            except LimitError as error:
                reasons[f"The closed forms from {item.quantity.name} on are left out. {error}"] = (
                    None
                )
                break
            progress(done / len(series))
    for reason in reasons:
        note(f"{reason}\n")
    return found
