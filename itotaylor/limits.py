"""The limits that turn a runaway request into a quick refusal."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from itotaylor.errors import InputError, LimitError, quoted, suggestion


@dataclasses.dataclass(frozen=True)
class Limits:
    """The largest values accepted. `override_limits` changes them."""

    formula_length: int = 20_000
    nesting: int = 50
    exponent: int = 1000
    digits: int = 1000
    formula_terms: int = 100_000
    states: int = 50
    k: int = 100
    order: int = 2000
    terms: int = 20_000_000
    memory_mb: int = 4000
    indices: int = 100_000
    weight: int = 400
    products: int = 1_000_000
    moments: int = 500
    precision: int = 100_000
    integral_work: int = 100_000_000_000
    jumps: int = 1_000_000_000
    unpacked_mb: int = 500


_DEFAULTS = Limits()
_ACTIVE = ContextVar("limits", default=_DEFAULTS)


def current_limits() -> Limits:
    """The limits in force."""
    return _ACTIVE.get()


@contextmanager
def override_limits(**changes: int) -> Iterator[Limits]:
    """Change limits for the length of a `with` block.

    >>> with override_limits(k=200) as active:
    ...     active.k
    200
    """
    names = [field.name for field in dataclasses.fields(Limits)]
    for name, value in changes.items():
        if name not in names:
            hint = suggestion(name, names) or f" The limits are {', '.join(names)}."
            raise InputError(f"There is no limit called {quoted(name)}.{hint}")
        changes[name] = whole_number(value, f"The limit {name}", least=1)
    token = _ACTIVE.set(dataclasses.replace(_ACTIVE.get(), **changes))
    try:
        yield _ACTIVE.get()
    finally:
        _ACTIVE.reset(token)


def require(name: str, value: float, what: str) -> None:
    """Refuse `what` if its size `value` is past the limit called `name`."""
    bound = getattr(_ACTIVE.get(), name)
    if value > bound:
        size = f"{math.ceil(float(value)):,}" if value < 10**15 else "over 10^15"
        raise LimitError(
            f"{what}: {size}, past the limit {name} = {bound:,}. "
            f"To raise it, use `with override_limits({name}=N)` or --limit {name}=N."
        )


def whole_number(value: Any, what: str, least: int = 0) -> int:
    """`value` as an int, if it is a whole number from `least` on."""
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or number < least:
        raise InputError(f"{what} must be a whole number, {least} or more; got {quoted(value)}.")
    return number
