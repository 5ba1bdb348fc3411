"""The `itotaylor` command. Each subcommand loads the engine only when it runs."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import click

from itotaylor.cli.density import density
from itotaylor.cli.derive import derive
from itotaylor.cli.eval import eval_
from itotaylor.cli.expand import expand
from itotaylor.cli.expect import expect
from itotaylor.cli.fit import fit
from itotaylor.cli.recover import recover
from itotaylor.cli.simulate import simulate
from itotaylor.cli.terminal import note, prepare_streams
from itotaylor.errors import ItoTaylorError
from itotaylor.version import __version__

_BAD_INPUT, _INTERRUPTED, _CLOSED_PIPE = 2, 130, 141


@click.group(
    commands=[derive, expand, expect, density, eval_, recover, simulate, fit],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="itotaylor")
def program() -> None:
    """Exact Itô–Taylor expansions and finite-time Kramers–Moyal coefficients.

    A model is dX = D1 dt + sqrt(2 D2) dW: an equation in quotes, a file, a name from the
    catalogue, or --drift (D1) with --diffusion (D2) or --sigma (the factor of dW).

    \b
    Examples:
      itotaylor derive "dX = a*(L - X) dt + V*X dW" --order 2
      itotaylor derive --drift "-a1*x" --diffusion "b0 + b2*x^2" --order 8 --out out --name paper
    """


def run(arguments: Sequence[str]) -> int:
    """Run a command line and give its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            with program.make_context("itotaylor", list(arguments)) as context:
                program.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except ItoTaylorError as error:
        note(f"Error: {error}")
        return _BAD_INPUT
    except (MemoryError, RecursionError):
        note("Error: The request is too large or too deeply nested for this machine.")
        return _BAD_INPUT
    except KeyboardInterrupt:
        note("Interrupted.")
        return _INTERRUPTED
    except OSError as error:
        # Python would try to flush the rest at exit, and complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _CLOSED_PIPE
        note(f"Error: {error}")
        return _BAD_INPUT
    return 0


def main() -> NoReturn:
    # Laying out long formulas makes millions of small objects and next to no cycles.
    gc.set_threshold(100_000)
    prepare_streams()
    sys.exit(run(sys.argv[1:]))
