"""What one cell of a table looks like."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Literal

import numpy as np

from itotaylor.data.sample import Indices

Kind = Literal["empty", "number", "date", "time", "text"]
VALUES = ("number", "date", "time")

# Case matters: "Na" is sodium.
MISSING = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "?", "NaN", "nan", "NAN", "-nan", "NaT", "NA", "na"}
    | {"N/A", "n/a", "N.A.", "n.a.", "<NA>", "ND", "null", "NULL", "None", "missing", "\\N"}
    | {"#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NULL!"}
)
MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
GROUP_MARKS = " '’\u00a0\u202f\u2009"
UNIT_SIGNS = re.compile(r"\s?[%$€£¥]\s?")
# Accountants mean a negative number; others mean a doubtful one.
ACCOUNTING = re.compile(r"\([\d.,]+\)|[\d.,]*\d-")

# Full-width digits and signs become ASCII, and invisible characters go.
_PLAIN: dict[int, int | None] = {0xFEE0 + ord(c): ord(c) for c in "0123456789.,+-:/"}
_PLAIN |= dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_TAIL = r"(?:[eEdD][-+−]?\d+)?"
_NUMBER = re.compile(
    rf"[-+−]?(?:\d+[.,]?\d*|[.,]\d+|[1-9]\d{{0,2}}(?:[.,{GROUP_MARKS}]\d{{3}})+(?:[.,]\d+)?){_TAIL}"
    r"|[-+]?(?i:inf|infinity)",
    re.ASCII,
)
_MONTH = "(?:" + "|".join(f"{name}|{name[:3]}" for name in MONTHS) + r"|sept)\.?"
_WEEKDAY = (
    r"(?:mon|tues?|wed|thu(?:rs?)?|fri|sat|sun|(?:mon|tues|wednes|thurs|fri|satur|sun)day)\.?"
)
_DAY = (
    r"\d{1,4}(?P<mark>[-/.])\d{1,2}(?P=mark)\d{1,4}|\d{4}[-/M]\d{1,2}|\d{1,2}/\d{4}"
    rf"|(?:\d{{1,4}}(?:st|nd|rd|th|\.)?[-/ ]?)?{_MONTH}[-/ ]?"
    r"(?:\d{1,2}(?:st|nd|rd|th)?,? )?\d{2,4}"
    rf"|\d{{4}}[-/ ]?{_MONTH}|(?:1[6-9]|20)\d\d:(?:0[1-9]|1[0-2])"
    r"|\d{4}[- ]?Q[1-4]|\d{8}(?=T)"
)
TIME = re.compile(
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d))?(?:[.,](?P<fraction>\d{1,9}))?"
    r"\s?(?P<half>[AP]M)?\s?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
DATE = re.compile(
    rf"(?:{_WEEKDAY},? )?(?P<day>{_DAY})"
    r"(?:(?:T|,? +)(?P<time>(?<=T)\d{6}Z?|\d{1,2}:\d\d(?::\d\d)?(?:[.,]\d+)?"
    r"(?:\s?[a-z]{1,5}){0,2}(?:\s?[-+]\d\d(?::?\d\d)?)?))?",
    re.ASCII | re.IGNORECASE,
)


def trim(cell: str) -> str:
    """A cell without its padding, or the marks with which spreadsheets keep it as text."""
    cell = (cell if cell.isascii() else cell.translate(_PLAIN)).strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


def kind_of(cell: str, missing: Collection[str]) -> Kind:
    """The kind of a trimmed cell.

    >>> [kind_of(cell, MISSING) for cell in ("1.234,5", "2 Jan 2024", "12:30:05", "NaN", "Na")]
    ['number', 'date', 'time', 'empty', 'text']
    """
    if cell in missing:
        return "empty"
    if len(cell) > 100:
        return "text"
    if _NUMBER.fullmatch(UNIT_SIGNS.sub("", cell, count=1)) or ACCOUNTING.fullmatch(cell):
        return "number"
    cell = cell.replace("\u202f", " ")  # newer systems put it before AM and PM
    if DATE.fullmatch(cell):
        return "date"
    return "time" if TIME.fullmatch(cell) else "text"


def ranked(distinct: Iterable[object], codes: Indices) -> Indices:
    """For each index into `distinct`, the rank of that label, or -1 where there is none.

    Ranks do not depend on the order of the rows. saspt gives -1 to a spot that is in no track.
    """
    labels = [" ".join(trim(str(label)).split()).removesuffix(".0") for label in distinct]
    ordered = sorted(set(labels) - MISSING - {"-1"}, key=lambda label: (len(label), label))
    rank = {label: i for i, label in enumerate(ordered)}
    return np.array([*(rank.get(label, -1) for label in labels), -1])[codes]


def usual_kind(kinds: Iterable[Kind]) -> Kind:
    """The kind of a column. Text must outnumber the values: a bad cell is refused later."""
    tally = Counter(kind for kind in kinds if kind != "empty")
    return max(tally, key=lambda kind: (tally[kind], kind != "text"), default="empty")
