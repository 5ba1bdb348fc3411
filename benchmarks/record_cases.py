"""The cases of the study of records: a model, its truth, and paths made without the package."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks import records
from itotaylor import SDE, Fit, fit, load_model

Array = NDArray[np.float64]
# From a generator, a length and a count to so many records.
Maker = Callable[[np.random.Generator, int, int], Iterator[Array]]

TAU, LENGTH = 0.5, 10_000


@dataclass(frozen=True)
class RecordCase:
    title: str
    sde: SDE
    truth: dict[str, float]
    make: Maker
    options: dict[str, Any] = field(default_factory=dict)

    def records(self, count: int, length: int = LENGTH) -> Iterator[Array]:
        return self.make(np.random.default_rng(zlib.crc32(self.title.encode())), length, count)

    def fit(self, record: Array) -> Fit:
        return fit(self.sde, record, TAU, **self.options)


def _one_by_one(make: Callable[[np.random.Generator, int], Array]) -> Maker:
    return lambda rng, n, count: (make(rng, n) for _ in range(count))


def _together(drift: Callable[..., Any], states: int, noise: float) -> Maker:
    """Heun's scheme takes all the paths at once. Its step of 1/100 biases a rate by under 1e-3."""

    def make(rng: np.random.Generator, n: int, count: int) -> Iterator[Array]:
        for path in records.additive(rng, drift, [1] * states, n, TAU, count).swapaxes(0, 1):
            yield np.squeeze(path + noise * rng.normal(size=path.shape))

    return make


def _oscillator(rng: np.random.Generator, n: int) -> Array:
    path = records.linear(rng, [[0, 1], [-1, -0.5]], [0, 1], [TAU] * (n - 1))
    return np.asarray(path[:, 0] + 0.1 * rng.normal(size=n))


NOISY_OU = RecordCase(
    "Noisy Ornstein–Uhlenbeck",
    SDE("-a*x", "D"),
    {"a": 1, "D": 1, "e": 0.5},
    _one_by_one(lambda rng, n: records.ou(rng, n, TAU) + 0.5 * rng.normal(size=n)),
    {"noise": "e"},
)
OSCILLATOR = RecordCase(
    "Noisy oscillator, position only",
    SDE(["v", "-g*v - w2*x"], [[0, 0], [0, "D"]], state="x,v"),
    {"w2": 1, "g": 0.5, "D": 0.5, "e": 0.1},
    _one_by_one(_oscillator),
    {"noise": "e", "observe": "x"},
)
BLURRED_OU = RecordCase(
    "Blurred Ornstein–Uhlenbeck",
    SDE("-a*x", "D"),
    {"a": 1, "D": 1},
    _one_by_one(lambda rng, n: records.blurred_ou(rng, n, TAU)),
    {"exposure": TAU},
)
NOISY_WELL = RecordCase(
    "Noisy double well",
    SDE("a*x - c*x^3", "D"),
    {"a": 1, "c": 1, "D": 0.5, "e": 0.3},
    _together(lambda x: [x - x * x * x], 1, 0.3),
    {"noise": "e"},
)
SYSTEM = RecordCase(
    "Nonlinear system",
    SDE(["a*x - c*x^3 - y", "x - y"], sigma=[[1, 0], [0, 1]], state="x,y"),
    {"a": 1, "c": 1},
    _together(lambda x, y: [x - x * x * x - y, x - y], 2, 0),
)
MERTON = RecordCase(
    "Merton",
    load_model("merton"),
    {"mu": 0.1, "s": 0.4, "lambda": 0.5, "m": -0.3, "delta": 0.8},
    _one_by_one(lambda rng, n: records.merton(rng, n, TAU)),
)
CASES = [NOISY_OU, OSCILLATOR, BLURRED_OU, NOISY_WELL, SYSTEM, MERTON]
