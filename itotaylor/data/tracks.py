"""Which track each row belongs to, and whether a table that names none may hold several."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.data.assembly import Values
from itotaylor.data.choice import Choice
from itotaylor.data.names import FRAME, ID, is_called, may_be_time, mentions
from itotaylor.data.report import Report, count, option
from itotaylor.data.sample import Floats, Indices
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError

# Ids stand near the front, and each column that is tried costs a sort.
_MOST_SUSPECTS = 24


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
    doubt = None
    for column, codes in sorted(repeating, key=lambda pair: not mentions(pair[0], ID)):
        others = [other for _, other in repeating if other is not codes]
        verdict = _verdict(column, codes, times, others, values.array[0, :, 0])
        choices = (
            f"If it tells tracks apart, give {option('id_column', column.key)}; "
            f"if the rows are one series, give {option('id_column', False)}."
        )
        if verdict == "likely":
            raise DataError(
                f"The table seems to hold several tracks: see {column.label}. {choices}"
            )
        if verdict == "possible" and doubt is None:
            doubt = f"The rows were taken as one series, but {column.label} groups them. {choices}"
    if doubt:
        report.warn(doubt)


def _verdict(
    column: Column, codes: Indices, times: NDArray[Any] | None, others: list[Indices], x: Floats
) -> str:
    """Whether it is "likely", "possible" or "unlikely" that these labels tell tracks apart."""
    known = codes >= 0 if times is None else (codes >= 0) & ~np.isnan(times)
    if known.sum() < 3:
        return "unlikely"
    codes, x = codes[known], x[known]
    changes = np.diff(codes) != 0
    in_blocks = 0 < changes.sum() < len(np.unique(codes))
    jumps, named = _jumps_between(codes, x), mentions(column, ID)
    if times is not None:
        ticks = times[known].astype(np.float64)
        if _runs_one_way(np.diff(ticks)):
            pauses = abs(np.diff(ticks))
            paused = in_blocks and (pauses[changes] > 1.5 * np.median(pauses)).all()
            if jumps and (in_blocks or named):
                return "likely"
            return "possible" if named or paused else "unlikely"
        order = np.argsort(codes, kind="stable")
        if _runs_one_way(np.diff(ticks[order])[np.diff(codes[order]) == 0]):
            return "likely"
        others, in_grid = [], _is_grid(codes, np.unique(ticks, return_inverse=True)[1])
    else:
        in_grid = any(_is_grid(codes, other[known]) for other in others)
    if named or in_grid or (jumps and (in_blocks or changes.mean() > 0.5)):
        return "likely"
    return "possible" if in_blocks or jumps else "unlikely"


def _runs_one_way(steps: Floats) -> bool:
    """Whether a clock with these steps never turns round, and hardly ever stands still."""
    turns = (steps > 0).any() and (steps < 0).any()
    return bool(len(steps) and not turns and (steps == 0).sum() <= 0.01 * len(steps))


def _jumps_between(codes: Indices, x: Floats) -> bool:
    """Whether the values move much further where the label changes than within one label."""
    order = np.argsort(codes, kind="stable")
    within = np.diff(x[order])[np.diff(codes[order]) == 0] ** 2
    across = np.diff(x)[np.diff(codes) != 0] ** 2
    within, across = within[~np.isnan(within)], across[~np.isnan(across)]
    if not len(within) or not len(across):
        return False
    # The mean of few squares scatters widely.
    return bool(across.mean() > (2 + 20 / min(len(across), len(within))) * within.mean())


def _is_grid(first: Indices, second: Indices) -> bool:
    """Whether two labels identify a row, as a track and a frame do, and not by chance."""
    rows = len(first)
    alike = [(n * (n - 1.0)).sum() / rows for n in map(np.bincount, (first + 1, second + 1))]
    repeats_by_chance = alike[0] * alike[1] / 2
    if repeats_by_chance < 10:
        return False
    repeats = rows - len(np.unique(_paired(first, second)))
    return bool(repeats <= 0.01 * min(repeats_by_chance, rows))


def _paired(first: Indices, second: Indices) -> Indices:
    return np.asarray(first * (second.max() + 2) + second)
