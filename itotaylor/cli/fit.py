"""`itotaylor fit`."""

from pathlib import Path
from typing import Any

import click

from itotaylor.cli.options import (
    assignments,
    common_options,
    is_model,
    model_options,
    read_model,
    stacked,
)
from itotaylor.cli.terminal import line_width, note, print_json, progress_bar
from itotaylor.errors import InputError, quoted

_reader_options = stacked(
    click.option("--tau", metavar="VALUE", help="The time between rows, such as 0.1 or 1/252."),
    click.option("--column", multiple=True, help="By name, or number from 1. Several are paths."),
    click.option("--time-column", help="The times, which give the gaps and the step."),
    click.option("--id-column", multiple=True, help="What tells the tracks of one table apart."),
    click.option(
        "--no-id-column", is_flag=True, help="The table is one path, whatever it suggests."
    ),
    click.option(
        "--paths-in-rows/--no-paths-in-rows", default=None, help="Whether each row is a path."
    ),
    click.option("--trading-days/--calendar-days", default=None, help="How dates count."),
    click.option("--reverse/--no-reverse", default=None, help="Whether the last row comes first."),
    click.option("--missing", multiple=True, help="A further code for a missing value."),
    click.option("--delimiter", help="A character, tab or space."),
    click.option("--decimal", help="The decimal mark: a point or a comma."),
    click.option("--header/--no-header", default=None, help="Whether the columns have names."),
    click.option("--skip-lines", type=int, default=0, help="Lines to pass over at the top."),
    click.option("--encoding", help="Of the file, such as cp1251."),
    click.option("--date-format", help="Of the time stamps, such as %d/%m/%Y."),
    click.option("--timezone", help="Of stamps that name none, such as Europe/Berlin."),
)


@click.command()
@click.argument("data", type=click.Path(path_type=Path))
@click.argument("model", required=False)
@click.option("--model", "named", metavar="MODEL", help="A TOML file or a catalogue name.")
@model_options
@click.option(
    "--noise",
    multiple=True,
    metavar="VALUE|NAME",
    help=(
        "The standard deviation of the noise of measurement: a number to hold, or a name to "
        "estimate. In a system also STATE=VALUE."
    ),
)
@click.option(
    "--exposure",
    metavar="VALUE|NAME",
    help="The time over which each value is averaged: a number to hold, or a name to estimate.",
)
@click.option(
    "--observe",
    multiple=True,
    metavar="STATE[=COLUMN]",
    help="A state that the record shows. The others are hidden.",
)
@click.option("--method", type=click.Choice(["moments", "likelihood"]), help="The estimator.")
@click.option("--fix", multiple=True, metavar="NAME=VALUE", help="Hold a parameter.")
@click.option("--bound", multiple=True, metavar="NAME=LOW:HIGH", help="Bound one, as in b2=0:.")
@_reader_options
@click.option("--checks/--no-checks", default=True, help="Test the model against the data.")
@click.option("--plot", type=click.Path(path_type=Path), help="A .png, .pdf or .svg file to write.")
@common_options
def fit(
    data: Path,
    model: str | None,
    named: str | None,
    formulas: dict[str, Any],
    noise: tuple[str, ...],
    exposure: str | None,
    observe: tuple[str, ...],
    method: str | None,
    fix: tuple[str, ...],
    bound: tuple[str, ...],
    checks: bool,
    plot: Path | None,
    as_json: bool,
    no_id_column: bool,
    **reading: Any,
) -> None:
    """Fit a model to a sampled record, corrected for the finite step.

    DATA is a table, as text or .xlsx, or an .npy file. No starting values are needed.

    \b
    Examples:
      itotaylor simulate ou a1=1 b0=1 --tau 0.5 --n 10000 --seed 1 --out path.csv
      itotaylor fit path.csv --drift "-a1*x" --diffusion "b0 + b2*x^2" --bound b2=0:
      itotaylor fit path.csv ou --tau 1/2 --column x --fix a1=1 --json
      itotaylor fit path.csv ou --noise e --exposure 0.1
    """
    from itotaylor.inference.fitting.driver import Request
    from itotaylor.notation.printers import printable
    from itotaylor.numeric.figures import require_plot

    if model is not None and not is_model(model):
        raise InputError(f"A fit takes no starting values. To hold one, give --fix {model}.")
    if model is not None and named is not None:
        raise InputError(f"The model is given twice: as {quoted(model)} and by --model.")
    sde = read_model(named if model is None else model, formulas)
    fixed, bounds = assignments(fix), {n: _ends(n, text) for n, text in assignments(bound).items()}
    if plot is not None:
        require_plot(plot)
    if no_id_column and reading["id_column"]:
        raise InputError("Give --id-column or --no-id-column, not both.")
    request = Request(
        sde, _noise(noise), exposure, _observed(observe), method, fixed, bounds, checks
    )
    sample = request.read(data, **reading | ({"id_column": False} if no_id_column else {}))
    # What was read comes first, since it may explain a refusal.
    shown = [*sample.notes, *(f"Warning: {text}" for text in sample.warnings)]
    note("\n".join(map(printable, shown)))
    with progress_bar("Fitting") as progress:
        result = request.fit(sample, progress)
    for text in result.notes[len(sample.notes) :]:
        note(printable(text))
    if plot is not None:
        result.plot(plot)
        note(f"Wrote {plot}")
    note("")
    if as_json:
        print_json(result.as_dict())
    else:
        print(result.report(line_width(), caveats=False), flush=True)
    # The report holds the checks already.
    for text in result.warnings[len(sample.warnings) :] if as_json else result.caveats:
        note(f"Warning: {printable(text)}")


def _noise(texts: tuple[str, ...]) -> Any:
    if any("=" in text for text in texts):
        return assignments(texts)
    return list(texts) if len(texts) > 1 else next(iter(texts), None)


def _observed(texts: tuple[str, ...]) -> Any:
    """A column's name may hold commas and spaces, so each --observe takes one."""
    if not any("=" in text for text in texts):
        return ",".join(texts) or None
    parts = [text.partition("=") for text in texts]
    if len({state.strip() for state, _, _ in parts}) < len(parts):
        raise InputError("--observe names a state twice.")
    return {state: column or None for state, _, column in parts}


def _ends(name: str, text: str) -> list[str | None]:
    if len(ends := text.split(":")) != 2:
        raise InputError(
            f"Expected --bound {name}=LOW:HIGH, where one side may be empty; got {quoted(text)}."
        )
    return [end.strip() or None for end in ends]
