"""`python -m benchmarks [GROUP ...]` prints one table of every ratio."""

import importlib
import platform
import sys

GROUPS = [
    "series",
    "closed_forms",
    "evaluation",
    "densities",
    "whole_path",
    "schemes",
    "fit_speed",
    "record_speed",
]


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"There is no group {unknown.pop()}. The groups are {', '.join(GROUPS)}.")
    print(f"Python {platform.python_version()} on {platform.machine()}\n")
    print("| Task | itotaylor | Against | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    for group in sys.argv[1:] or GROUPS:
        for row in importlib.import_module(f"benchmarks.{group}").rows():
            ratio = f"{row.ratio:.3g}" if row.ratio < 100 else f"{row.ratio:,.0f}"
            target = f"{'≤' if row.ceiling else '≥'} {row.target:g}"
            cells = row.task, row.ours, row.peer, ratio, target, "yes" if row.met else "no"
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
