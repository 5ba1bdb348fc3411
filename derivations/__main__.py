"""`python -m derivations`: derive the paper again, and write generated/."""

import argparse
import importlib.util
import shutil
import sys
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from derivations import document, experiments, pdf
from derivations.checks import FalseClaimError, claim
from itotaylor import ItoTaylorError

console = Console(stderr=True, highlight=False, markup=False, soft_wrap=True)


def write_text(order: int, folder: Path) -> None:
    console.print(f"Deriving and checking the formulas through order {order}")
    results = document.derive(order)
    console.print(f"Compared {results['compared']} printed formulas. These differ:")
    for erratum in results["errata"]:
        console.print(f"  {erratum.place}: {erratum.name}")
    files = document.text_files(results, order)
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8", newline="\n")
        console.print(f"Wrote {folder / name}")


def write_figures(folder: Path) -> None:
    from derivations import figures  # matplotlib is optional

    data = {}
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        for run in [*experiments.ADDITIVE, *experiments.MULTIPLICATIVE]:
            name = f"a1 = {run.a1:g}, b2 = {run.b2:g}"
            task = bar.add_task(f"Simulating {name}", total=1)
            advance = partial(lambda task, share: bar.update(task, completed=share), task)
            data[run] = experiments.measure(run, advance)
            bar.remove_task(task)
            distance = experiments.deviation(run, data[run])
            console.print(f"Simulated {name}: {distance:.2f} error bars from exact (rms)")
            claim(distance < 2, "the simulation agrees with the closed forms")
    figures.draw(data, folder)
    console.print(f"Wrote the figures in {folder}")


def write_pdf(folder: Path) -> None:
    if shutil.which("pdflatex") is None:
        console.print("pdflatex is not installed, so there is no PDF.")
        return
    if "Overfull" in pdf.build(folder):
        console.print("Warning: a line of the document runs into the margin.")
    console.print(f"Wrote {folder / 'paper.pdf'}")


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m derivations", description="Derive the paper again, and write it out."
    )
    parser.add_argument("--order", type=int, default=8, help="the last power of the lag (8)")
    default = Path(__file__).parent.parent / "generated"
    parser.add_argument("--out", type=Path, default=default, help="the folder (generated/)")
    parser.add_argument("--no-figures", action="store_true", help="keep the figures as they are")
    options = parser.parse_args()
    if options.order < 0:
        parser.error("--order must be 0 or more")
    if not options.no_figures and importlib.util.find_spec("matplotlib") is None:
        parser.error("the figures need matplotlib: install the extra [plot], or use --no-figures")
    try:
        write_text(options.order, options.out)
        if not options.no_figures:
            write_figures(options.out)
        if (options.out / "figure5.png").exists():
            write_pdf(options.out)
    except (ItoTaylorError, FalseClaimError, pdf.TypesettingError, OSError) as error:
        console.print(f"Error: {error}")
        sys.exit(2)


if __name__ == "__main__":
    main()
