"""Whether the residuals are white, and if not, what the record may have done to the process.

Noise of measurement and an exposure both make a relaxing process ARMA(1, 1). The residuals of one
step are then correlated in a pattern with one free number: negative at the lag 1 for noise, and
positive up to 1/4 for an exposure. Any other pattern points to a state that the model lacks.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtrc

from itotaylor.inference.fitting.checks.verdict import LEVEL, Check, chance, least_of, too_short
from itotaylor.runtime.arrays import Array

Cause = Literal["noise", "exposure", "hidden state"]

NAME, LAGS = "correlation", 8
_FEWEST = 100  # products at a lag
_FULL_EXPOSURE = 0.25  # the correlation of the steps of Brownian motion, averaged over each frame
# The pattern need not be exact, as for a nonlinear drift: it may leave this share of the signal.
_UNEXPLAINED = 0.05
_PATTERNS = {
    "noise": "That is the pattern of noise of measurement.",
    "exposure": "That is the pattern of an exposure time, over which each value is averaged.",
    "hidden state": "Neither noise nor an exposure gives that pattern, but a hidden state can.",
}


class Correlations(NamedTuple):
    """Of one state's residuals at the lags 1, 2, ..., with errors that allow for bursts."""

    values: Array
    errors: Array

    @property
    def p_value(self) -> float:
        """The first lag, where a record shows most, has a test of its own."""
        squares = (self.values / self.errors) ** 2
        return least_of([chdtrc(1, squares[0]), chdtrc(len(squares), squares.sum())])


def correlations(residuals: Array, age: Array) -> Correlations:
    """`age` counts the earlier residuals of each one's path. NaN stands for none."""
    known = np.isfinite(residuals)
    z, values, errors = np.where(known, residuals, 0), [], []
    square = z @ z / known.sum()
    for lag in range(1, LAGS + 1):
        products = (z[lag:] * z[:-lag])[(age[lag:] >= lag) & known[lag:] & known[:-lag]]
        if len(products) < _FEWEST:
            break
        values.append(products.mean() / square)
        errors.append(
            max(np.sqrt(products @ products) / square, np.sqrt(len(products)) / 2) / len(products)
        )
    return Correlations(np.array(values), np.array(errors))


def _cause(found: Correlations, memory: float) -> Cause:
    """`memory` is the correlation of successive values."""
    memory, first = float(np.clip(memory, 0.05, 1)), np.linspace(-0.6, 0.6, 1201)[:, None]
    decay = (memory - first * (1 - memory**2) / memory**2).clip(0, 1)
    later = -first * (1 - memory * decay) / memory * decay ** np.arange(len(found.values) - 1)
    misfits = (((np.hstack([first, later]) - found.values) / found.errors) ** 2).sum(axis=1)
    signal, best = ((found.values / found.errors) ** 2).sum(), float(first[misfits.argmin(), 0])
    rest = max(misfits.min() - _UNEXPLAINED * signal, 0)
    if chdtrc(max(len(found.values) - 1, 1), rest) < LEVEL / 10 or misfits.min() > signal - 4:
        return "hidden state"
    if best < 0:
        return "noise"
    return "exposure" if best < _FULL_EXPOSURE + 3 * found.errors[0] + 0.01 else "hidden state"


def _p_of_like_paths(residuals: Array, age: Array) -> float | None:
    """Whether each path has its share of the larger half of the residuals. None for one path."""
    known, path = np.isfinite(residuals), np.cumsum(age == 0) - 1
    sizes = np.abs(residuals[known])
    counts, sums = (np.bincount(path[known], w) for w in (None, np.sign(sizes - np.median(sizes))))
    counts, sums = counts[counts > 1], sums[counts > 1]
    if len(counts) < 2:
        return None
    freedom = (1 - 1 / counts).sum()
    return float(chdtrc(freedom, max((sums**2 / counts - 1).sum() + freedom, 0)))


def correlation_check(
    residuals: Array, starts: Array, ends: Array, age: Array, names: list[str]
) -> Check:
    """For residuals by (pair, component). The first components are those of the named states."""
    found = [correlations(column, age) for column in residuals.T]
    if not len(found[0].values):
        return too_short(NAME, "the residuals for correlation")
    worst = min(
        range(len(found)),
        key=lambda i: (found[i].p_value, -abs(found[i].values / found[i].errors).sum()),
    )
    own, p = found[worst], least_of([each.p_value for each in found])
    cause: Cause = "hidden state"
    if worst < len(names):
        cause = _cause(own, float(np.corrcoef(starts[:, worst], ends[:, worst])[0, 1]))
    figures = (
        ("values", tuple(own.values.tolist())),
        ("errors", tuple(own.errors.tolist())),
        ("cause", cause),
        ("p_like_paths", _p_of_like_paths(residuals[:, worst], age)),
    )
    if p >= LEVEL:
        return Check(NAME, "ok", f"The residuals are uncorrelated ({chance(p)}).", p, figures)
    whose = f" of {names[worst]}" if 1 < len(names) > worst else ""
    shown = ", ".join(f"{value:.3f}" for value in own.values[:4])
    message = (
        f"The residuals{whose} are correlated ({chance(p)}): by {shown} at the first lags, each "
        f"± {own.errors[0]:.3f}. {_PATTERNS[cause]}"
    )
    return Check(NAME, "failed", message, p, figures)
