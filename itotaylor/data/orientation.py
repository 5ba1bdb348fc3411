"""Whether time runs down the columns of a table, as is usual, or along its rows."""

import numpy as np

from itotaylor.data.options import Options
from itotaylor.data.report import Report, count, option
from itotaylor.data.table import Table
from itotaylor.errors import DataError

_FEWEST_COLUMNS = 12
# Along a path, a mean square step is well below that between two paths.
_SMOOTHER = 0.7


def check_orientation(table: Table, options: Options, report: Report) -> None:
    """Refuse a wide table whose rows look like paths, or warn if they only might be."""
    if options.paths_in_rows is not None or options.time_column or options.id_columns:
        return
    columns = [c for c in table.columns if c.kind == "number" and not c.is_index]
    if len(columns) < _FEWEST_COLUMNS or any(c.kind == "date" for c in table.columns):
        return
    # Columns with names of their own are quantities, not times.
    if sum(any(map(str.isdigit, c.name)) or not c.name for c in columns) < 0.9 * len(columns):
        return
    # The first columns may number or label the rows.
    previews = [c.preview for c in columns[:: table.states or 1][2:200] if len(c.preview) > 1]
    if len(previews) < 2:
        return
    rows = min(map(len, previews))
    block = np.array([preview[:rows] for preview in previews])
    along, down = (np.nan_to_num(np.diff(block, axis=axis) ** 2).mean() for axis in (0, 1))
    advice = (
        f"If each row is a path, give {option('paths_in_rows', True)} and choose no column; "
        f"if time runs down the columns, give {option('paths_in_rows', False)}."
    )
    if along < _SMOOTHER * down and block.size >= 100:
        raise DataError(
            f"The paths may be in rows: the numbers in the {len(columns)} columns change less "
            f"along a row than down a column. {advice}"
        )
    if len(columns) > rows and not table.is_array:
        report.warn(f"The table has {len(columns)} columns and only {count(rows, 'row')}. {advice}")
