"""Which track each row belongs to, and whether a table that names none may hold several."""

from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.assembly import Values
from itotaylor.data.choice import Choice
from itotaylor.data.names import FRAME, ID, is_called, may_be_time, mentions
from itotaylor.data.report import Report, count, listed, option
from itotaylor.data.sample import Floats, Indices
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError

# Ids stand near the front, and each column that is tried costs a sort.
_MOST_SUSPECTS = 24
# The share of stamps that may repeat within true tracks, as where one splits.
_FEW_REPEATS = 0.01


class _Evidence(IntEnum):
    """That a column tells tracks apart."""

    NONE = 0
    WEAK = 1
    STRONG = 2
    NEARLY_EXPLAINS = 3
    EXPLAINS_CLOCK = 4


def find_tracks(table: Table, ids: list[Column], report: Report) -> Indices:
    """The number of each row's track, or -1 for a row that is in none."""
    labels = [codes for codes in table.labels(ids) if codes.max() >= 0]
    named = " and ".join(column.label for column in ids)
    if not labels:
        raise DataError(
            f"No row has a track in {named}. If the rows are one series, give "
            f"{option('id_column', False)}."
        )
    tracks = labels[0]
    for codes in labels[1:]:
        both = np.unique(_paired(tracks, codes), return_inverse=True)[1]
        tracks = np.where((tracks < 0) | (codes < 0), -1, both)
    found = count(len(np.unique(tracks[tracks >= 0])), "track")
    report.note(f"Found {found}, told apart by {named}. No pair joins two tracks.")
    if (loose := tracks < 0).any():
        # A sheet that names each track only on its first row would lose nearly everything.
        tell = report.warn if loose.mean() > 0.5 else report.note
        first = table.place(int(loose.argmax()))
        tell(f"Left out {count(loose.sum(), 'row')} without a track, as on {first}.")
    return tracks


def check_one_track(table: Table, choice: Choice, values: Values, report: Report) -> None:
    """Ask about a column that seems to tell tracks apart, or warn if it only might."""
    used = {column.position for column in (*choice.values, choice.time) if column}
    clocks = [c for c in table.columns if may_be_time(c) or is_called(c, FRAME)]
    clocks = [c for c in clocks if c not in choice.values]
    suspects = [
        c for c in table.columns if c.holds_labels and c.position not in used and c not in clocks
    ]
    suspects = sorted(suspects, key=lambda column: not mentions(column, ID))[:_MOST_SUSPECTS]
    if not suspects:
        return
    times = None
    if clock := choice.time or next(
        iter(sorted(clocks, key=lambda c: c is not choice.clock)), None
    ):
        with suppress(DataError):  # reported where the clock is followed
            times = table.stamps(clock).times
    repeating = [
        (column, codes)
        for column, codes in zip(suspects, table.labels(suspects), strict=True)
        if 2 <= np.count_nonzero(np.bincount(codes + 1)[1:]) <= 0.9 * (codes >= 0).sum()
    ]
    x, findings = values.array[0, :, 0], []
    for column, codes in repeating:
        others = [other for _, other in repeating if other is not codes]
        if evidence := _evidence(column, codes, times, others, x):
            findings.append((evidence, -np.nan_to_num(_steps_within(codes, x) ** 2).mean(), column))
    if not findings:
        return
    # Of equal suspects, the id is the one within whose labels the values move least.
    findings.sort(key=lambda finding: finding[:2], reverse=True)
    evidence, _, column = findings[0]
    # Only a column that explains the clock stands out from the others.
    shown = [column] if evidence == _Evidence.EXPLAINS_CLOCK else [f[2] for f in findings]
    named = listed([suspect.label for suspect in shown], most=6)
    which, key = ("it", column.key) if len(shown) == 1 else ("one", None)
    choices = (
        f"If {which} tells tracks apart, give {option('id_column', key)}; "
        f"if the rows are one series, give {option('id_column', False)}."
    )
    if evidence >= _Evidence.STRONG:
        raise DataError(f"The table seems to hold several tracks: see {named}. {choices}")
    report.warn(f"The rows were taken as one series, but fall into groups by {named}. {choices}")


def _evidence(
    column: Column, codes: Indices, times: NDArray[Any] | None, others: list[Indices], x: Floats
) -> _Evidence:
    known = codes >= 0 if times is None else (codes >= 0) & ~np.isnan(times)
    if known.sum() < 3:
        return _Evidence.NONE
    codes, x = codes[known], x[known]
    changes = np.diff(codes) != 0
    in_blocks = 0 < changes.sum() < len(np.unique(codes))
    jumps, named = _jumps_between(codes, x), mentions(column, ID)
    ticks = None if times is None else times[known].astype(np.float64)
    if ticks is not None and _runs_one_way(steps := np.diff(ticks), _FEW_REPEATS):
        # One clock runs through all the rows, so any tracks follow one another.
        paused = in_blocks and (abs(steps[changes]) > 1.5 * np.median(abs(steps))).all()
        if jumps and (in_blocks or named):
            return _Evidence.STRONG
        return _Evidence.WEAK if named or paused else _Evidence.NONE
    clocks = (
        [o[known] for o in others] if ticks is None else [np.unique(ticks, return_inverse=True)[1]]
    )
    for repeats, level in (
        (0, _Evidence.EXPLAINS_CLOCK),
        (_FEW_REPEATS, _Evidence.NEARLY_EXPLAINS),
    ):
        ordered = ticks is not None and _runs_one_way(_steps_within(codes, ticks), repeats)
        if ordered or any(_is_grid(codes, clock, repeats) for clock in clocks):
            return level
    if named or (jumps and (in_blocks or changes.mean() > 0.5)):
        return _Evidence.STRONG
    return _Evidence.WEAK if in_blocks or jumps else _Evidence.NONE


def _steps_within(codes: Indices, x: Floats) -> Floats:
    """The changes of x from each row to the next with the same label."""
    order = np.argsort(codes, kind="stable")
    return np.asarray(np.diff(x[order])[np.diff(codes[order]) == 0])


def _runs_one_way(steps: Floats, repeats: float) -> bool:
    """Whether a clock with these steps never turns round, and at most this share are 0."""
    turns = (steps > 0).any() and (steps < 0).any()
    return bool(len(steps) and not turns and (steps == 0).sum() <= repeats * len(steps))


def _jumps_between(codes: Indices, x: Floats) -> bool:
    """Whether the values move much further where the label changes than within one label."""
    within = _steps_within(codes, x) ** 2
    across = np.diff(x)[np.diff(codes) != 0] ** 2
    within, across = within[~np.isnan(within)], across[~np.isnan(across)]
    if not len(within) or not len(across):
        return False
    # The mean of few squares scatters widely.
    return bool(across.mean() > (2 + 20 / min(len(across), len(within))) * within.mean())


def _is_grid(first: Indices, second: Indices, repeats: float) -> bool:
    """Whether two labels identify a row, as a track and a frame do, and not by chance."""
    rows = len(first)
    alike = [(n * (n - 1.0)).sum() / rows for n in map(np.bincount, (first + 1, second + 1))]
    repeats_by_chance = alike[0] * alike[1] / 2
    if repeats_by_chance < 10:
        return False
    repeated = rows - len(np.unique(_paired(first, second)))
    return bool(repeated <= repeats * min(repeats_by_chance, rows))


def _paired(first: Indices, second: Indices) -> Indices:
    return np.asarray(first * (second.max() + 2) + second)
