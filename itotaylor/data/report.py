"""What the reader tells the user, and the wording that its messages share."""

from collections.abc import Sequence
from dataclasses import dataclass, field


@dataclass
class Report:
    """Sentences gathered while reading. A file takes several passes, so repeats are dropped."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)


def option(name: str, value: object = None) -> str:
    """An option as it is spelt in Python and on the command line.

    >>> option("time_column", 1), option("reverse", False)
    ('time_column=1 (--time-column 1)', 'reverse=False (--no-reverse)')
    """
    if name == "states":  # a fit passes its own option on under this name
        return "states= (in a fit, observe= or --observe)"
    flag = name.replace("_", "-")
    if value is None:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}={value!r} (--{flag} {value!r})"


def count(number: int, noun: str) -> str:
    """A number with its noun.

    >>> count(1, "gap"), count(2, "gap")
    ('1 gap', '2 gaps')
    """
    return f"{number} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[str], most: int = 12) -> str:
    """Items joined by commas, cut short when there are many."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
