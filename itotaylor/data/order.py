"""The order of the rows in time, and the steps between them."""

import numpy as np

from itotaylor.data.assembly import Order, Values
from itotaylor.data.choice import is_age
from itotaylor.data.clock import Timeline, find_steps, find_timeline
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError


def by_stamps(
    values: Values, table: Table, time: Column, options: Options, report: Report
) -> Order:
    line = find_timeline(table.stamps(time), time.label, table.place, options, report)
    steps = find_steps(line, options.tau is not None, report)
    if options.tau is None:
        unit = "" if steps.unit else ", in the unit of that column"
        report.note(f"The step, from {time.label}, is {steps}{unit}.")
    else:
        report.note(
            f"One step of {time.label}, which is {steps}, was taken to last tau = {options.tau:g}."
        )
    if not line.stamped.all():
        lost = ~line.stamped & values.filled
        if lost.any():
            report.warn(
                f"Dropped {count(lost.sum(), 'row')} with a value but no stamp, "
                f"as on {table.place(int(lost.argmax()))}."
            )
        if empty := (~line.stamped).sum() - lost.sum():
            report.note(f"Skipped {count(empty, 'row')} with neither a stamp nor a value.")
    rows = np.flatnonzero(line.stamped)
    lengths = steps.lengths[::-1] if line.falling else steps.lengths
    if _runs_backwards(time, line, options, report):
        rows, lengths = rows[::-1], lengths[::-1]
    if options.tau is None:
        return Order(rows, lengths, steps.step, steps.unit)
    return Order(rows, lengths, options.tau)


def by_rows(
    values: Values, table: Table, clock: Column | None, options: Options, report: Report
) -> Order:
    assert options.tau is not None
    report.note(f"The rows were taken as consecutive steps of tau = {options.tau:g}.")
    line = None if clock is None else _check_clock(table, clock, options, report)
    rows = np.arange(values.array.shape[1])
    if _runs_backwards(clock, line, options, report):
        rows = rows[::-1]
    return Order(rows, np.ones(len(rows) - 1), options.tau)


def _check_clock(table: Table, clock: Column, options: Options, report: Report) -> Timeline | None:
    """Warn if a clock that is not in use contradicts the rows being consecutive steps."""
    line, unheard = None, Report()
    try:
        line = find_timeline(table.stamps(clock), clock.label, table.place, options, unheard)
        steps = find_steps(line, True, unheard)
    except DataError as error:
        cause = str(error).split(". ")[0].rstrip(".")
        report.warn(
            f"The rows were taken as consecutive steps, but {clock.label} looks like a clock and "
            f"does not confirm it. {cause}."
        )
        return line
    if not steps.single.all():
        report.warn(
            f"The rows were taken as consecutive steps, but {clock.label} looks like a clock and "
            f"departs from its step of {steps} in {count((~steps.single).sum(), 'place')}, as on "
            f"{line.place(int(steps.single.argmin()))}. To leave out the pairs across these gaps, "
            f"give {option('time_column', clock.key)}."
        )
    return line


def _runs_backwards(
    time: Column | None, line: Timeline | None, options: Options, report: Report
) -> bool:
    """Whether the last row is the earliest."""
    if options.reverse is not None:
        order = "last" if options.reverse else "first"
        report.note(f"The {order} row was taken as the earliest, as asked.")
        return options.reverse
    if time is None or line is None:
        return False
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
