"""The order of the rows in time, and the steps between them."""

from dataclasses import replace

import numpy as np

from itotaylor.data.assembly import Order, Values
from itotaylor.data.choice import Choice
from itotaylor.data.clock import find_steps
from itotaylor.data.names import FRAME, is_age, is_called
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.sample import Flags, Indices
from itotaylor.data.table import Column, Table
from itotaylor.data.timeline import ClockError, Timeline, find_timeline
from itotaylor.data.tracks import check_one_track, find_tracks
from itotaylor.data.trading import in_trading_days
from itotaylor.errors import DataError


def find_order(
    table: Table, choice: Choice, values: Values, options: Options, report: Report
) -> Order:
    tracks = find_tracks(table, choice.ids, report) if choice.ids else None
    if tracks is None and options.id_columns is None and not options.paths_in_rows:
        check_one_track(table, choice, values, report)
    filled = values.filled if tracks is None else values.filled & (tracks >= 0)
    time, line = choice.time, None
    if time is None and choice.clock is not None:
        line, trading = _check_clock(table, choice.clock, filled, options, report)
        time = choice.clock if trading else None
    if time is not None:
        line = find_timeline(table, time, tracks, options, report)
        _report_unstamped(table, line, filled, report)
        line = in_trading_days(line, filled, options.trading_days, report) or line
        order = _by_stamps(line, options.tau, report)
    else:
        order = _by_rows(table, choice, len(filled), tracks, options, report)
    if _runs_backwards(line, options, report) != bool(time and line and line.falling):
        return replace(order, rows=order.rows[::-1], steps=order.steps[::-1])
    return order


def _by_stamps(line: Timeline, tau: float | None, report: Report) -> Order:
    steps, label = find_steps(line, tau is not None, report), line.column.label
    if tau is None:
        unit = "" if steps.unit else ", in the unit of that column"
        what = "median interval" if steps.uneven else "step"
        report.note(f"The {what}, from {label}, is {steps}{unit}.")
        return Order(line.rows, steps.lengths, steps.step, steps.unit, steps.uneven)
    if steps.uneven:
        raise DataError(
            f"The times in {label} are uneven, so they have no step for {option('tau')} to "
            "describe. Leave it out: each pair then has its own lag."
        )
    skips_frames = is_called(line.column, FRAME) and steps.step != 1
    tell = report.warn if skips_frames else report.note
    tell(f"One step of {label}, which is {steps}, was taken to last tau = {tau:g}.")
    return Order(line.rows, steps.lengths, tau)


def _by_rows(
    table: Table,
    choice: Choice,
    size: int,
    tracks: Indices | None,
    options: Options,
    report: Report,
) -> Order:
    assert options.tau is not None
    if options.paths_in_rows:
        report.note(f"The columns were taken as consecutive steps of tau = {options.tau:g}.")
        return Order(np.arange(size), np.ones(size - 1), options.tau)
    taken = f"were taken as consecutive steps of tau = {options.tau:g}."
    if tracks is None:
        report.note(f"The rows {taken}")
        steps = np.broadcast_to(1.0, size - 1)
        if (divided := np.isin(table.row_numbers[1:], list(table.dividers))).any():
            steps = np.where(divided, np.inf, steps)
            report.note(
                "Blank lines and comments among the rows may divide records, so no pair spans "
                f"one, as at {table.place(int(divided.argmax()) + 1)}."
            )
        return Order(np.arange(size), steps, options.tau)
    spare = [c for c in table.columns if c.kind == "number" and not c.is_index]
    if any(column not in choice.values + choice.ids for column in spare):
        report.warn(
            f"The rows of each track {taken} If a column gives their order, name it with "
            f"{option('time_column')}."
        )
    else:
        report.note(f"The rows of each track {taken}")
    rows = np.argsort(tracks, kind="stable")[(tracks < 0).sum() :]
    return Order(rows, np.where(np.diff(tracks[rows]) == 0, 1.0, np.inf), options.tau)


def _report_unstamped(table: Table, line: Timeline, filled: Flags, report: Report) -> None:
    lost = filled.copy()
    lost[line.rows] = False
    if lost.any():
        report.warn(
            f"Dropped {count(lost.sum(), 'row')} with a value but no stamp, "
            f"as on {table.place(int(lost.argmax()))}."
        )


def _check_clock(
    table: Table, clock: Column, filled: Flags, options: Options, report: Report
) -> tuple[Timeline | None, bool]:
    """The timeline of a clock that is not in use, and whether it counts trading days.

    Warns if it contradicts the rows being consecutive steps.
    """
    line, unheard = None, Report()
    start = f"The rows were taken as consecutive steps, but {clock.label} looks like a clock and"
    try:
        line = find_timeline(table, clock, None, options, unheard)
        if in_trading_days(line, filled, None, unheard):
            return line, True
        steps = find_steps(line, True, unheard)
    except DataError as error:
        cause = error.cause if isinstance(error, ClockError) else error
        if is_called(clock, FRAME) and options.id_columns is None:
            raise DataError(
                f"{cause} Name the column that tells tracks apart with {option('id_column')}; "
                f"if the rows are one series, give {option('id_column', False)}."
            ) from None
        report.warn(f"{start} does not confirm it. {cause}")
        return line, False
    if (other := steps.lengths != 1).any():
        report.warn(
            f"{start} departs from its step of {steps} in {count(other.sum(), 'place')}, as on "
            f"{line.place(other)}. For each pair to have its own lag, give "
            f"{option('time_column', clock.key)}{' and no tau' if steps.uneven else ''}."
        )
    return line, False


def _runs_backwards(line: Timeline | None, options: Options, report: Report) -> bool:
    """Whether the last row is the earliest."""
    if options.reverse is not None:
        order = "last" if options.reverse else "first"
        report.note(f"The {order} row was taken as the earliest, as asked.")
        return options.reverse
    if line is None:
        return False
    time = line.column
    if is_age(time) and line.falling:
        report.note(f"The age in {time.label} falls down the rows, so they are in time order.")
        return False
    if not is_age(time) and not line.falling:
        return False
    cause = "is named like an age and grows" if is_age(time) else "falls"
    report.warn(
        f"Time runs backwards: {time.label} {cause} down the rows. They were reversed into time "
        f"order; to keep them as they are, give {option('reverse', False)}."
    )
    return True
