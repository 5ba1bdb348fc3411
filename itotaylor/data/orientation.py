"""Whether time runs down the columns of a table, as is usual, or along its rows."""

import numpy as np

from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.table import Column, Table
from itotaylor.errors import DataError

_FEWEST_COLUMNS = 12
# Along a path, a mean square step is well below that between two paths.
_SMOOTHER = 0.7
_ADVICE = (
    f"If each row is a path, give {option('paths_in_rows', True)} and choose no column; "
    f"if time runs down the columns, give {option('paths_in_rows', False)}."
)


def check_orientation(table: Table, options: Options, report: Report) -> None:
    """Warn of a table that is wide or whose rows look like paths, and refuse one that is both.

    The rows must have been counted. An array has time first by rule.
    """
    columns = [] if table.is_array else _possible_times(table, options)
    wide = len(columns) > (rows := len(table.row_numbers))
    if _is_smoother_along_rows(columns[:: table.states or 1]):
        hint = (
            f"The paths may be in rows: the numbers in the {len(columns)} columns change less "
            f"along a row than down a column. {_ADVICE}"
        )
        if wide:
            raise DataError(hint)
        report.warn(hint)
    elif wide:
        report.warn(
            f"The table has {len(columns)} columns and only {count(rows, 'row')}. {_ADVICE}"
        )


def _is_smoother_along_rows(columns: list[Column]) -> bool:
    # The first columns may number or label the rows.
    previews = [c.preview for c in columns[2:200] if len(c.preview) > 1]
    if len(previews) < 2:
        return False
    rows = min(map(len, previews))
    block = np.array([preview[:rows] for preview in previews])
    # What all columns share is no sign: paths from one start follow the drift together.
    block = block - np.nan_to_num(block).mean(axis=0)
    along, down = (np.nan_to_num(np.diff(block, axis=axis) ** 2).mean() for axis in (0, 1))
    return bool(along < _SMOOTHER * down and block.size >= 100)


def _possible_times(table: Table, options: Options) -> list[Column]:
    """The columns of numbers, if there are many and nothing says that time runs down them."""
    columns = [c for c in table.columns if c.kind == "number" and not c.is_index]
    settled = options.paths_in_rows is not None or options.time_column or options.id_columns
    if settled or len(columns) < _FEWEST_COLUMNS or any(c.kind == "date" for c in table.columns):
        return []
    # Columns with names of their own are quantities, not times.
    numbered = sum(any(map(str.isdigit, c.name)) or not c.name for c in columns)
    return columns if numbered >= 0.9 * len(columns) else []
