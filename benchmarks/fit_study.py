"""Bias, coverage and the size and power of the checks of `fit`, on simulated series.

Run `python -m benchmarks.fit_study`. It exits with 1 if a target is missed.
"""

import argparse
import math
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from itotaylor import Fit, ItoTaylorError, fit, load_model, simulate

Array = NDArray[np.float64]

# A step h of the weak order 2 scheme puts a rate r off by the share (r h)²/6. With these
# substeps that is at most a third of what 200 runs resolve, in the stiff double well too.
_SUBSTEPS_PER_TIME, _MOST_SUBSTEPS = 100, 50
_BATCH = 50
TESTS = ("higher_moments", "lags", "shape")


@dataclass(frozen=True)
class Case:
    """`jumps` is a rate of normal jumps, twice as wide as the OU process they disturb."""

    title: str
    model: str
    truth: dict[str, float]
    tau: float
    n: int
    jumps: float = 0.0

    def __str__(self) -> str:
        return f"{self.title}, τ = {self.tau:g}, n = {self.n}"


def cases() -> list[Case]:
    paper, lengths = "additive-multiplicative", {0.1: 20_000, 1: 20_000, 2: 100_000}
    models = (
        ("Ornstein–Uhlenbeck", "ou", {"a1": 1.0, "b0": 1.0}),
        ("b2 = 0.15", paper, {"a1": 1.0, "b0": 0.85, "b2": 0.15}),
        ("b2 = 0.4", paper, {"a1": 1.0, "b0": 0.6, "b2": 0.4}),
    )
    return [
        *(Case(*model, tau, n) for model in models for tau, n in lengths.items()),
        Case("CIR", "cir", {"kappa": 1.0, "s": 0.8, "theta": 1.0}, 0.5, 20_000),
        Case("Double well", "double-well", {"a": 1.0, "b0": 0.5, "c": 1.0}, 0.5, 20_000),
        Case("OU with jumps", paper, {"a1": 1.0, "b0": 1.0}, 0.5, 20_000, jumps=0.02),
    ]


def ornstein_uhlenbeck(
    a1: float, b0: float, tau: float, n: int, rng: np.random.Generator, jumps: float = 0.0
) -> Array:
    """An exact stationary path."""
    memory, deviation = math.exp(-a1 * tau), math.sqrt(b0 / a1)
    kicks = rng.normal(0, deviation, n)
    kicks[1:] *= math.sqrt(-math.expm1(-2 * a1 * tau))
    count = rng.poisson(jumps * tau * n)
    decayed = rng.normal(0, 2 * deviation, count) * memory ** rng.random(count)
    np.add.at(kicks, rng.integers(n, size=count), decayed)
    return np.asarray(lfilter([1], [1, -memory], kicks))


def cox_ingersoll_ross(
    kappa: float,
    theta: float,
    s: float,
    tau: float,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Array:
    """Exact stationary paths, one in each column."""
    memory, freedom = math.exp(-kappa * tau), 4 * kappa * theta / s**2
    scale, paths = s**2 * (1 - memory) / (4 * kappa), np.empty(shape)
    paths[0] = rng.gamma(freedom / 2, s**2 / (2 * kappa), shape[1])
    for i in range(1, len(paths)):
        paths[i] = scale * rng.noncentral_chisquare(freedom, paths[i - 1] * memory / scale)
    return paths


def series(case: Case, runs: int) -> Iterator[Array]:
    """Independent paths, seeded by the name of the case."""
    rng, truth = np.random.default_rng(zlib.crc32(str(case).encode())), case.truth
    for done in range(0, runs, _BATCH):
        count = min(_BATCH, runs - done)
        if case.model == "ou" or case.jumps:
            for _ in range(count):
                yield ornstein_uhlenbeck(
                    truth["a1"], truth["b0"], case.tau, case.n, rng, case.jumps
                )
        elif case.model == "cir":
            kappa, theta, s = truth["kappa"], truth["theta"], truth["s"]
            yield from cox_ingersoll_ross(kappa, theta, s, case.tau, (case.n, count), rng).T
        else:
            substeps = min(round(case.tau * _SUBSTEPS_PER_TIME), _MOST_SUBSTEPS)
            yield from simulate(
                load_model(case.model),
                truth,
                case.tau,
                case.n,
                seed=rng,
                substeps=substeps,
                paths=count,
                burn_in=int(20 / case.tau),
                weak=2,
            ).T


def exact_likelihood(path: Array, tau: float) -> dict[str, float]:
    """The maximum-likelihood estimate of Ornstein–Uhlenbeck, given the first value."""
    start, end = path[:-1], path[1:]
    memory = start @ end / (start @ start)
    a1 = -math.log(memory) / tau
    return {"a1": a1, "b0": a1 * np.mean((end - memory * start) ** 2) / (1 - memory**2)}


@dataclass(frozen=True)
class Accuracy:
    """Of one parameter. `efficiency` is its RMS error over that of exact maximum likelihood."""

    truth: float
    mean: float
    deviation: float
    bias: float  # in standard errors of the mean
    coverage: float
    uncorrected: float
    efficiency: float | None


@dataclass(frozen=True)
class Study:
    accuracy: dict[str, Accuracy]
    rejected: dict[str, float]  # the share of all runs, at the 5% level
    untested: float  # the share of runs in which D̃3 and D̃4 could not be tested
    refused: int


def study(case: Case, runs: int) -> Study:
    sde, refused = load_model(case.model), 0
    records: list[dict[str, dict[str, float]]] = []
    for path in series(case, runs):
        try:
            record = _record(fit(sde, path, case.tau, checks=TESTS))
        except ItoTaylorError:
            refused += 1
            continue
        if case.model == "ou":
            record["exact"] = exact_likelihood(path, case.tau)
        records.append(record)

    def column(kind: str, name: str) -> Array:
        return np.array([record.get(kind, {}).get(name, np.nan) for record in records])

    accuracy = {}
    for name, truth in () if case.jumps else case.truth.items():
        misses, deviation = column("params", name) - truth, column("params", name).std(ddof=1)
        ratio = np.linalg.norm(misses) / np.linalg.norm(column("exact", name) - truth)
        accuracy[name] = Accuracy(
            truth,
            truth + misses.mean(),
            deviation,
            misses.mean() / deviation * math.sqrt(len(misses)),
            float(np.sum(np.abs(misses) < 1.96 * column("stderr", name)) / runs),
            column("uncorrected", name).mean(),
            None if np.isnan(ratio) else float(ratio),
        )
    rejected = {name: float(np.mean(column("p", name) < 0.05)) for name in TESTS}
    return Study(accuracy, rejected, float(np.isnan(column("p", TESTS[0])).mean()), refused)


def _record(result: Fit) -> dict[str, dict[str, float]]:
    tested = {name: c.p_value for name, c in result.checks.items() if c.p_value is not None}
    estimates = {"params": result.params, "uncorrected": result.uncorrected}
    return {**estimates, "stderr": result.stderr, "p": tested}


def misses(case: Case, found: Study) -> Iterator[str]:
    """The targets that a study of 200 runs does not meet."""
    for name, accuracy in found.accuracy.items():
        if abs(accuracy.bias) > 3:
            yield f"the bias of {name}"
        if not 0.90 <= accuracy.coverage <= 0.99:
            yield f"the coverage of {name}"
        if (accuracy.efficiency or 0) > 1.1:
            yield f"the efficiency of {name}"
    if found.refused:
        yield f"{found.refused} run(s) refused"
    if case.jumps and found.rejected[TESTS[0]] < 0.9:
        yield "the power against jumps"
    for name, share in () if case.jumps else found.rejected.items():
        if share > 0.1:
            yield f"the size of the test of {name}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="Only the cases with this text in their name.")
    options = parser.parse_args()
    print(f"{options.runs} runs. Bias is in standard errors of the mean; tests are at 5%.\n")
    print("          truth  uncorr.     mean  st.dev.    bias  covered  error/ML")
    missed = []
    for case in (case for case in cases() if options.only in str(case)):
        found = study(case, options.runs)
        print(case)
        for name, a in found.accuracy.items():
            efficiency = f"{a.efficiency:10.3f}" if a.efficiency else ""
            numbers = f"{a.truth:7.2f}{a.uncorrected:9.3f}{a.mean:9.4f}{a.deviation:9.4f}"
            print(f"  {name:6}{numbers}{a.bias:+8.1f}{a.coverage:9.1%}{efficiency}")
        higher, lags, shape = found.rejected.values()
        print(
            f"  rejected: D̃3 and D̃4 {higher:.1%} (untested {found.untested:.1%}), "
            f"lags {lags:.1%}, shape {shape:.1%}",
            flush=True,
        )
        missed += [f"{case}: {target}" for target in misses(case, found)]
    print(
        "\n" + "\n".join(f"Missed: {text}" for text in missed) if missed else "\nAll targets met."
    )
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
