"""Keeping a derivation within its limits, and reporting how far it has come."""

import math
from collections.abc import Callable, Iterable

from itotaylor.algebra.form import Form
from itotaylor.limits import require

Progress = Callable[[float], None]

# Growth is only extrapolated once it has settled and the steps have begun to cost something.
_SETTLED, _COSTLY = 6, 2000


class Budget:
    """Counts the terms of each step, and refuses as soon as their growth points past a limit."""

    def __init__(self, steps: int, progress: Progress | None = None) -> None:
        self._steps, self._progress = steps, progress
        self._terms: list[float] = []
        self._memory: list[float] = []

    def before(self, forms: Iterable[Form], operator: Iterable[Form]) -> None:
        """Refuse a single step that could exhaust memory before it can be counted."""
        products = sum(map(len, forms)) * max(map(len, operator), default=0)
        require("terms", products / 20, "The terms that the next step may have")

    def count(self, forms: Iterable[Form]) -> None:
        kept = list(forms)
        self.record(sum(len(f) + len(f.denominator) for f in kept), sum(f.megabytes for f in kept))

    def record(self, terms: float, memory: float) -> None:
        self._terms.append(terms)
        self._memory.append(memory)
        settled = len(self._terms) >= _SETTLED and terms >= _COSTLY
        for name, sizes, what in (
            ("terms", self._terms, "The number of terms"),
            ("memory_mb", self._memory, "The megabytes of memory"),
        ):
            require(name, sum(sizes), f"{what} so far")
            if settled:
                require(
                    name,
                    self._projected(sizes),
                    f"{what} that this order would take, by extrapolation",
                )
        if self._progress:
            self._progress(sum(self._terms) / max(self._projected(self._terms), 1))

    def _projected(self, sizes: list[float]) -> float:
        """The total if growth goes on as a power. The true power only rises, so this is low."""
        n, half = len(sizes), (len(sizes) + 1) // 2
        power = 0.0
        if n > half and min(sizes[half - 1], sizes[-1]) > 0:
            power = min(max(math.log(sizes[-1] / sizes[half - 1]) / math.log(n / half), 0), 50)
        ahead = (self._steps / n) ** (power + 1) - 1
        return float(sum(sizes) + sizes[-1] * n * ahead / (power + 1))
