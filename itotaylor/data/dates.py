"""From cells to dates and times of day."""

import datetime
import re
from collections.abc import Callable, Collection, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.cells import DATE, MONTHS, TIME, trim
from itotaylor.data.numerals import Cells
from itotaylor.data.report import Report, option
from itotaylor.data.sample import Floats
from itotaylor.errors import DataError, quoted

Dates = NDArray[np.datetime64]

# From 202401 to 20240131235959. Before 1900, a date with its hour would pass for Unix time.
COMPACT = re.compile(
    r"(?:1[6-8](?!\d{7})|19|20)\d\d(?:0[1-9]|1[0-2])"
    r"(?:(?:0[1-9]|[12]\d|3[01])(?:(?:[01]\d|2[0-3])(?:[0-5]\d){0,2})?)?"
)
_ORDERS = {"ymd": "year, month, day", "mdy": "month, day, year", "dmy": "day, month, year"}
_ISO_START = re.compile(r"\d{4}-\d\d-\d\d")
_NAT = np.iinfo(np.int64).min
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def read_dates(
    column: Iterable[Cells], date_format: str | None, missing: Collection[str], report: Report
) -> tuple[Dates, bool]:
    """The dates of a column, and whether they name their zone, in which case they are in UTC.

    Every order of day, month and year is followed until a cell rules it out.
    """
    readings: dict[str, list[Dates]] = {order: [] for order in _ORDERS}
    zoned: set[bool] = set()
    example = None
    for raw, place in column:
        cells = ["" if cell in missing else cell for cell in map(trim, raw)]
        if example is None and any(cells):
            example = next((cell, place(i)) for i, cell in enumerate(cells) if cell)
        if date_format is not None:
            readings = {"ymd": [*readings["ymd"], _formatted(cells, place, date_format)]}
            zoned.add("%z" in date_format.lower())
        elif (dates := _iso(cells, zoned)) is not None:
            for parts in readings.values():
                parts.append(dates)
        else:
            for order in list(readings):
                try:
                    readings[order].append(_spelt(cells, place, order, zoned))
                except DataError:
                    del readings[order]
                    if not readings:
                        raise
        if len(zoned) > 1:
            raise DataError(
                f"Up to {place(len(cells) - 1)}, some stamps name their time zone and some do not. "
                "Write the zone on all of them, or on none."
            )
    return _settle(readings, example or ("", ""), report), True in zoned


def _settle(readings: dict[str, list[Dates]], example: tuple[str, str], report: Report) -> Dates:
    distinct: dict[str, Dates] = {}
    for order, parts in readings.items():
        dates = np.concatenate(parts)
        if not any(np.array_equal(dates, other, equal_nan=True) for other in distinct.values()):
            distinct[order] = dates
    if len(distinct) > 1:
        distinct = {order: dates for order, dates in distinct.items() if _sorted(dates)} or distinct
    cell, where = example
    if len(distinct) > 1:
        mark = "/" if "/" in cell else "-"
        fields = {"d": "%d", "m": "%m", "y": "%Y" if re.search(r"\d{4}", cell) else "%y"}
        time = ["", " %H:%M", " %H:%M:%S"][min(cell.count(":"), 2)]
        formats = [mark.join(fields[field] for field in order) + time for order in distinct]
        raise DataError(
            f"The date {quoted(cell)} on {where} can be read in more than one way, and no other "
            f"date settles it. Give {' or '.join(option('date_format', f) for f in formats)}."
        )
    ((order, dates),) = distinct.items()
    if len(readings) < len(_ORDERS) and order != "ymd":
        report.note(f"Dates such as {quoted(cell)} were read as {_ORDERS[order]}.")
    return dates


def _sorted(dates: Dates) -> bool:
    steps = np.diff(dates[~np.isnat(dates)].view(np.int64))
    return bool((steps >= 0).all() or (steps <= 0).all())


def _to_datetime(cells: list[str], date_format: str) -> Dates:
    import pandas as pd

    parsed = pd.to_datetime(cells, format=date_format, errors="coerce", utc=True, cache=False)
    return np.asarray(parsed.tz_localize(None), "datetime64[us]")


def _formatted(cells: list[str], place: Callable[[int], str], date_format: str) -> Dates:
    try:
        if "%" not in date_format:  # pandas gives some plain words a licence to guess
            raise ValueError("it has no field such as %Y")
        dates = _to_datetime(cells, date_format)
    except (ValueError, re.error) as error:
        raise DataError(f"{option('date_format')} cannot be used: {error}.") from None
    dates = np.where(
        [cell in ("now", "today") for cell in cells], np.datetime64("NaT", "us"), dates
    )
    for i in np.flatnonzero(np.isnat(dates)).tolist():
        if cells[i]:
            try:  # pandas 2 reads no date before 1677
                stamp = datetime.datetime.strptime(cells[i], date_format)
            except (ValueError, re.error):
                raise DataError(
                    f"{quoted(cells[i])} on {place(i)} does not match "
                    f"{option('date_format', date_format)}."
                ) from None
            offset = np.timedelta64(stamp.utcoffset() or datetime.timedelta())
            dates[i] = np.datetime64(stamp.replace(tzinfo=None)) - offset
    return dates


def _iso(cells: list[str], zoned: set[bool]) -> Dates | None:
    """The fast path, for ISO 8601 with a zone on every stamp or on none."""
    filled = list(filter(None, cells))
    if not all(map(_ISO_START.match, filled)):
        return None
    text = "".join(filled)
    zones = text.count("-") + text.count("+") + text.count("Z") - 2 * len(filled)
    if zones not in (0, len(filled)):
        return None
    dates = _to_datetime(cells, "ISO8601")
    if np.isnat(dates).sum() != len(cells) - len(filled):
        return None
    if filled:
        zoned.add(zones > 0)
    return dates


def _spelt(cells: list[str], place: Callable[[int], str], order: str, zoned: set[bool]) -> Dates:
    micros = []
    for i, cell in enumerate(cells):
        if not cell:
            micros.append(_NAT)
            continue
        try:
            if match := DATE.fullmatch(cell.replace("\u202f", " ")):
                day, time = match["day"], match["time"]
            elif COMPACT.fullmatch(cell):
                day, time = cell[:8], cell[8:] and cell[8:].ljust(6, "0")
            else:
                raise ValueError(cell)
            since_midnight, has_zone = _time_of_day(time) if time else (0, False)
            micros.append(_day(day, order) * 86_400_000_000 + since_midnight)
            zoned.add(has_zone)
        except ValueError:
            raise DataError(
                f"{quoted(cell)} on {place(i)} is not a date, or not one written like those above "
                f"it. Correct it, or spell out the form with {option('date_format')}, "
                "as in '%d/%m/%Y %H:%M'."
            ) from None
    return np.array(micros, np.int64).view("datetime64[us]")


@lru_cache(maxsize=1024)
def _day(text: str, order: str) -> int:
    """Days since 1970. `order` decides only what the text leaves open."""
    if text.isdigit():
        text = f"{text[:4]}-{text[4:6]}-{text[6:] or 1}"
    fields = re.findall(r"\d+", text)
    if word := re.search(r"[a-z]{3,}", text.lower()):
        month = 1 + [name.startswith(word[0]) for name in MONTHS].index(True)
        if len(fields) == 1 and len(fields[0]) != 4:  # Jan-24 is a day or a month
            raise ValueError(text)
        year, day = fields if len(fields) == 2 and len(fields[0]) == 4 else (fields[-1], fields[0])
        day = day if len(fields) == 2 else "1"
    elif len(fields) == 2:
        year, part = sorted(fields, key=len, reverse=True)
        month, day = 3 * int(part) - 2 if "Q" in text.upper() else int(part), "1"
    else:
        if len(fields[0]) == 4:
            order = "ymd"
        elif "." in text and order != "dmy":  # no country puts the month first with dots
            raise ValueError(text)
        year, day = fields[order.index("y")], fields[order.index("d")]
        month = int(fields[order.index("m")])
    if len(year) not in (2, 4):
        raise ValueError(text)
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
    return datetime.date(century + int(year), month, int(day)).toordinal() - _EPOCH


def _time_of_day(text: str, hours: int = 24) -> tuple[int, bool]:
    """Microseconds since midnight, in UTC if the text names a zone, and whether it does."""
    if ":" not in text:
        text = f"{text[:2]}:{text[2:4]}:{text[4:]}"
    match = TIME.fullmatch(text)
    if not match or (match["fraction"] and not match["second"]):
        raise ValueError(text)
    hour, minute, second = int(match["hour"]), int(match["minute"]), int(match["second"] or 0)
    if hour > (12 if match["half"] else hours) or minute > 59 or second > 60:
        raise ValueError(text)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    zone = match["zone"] or ""
    if zone.startswith(("+", "-")):
        offset = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        minute -= offset if zone[0] == "+" else -offset
    fraction = int((match["fraction"] or "").ljust(6, "0")[:6])
    return ((hour * 60 + minute) * 60 + second) * 1_000_000 + fraction, bool(zone)


def read_times(cells: list[str], place: Callable[[int], str], missing: Collection[str]) -> Floats:
    """Times without a date, such as 13:05:00.25, in seconds."""
    seconds = np.full(len(cells), np.nan)
    for i, cell in enumerate(map(trim, cells)):
        if cell in missing:
            continue
        try:
            if cell.count(":") != 2 and not cell.upper().endswith("M"):
                raise ValueError(cell)
            seconds[i] = _time_of_day(cell, hours=9999)[0] / 1e6
        except ValueError:
            raise DataError(
                f"{quoted(cell)} on {place(i)} is not hours:minutes:seconds. Say what it is with "
                f"{option('date_format', '%H:%M')} or {option('date_format', '%M:%S')}."
            ) from None
    return seconds


def to_utc(dates: Dates, timezone: str) -> Dates:
    """Readings of a local clock as UTC. The order of the rows settles a repeated hour."""
    import pandas as pd

    known = np.flatnonzero(~np.isnat(dates))
    if len(known) and dates[known[0]] > dates[known[-1]]:
        known = known[::-1]
    try:
        index: Any = pd.DatetimeIndex(dates[known]).tz_localize(timezone, ambiguous="infer")
    except Exception as error:  # its type depends on the zone library behind pandas
        raise DataError(
            f"The stamps cannot be placed in {option('timezone', timezone)} ({error}). "
            "Give the zone in which they were taken, such as 'Europe/Berlin'."
        ) from None
    utc = dates.copy()
    utc[known] = index.tz_convert(None).to_numpy()
    return utc
