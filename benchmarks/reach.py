"""`python -m benchmarks.reach`: the longest lag at which resummation gives six digits.

The lags rise in steps of 2^(1/4) until the generated C gives NaN. It needs a C compiler.
"""

import ctypes
import math
import subprocess
import tempfile
from pathlib import Path

from benchmarks.harness import duration, stopwatch
from itotaylor import SDE, km_series, to_c

IDENTITY = [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
CASES = {
    "Double well": (SDE("x - x^3", 0.5), 2, [0.5]),
    "Double well with D2 = 0.5 + 0.2 x²": (SDE("x - x^3", "0.5 + 0.2*x^2"), 2, [0.5]),
    "Van der Pol": (
        SDE(["v", "(1 - x^2)*v - x"], [[0, 0], [0, 0.1]], state="x,v"),
        (0, 2),
        [1, 0.3],
    ),
    "Maier–Stein": (
        SDE(["x - x^3 - x*v^2", "-(1 + x^2)*v"], [[0.25, 0], [0, 0.25]], state="x,v"),
        (2, 0),
        [0.5, 0.3],
    ),
    "Lorenz": (
        SDE(["10*(y - x)", "x*(28 - z) - y", "x*y - 8/3*z"], IDENTITY, state="x,y,z"),
        (2, 0, 0),
        [1, 2, 20],
    ),
}


def main() -> None:
    print("| Model | Longest lag | Time there | Longest within 10 ms |\n|---|---|---|---|")
    for name, (sde, k, state) in CASES.items():
        series = km_series(sde, k, 0)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.c").write_text(to_c(series), encoding="utf-8")
            command = ["cc", "-O2", "-shared", "-fPIC", "model.c", "-o", "model.so", "-lm"]
            subprocess.run(command, cwd=folder, check=True)
            function = ctypes.CDLL(f"{folder}/model.so")[f"{series.quantity.name}_numeric"]
        function.restype, reached = ctypes.c_double, {}
        for tau in (2 ** (n / 4) for n in range(-36, 20)):
            point = list(map(ctypes.c_double, [*state, tau]))
            seconds, value = stopwatch(lambda f=function, point=point: f(*point))
            if math.isnan(value):
                break
            reached[tau] = seconds
        longest, quick = max(reached), max(tau for tau in reached if reached[tau] < 0.01)
        print(
            f"| {name} | {longest:.2g} | {duration(reached[longest])} | {quick:.2g} |", flush=True
        )


if __name__ == "__main__":
    main()
