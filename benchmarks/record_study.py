"""Bias and coverage of `fit` with noise, exposure, hidden states, a system and jumps.

Run `python -m benchmarks.record_study`. It exits with 1 if a target is missed.
"""

import argparse
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.record_cases import CASES, RecordCase
from itotaylor import ItoTaylorError

_LARGEST_BIAS = 1 / 3  # of the standard error of one fit
_COVERAGE = 0.90, 0.99


def study(case: RecordCase, runs: int) -> Iterator[str]:
    """Print a row for each parameter, and give the targets that are missed."""
    fits, refused = [], 0
    for record in case.records(runs):
        try:
            result = case.fit(record)
        except ItoTaylorError:
            refused += 1
        else:
            fits.append((result.params, result.stderr, bool(result.failed)))
    print(f"{case.title}: {np.mean([failed for *_, failed in fits]):.0%} fail a check")
    for name, truth in case.truth.items():
        values, errors = (np.array([found[i][name] for found in fits]) for i in (0, 1))
        bias = (values.mean() - truth) / errors.mean()
        coverage = np.sum(np.abs(values - truth) < 1.96 * errors) / runs
        numbers = f"{truth:7.2f}{values.mean():9.4f}{values.std(ddof=1):9.4f}{errors.mean():9.4f}"
        print(f"  {name:7}{numbers}{bias:+7.2f}{coverage:9.1%}", flush=True)
        if abs(bias) > _LARGEST_BIAS:
            yield f"the bias of {name}"
        if not _COVERAGE[0] <= coverage <= _COVERAGE[1]:
            yield f"the coverage of {name}"
    if refused:
        yield f"{refused} run(s) refused"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--only", default="", help="Only the cases with this text in their name.")
    options = parser.parse_args()
    print(f"{options.runs} runs. Bias is in standard errors of one fit.\n")
    print("           truth     mean  st.dev.    error   bias  covered")
    cases = (case for case in CASES if options.only in case.title)
    missed = [
        f"Missed: {case.title}: {what}" for case in cases for what in study(case, options.runs)
    ]
    print("\n" + "\n".join(missed or ["All targets met."]))
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
