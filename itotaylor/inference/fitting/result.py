"""The outcome of a fit, and how it prints."""

from __future__ import annotations

import html
import math
import os
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data import Sample
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.plot import draw
from itotaylor.model.sde import SDE
from itotaylor.notation.printers import printable
from itotaylor.numeric.figures import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The parameters with their errors, and the checks. Each dict and array is a new copy.

    `notes` say what was read, used and dropped. `method` names the source of the moments.
    """

    sde: SDE
    sample: Sample
    pairs: int
    method: str
    values: tuple[float, ...]
    matrix: tuple[tuple[float, ...], ...]
    naive: tuple[float, ...] | None
    fixed: tuple[str, ...]
    verdicts: tuple[Check, ...]
    caveats: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def tau(self) -> float:
        return self.sample.tau

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of `covariance`."""
        return tuple(symbol.name for symbol in self.sde.parameters)

    @property
    def params(self) -> dict[str, float]:
        """Every parameter of the model, fixed ones too."""
        return dict(zip(self.names, self.values, strict=True))

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors. That of a fixed parameter is 0."""
        return {name: math.sqrt(self.matrix[i][i]) for i, name in enumerate(self.names)}

    @property
    def covariance(self) -> NDArray[np.float64]:
        return np.array(self.matrix)

    @property
    def uncorrected(self) -> dict[str, float]:
        """What taking D̃1 and D̃2 for D1 and D2 gives. It is empty if that fit has no answer."""
        return {} if self.naive is None else dict(zip(self.names, self.naive, strict=True))

    @property
    def checks(self) -> dict[str, Check]:
        return {check.name: check for check in self.verdicts}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the reader, the limits of the estimate, and each check that did not pass."""
        # The order is a matter of interest only: the estimate does not rest on it.
        doubts = (c.message for c in self.verdicts if c.status != "ok" and c.name != "order")
        return (*self.sample.warnings, *self.caveats, *doubts)

    def as_dict(self) -> dict[str, Any]:
        """Plain values that strict JSON can hold."""
        return {
            "params": self.params,
            "stderr": self.stderr,
            "warnings": list(self.warnings),
            "uncorrected": self.uncorrected,
            "covariance": {
                name: dict(zip(self.names, row, strict=True))
                for name, row in zip(self.names, self.matrix, strict=True)
            },
            "fixed": list(self.fixed),
            "checks": {check.name: check.as_dict() for check in self.verdicts},
            "tau": self.tau,
            "time_unit": self.sample.time_unit,
            "pairs": self.pairs,
            "method": self.method,
            "notes": list(self.notes),
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The measured D̃1..D̃4, the fitted ones and the true coefficients. It needs matplotlib."""
        figure = draw(self.sde, self.params, self.sample, self._legend())
        if path is not None:
            save(figure, path)
        return figure

    def _legend(self) -> list[str]:
        rows = self._table()[1:]
        return [
            f"{n} = {v} (fixed)" if e == "fixed" else f"{n} = {v} ± {e}" for n, v, e, *_ in rows
        ]

    def _heading(self) -> str:
        unit = f" {self.sample.time_unit}" if self.sample.time_unit else ""
        return f"{self.pairs} pairs, τ = {self.tau:.6g}{unit}, moments by the {self.method}"

    def _table(self) -> list[list[str]]:
        rows = [["parameter", "estimate", "std. error", "uncorrected"]]
        for (name, value), error in zip(self.params.items(), self.stderr.values(), strict=True):
            if name in self.fixed:
                rows.append([printable(name), f"{value:.12g}", "fixed", ""])
            else:
                naive = rounded(self.uncorrected[name], error) if self.naive else ""
                rows.append([printable(name), rounded(value, error), rounded(error, error), naive])
        return rows if self.naive else [row[:3] for row in rows]

    def report(self, width: int = 100, caveats: bool = True) -> str:
        """The table and the checks as text. With `caveats`, also the other warnings."""
        rows = self._table()
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [self._heading(), ""]
        for name, *cells in rows:
            numbers = (cell.rjust(size) for cell, size in zip(cells, sizes[1:], strict=True))
            lines.append("  ".join([name.ljust(sizes[0]), *numbers]).rstrip())
        lines.append("")
        for label, text in self._remarks(caveats):
            lines.append(
                textwrap.fill(
                    printable(text), width, initial_indent=f"{label:10}", subsequent_indent=" " * 10
                )
            )
        return "\n".join(lines)

    def _remarks(self, caveats: bool) -> list[tuple[str, str]]:
        others = (*self.sample.warnings, *self.caveats) if caveats else ()
        checks = [(c.status.replace("failed", "FAILED"), c.message) for c in self.verdicts]
        return checks + [("warning", text) for text in others]

    def __repr__(self) -> str:
        return self.report()

    def _repr_html_(self) -> str:
        def row(cells: Any, tag: str, side: str) -> str:
            inside = (f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{''.join(inside)}</tr>"

        header, *rows = self._table()
        numbers = row(header, "th", "right") + "".join(row(cells, "td", "right") for cells in rows)
        remarks = "".join(row(cells, "td", "left") for cells in self._remarks(True))
        return (
            f"<p>{html.escape(self._heading())}</p><table>{numbers}</table><table>{remarks}</table>"
        )


def rounded(value: float, error: float) -> str:
    """The value, down to the second digit of its error.

    >>> rounded(1.23456, 0.012), rounded(50.00012, 0.0003), rounded(8.512e-17, 2e-18)
    ('1.235', '50.00012', '8.51e-17')
    """
    if not value or not error:
        return f"{value:.6g}"
    last, first = math.floor(math.log10(error)) - 1, math.floor(math.log10(abs(value)))
    if -7 <= last <= 0:
        return f"{value:z.{-last}f}"
    return f"{value:.{min(max(first - last, 1), 16)}e}"
