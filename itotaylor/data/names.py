"""What the name of a column says that it holds."""

import re

from itotaylor.data.table import Column

TIME = frozenset(
    "t time times timestamp date datetime epoch elapsed zeit datum temps tiempo fecha year years "
    "yr month day days hour hours minutes seconds jd mjd".split()
)
AGE = frozenset("age ages bp b2k ago kyrbp yrbp kabp".split())
# Any of these words makes a column worth asking about.
ID = frozenset(
    "id identifier track trajectory traj particle path individual animal subject molecule cell "
    "bead trial run replicate series ticker symbol".split()
)
# Whole names, as trackpy, TrackMate, saspt and their like write them.
TRACK = re.compile(r"(particle|track|trajectory|traj) ?(id|no|number|index|idx)?")
FRAME = re.compile(r"frames? ?(id|no|number|index|idx)?")
DATE = re.compile(r"date|datum|fecha")
CLOCK = re.compile(r"(position )?t|(time|timestamp)|(t|time) (s|ms|sec|min|h)")
# Movebank's. A tag may pass from one animal to another, and an animal may wear two.
ANIMAL = re.compile(r"(individual|tag) local identifier")


def mentions(column: Column, vocabulary: frozenset[str]) -> bool:
    """Whether any of the column's names holds one of these words."""
    return any(not vocabulary.isdisjoint(_words(name)) for name in column.names)


def is_called(column: Column, pattern: re.Pattern[str]) -> bool:
    """Whether any of the column's names is this, apart from case and punctuation."""
    # A bare T may be a temperature.
    return any(pattern.fullmatch(" ".join(_words(name))) for name in column.names if name != "T")


def is_age(column: Column) -> bool:
    """Whether the name says that the numbers count back from the present."""
    return column.kind == "number" and mentions(column, AGE)


def may_be_time(column: Column) -> bool:
    """Whether a column holds dates, or numbers under a name for a time, in whatever order."""
    return column.kind in ("date", "time") or (
        column.kind == "number" and mentions(column, TIME | AGE)
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
