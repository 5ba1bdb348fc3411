"""The simulated series of Figs. 1, 2, 4 and 5, all with unit variance and τ = 1."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from derivations.exponentials import EXACT
from derivations.models import PAPER
from itotaylor import Binned, km_binned, read_series, simulate, to_function

SUBSTEPS = 1000
PATHS = 2000  # many short paths are fast in NumPy, and as good as one long path
BURN_IN = 10
BIN_WIDTH = 0.25
EDGES = BIN_WIDTH * np.arange(-10.5, 11)
TRUNCATIONS = range(1, 6)


class Run(NamedTuple):
    a1: float
    b2: float
    pairs: int
    seed: int

    @property
    def params(self) -> dict[str, float]:
        return {"a1": self.a1, "b0": self.a1 - self.b2, "b2": self.b2}


ADDITIVE = [Run(0.5, 0, 10**5, seed=1), Run(1, 0, 10**5, seed=2), Run(1.5, 0, 10**5, seed=3)]
# Below, at and above a1 = 2 b2, where D̃3 changes its sign.
MULTIPLICATIVE = [
    Run(0.15, 0.1, 10**6, seed=4),
    Run(0.3, 0.15, 10**6, seed=5),
    Run(1, 0.2, 10**6, seed=6),
]


def measure(run: Run, progress: Callable[[float], None] | None = None) -> Binned:
    """D̃1 to D̃4 of a simulated series, bin by bin."""
    paths = simulate(
        PAPER,
        run.params,
        tau=1,
        n=run.pairs // PATHS + 1,
        seed=run.seed,
        substeps=SUBSTEPS,
        paths=PATHS,
        burn_in=BURN_IN,
        progress=progress,
    )
    return km_binned(read_series(paths, tau=1, column=list(range(1, PATHS + 1))), bins=EDGES)


def deviation(run: Run, binned: Binned) -> float:
    """The root mean square distance from the closed forms, in error bars. About 1 is right."""
    distances = [
        (value - to_function(EXACT[k])(binned.x, 1, **run.params)) / binned.error[k]
        for k, value in binned.value.items()
    ]
    return float(np.sqrt(np.mean(np.square(distances))))
