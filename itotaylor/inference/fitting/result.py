"""The outcome of a fit, and how it prints."""

from __future__ import annotations

import html
import math
import os
import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data import Sample
from itotaylor.inference.fitting.checks.diagnosis import diagnosis
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.likelihood.problem import Settings
from itotaylor.inference.fitting.plot import draw
from itotaylor.inference.fitting.record import Record
from itotaylor.inference.fitting.replica import Process
from itotaylor.model.sde import SDE
from itotaylor.notation.printers import printable
from itotaylor.numeric.figures import save

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The parameters with their errors, and the checks. Each dict and array is a new copy.

    `notes` say what was read, used and dropped. The `estimator` is "moments" or "likelihood", and
    `method` names their source. `log_likelihood` takes the first value of each path as given, so it
    can be compared between any models of one record. `stationary_log_likelihood` counts those
    values too, for a stationary linear model. Each is None where the fit has no true likelihood.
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
    record: Record = field(default_factory=Record)
    units: tuple[float, ...] = ()  # typical sizes of the states
    estimator: str = "moments"
    log_likelihood: float | None = None
    stationary_log_likelihood: float | None = None

    @property
    def tau(self) -> float:
        return self.sample.tau

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of `covariance`."""
        return (*(symbol.name for symbol in self.sde.parameters), *self.record.names)

    @property
    def params(self) -> dict[str, float]:
        """Every parameter of the model, fixed ones too, and any estimated noise or exposure."""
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

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, 2 (free parameters − log-likelihood). The lower, the better."""
        free = len(self.names) - len(self.fixed)
        return None if self.log_likelihood is None else 2 * (free - self.log_likelihood)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the checks that failed."""
        return tuple(check.name for check in self.verdicts if check.status == "failed")

    @property
    def verdict(self) -> str:
        """One line: whether the numbers can be used, or else the likeliest cause and its remedy."""
        return diagnosis(self.checks, self.sde, self.record, bool(self.warnings))

    @property
    def assumptions(self) -> str:
        """What was assumed about the noise, the exposure and hidden states."""
        return self.record.assumptions(self.sde)

    def as_dict(self) -> dict[str, Any]:
        """Plain values that strict JSON can hold."""
        return {
            "verdict": self.verdict,
            "assumptions": self.assumptions,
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
            "estimator": self.estimator,
            "method": self.method,
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "notes": list(self.notes),
        }

    def plot(self, path: str | os.PathLike[str] | None = None) -> Figure:
        """The record beside the fit, by state and across lags, with the failed checks marked.

        It needs matplotlib. With a `path`, it is saved there too.
        """
        known = self.params
        numbers = [
            known[v] if isinstance(v, str) else v
            for v in (*self.record.noise, self.record.exposure)
        ]
        model = np.array(self.values[: len(self.sde.parameters)])
        settings = Settings(model, np.square(numbers[:-1]), np.array(numbers[-1]))
        units = np.array(self.units or [np.abs(self.sample.values).max()])
        process = Process(self.sde, self.record, settings, units)
        figure = draw(process, self.sample, self.checks, self.verdict, self._legend())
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
        lags = self.sample.lags[np.isfinite(self.sample.lags)]
        step = f"τ = {self.tau:.6g}{unit}"
        if lags.min() < lags.max() and self.pairs == len(lags):
            step = f"lags from {lags.min():.4g} to {lags.max():.4g}{unit}"
        return f"{self.pairs} pairs, {step}, {self.estimator} by the {self.method}"

    def _likelihood(self) -> list[str]:
        shown = self.log_likelihood is not None
        return (
            [f"log-likelihood = {self.log_likelihood:.2f}, AIC = {self.aic:.2f}"] if shown else []
        )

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
        """The verdict, the table and the checks as text. With `caveats`, the warnings too."""
        rows = self._table()
        sizes = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [printable(self.verdict), "", self._heading(), printable(self.assumptions), ""]
        for name, *cells in rows:
            numbers = (cell.rjust(size) for cell, size in zip(cells, sizes[1:], strict=True))
            lines.append("  ".join([name.ljust(sizes[0]), *numbers]).rstrip())
        lines += [*self._likelihood(), ""]
        for label, text in self._remarks(caveats):
            lines.append(
                textwrap.fill(
                    printable(text), width, initial_indent=f"{label:10}", subsequent_indent=" " * 10
                )
            )
        return "\n".join(lines)

    def _remarks(self, caveats: bool) -> list[tuple[str, str]]:
        others = (*self.sample.warnings, *self.caveats) if caveats else ()
        # A check that passes rests on the model, so it means little once another has failed.
        shown = [c for c in self.verdicts if c.status == "failed"] or self.verdicts
        checks = [(c.status.replace("failed", "FAILED"), c.message) for c in shown]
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
        verdict, *head = map(
            html.escape, (self.verdict, self._heading(), self.assumptions, *self._likelihood())
        )
        return (
            ""
            f"<p><b>{verdict}</b></p><p>{'<br>'.join(head)}</p><table>{numbers}</table><table>{remarks}</table>"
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
