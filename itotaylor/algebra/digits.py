"""Long integers to and from text. Python's own conversion is slow and stops at 4300 digits."""

from collections.abc import Sequence

import flint

_SHORT = 1 << 2000


def decimal_digits(number: int) -> str:
    return str(number if -_SHORT < number < _SHORT else flint.fmpz(number))


def all_decimal_digits(numbers: Sequence[int]) -> list[str]:
    short = not numbers or (min(numbers) > -_SHORT and max(numbers) < _SHORT)
    return list(map(str if short else decimal_digits, numbers))


def from_decimal_digits(text: str) -> int:
    return int(text if len(text) < 600 else flint.fmpz(text))
