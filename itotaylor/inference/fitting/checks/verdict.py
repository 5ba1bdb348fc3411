"""The outcome of one check."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

# A fit makes several tests, so each warns only below this p-value.
LEVEL = 0.01

Status = Literal["ok", "failed", "untested"]


@dataclass(frozen=True)
class Check:
    """`message` says it in words. `p_value` is None where no statistical test was made."""

    name: str
    status: Status
    message: str
    p_value: float | None = None
    figures: tuple[tuple[str, Any], ...] = ()

    @property
    def details(self) -> dict[str, Any]:
        """The numbers behind the message, by name."""
        return dict(self.figures)

    def as_dict(self) -> dict[str, Any]:
        details = {name: _plain(value) for name, value in self.figures}
        return {"status": self.status, "message": self.message, "p_value": self.p_value, **details}

    def __str__(self) -> str:
        return f"{self.status}: {self.message}"


def _plain(value: Any) -> Any:
    """As JSON holds it."""
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def chance(p: float) -> str:
    """A p-value in words.

    >>> chance(0.314), chance(1e-30)
    ('p = 0.31', 'p < 1e-06')
    """
    return f"p = {p:.2g}" if p >= 1e-6 else "p < 1e-06"


def too_short(name: str, subject: str) -> Check:
    return Check(name, "untested", f"The series is too short to test {subject}.")


def least_of(p_values: Sequence[float]) -> float:
    """The p-value of the least of several, by Šidák's rule.

    >>> round(least_of([0.1, 0.7]), 2)
    0.19
    """
    least = min(p_values)
    return -math.expm1(len(p_values) * math.log1p(-least)) if least < 1 else 1.0
