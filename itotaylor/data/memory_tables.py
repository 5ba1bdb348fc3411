"""Arrays, .npy files and pandas objects as tables."""

import sys
from typing import Any

import numpy as np

from itotaylor.data.cells import VALUES, Kind, kind_of, ranked, trim, usual_kind
from itotaylor.data.dates import COMPACT
from itotaylor.data.files import File
from itotaylor.data.numerals import Cells, NumberReader, find_mark
from itotaylor.data.options import Options
from itotaylor.data.report import Report, count
from itotaylor.data.sample import Floats, Indices
from itotaylor.data.table import PREVIEW, Column, Stamps, Table
from itotaylor.errors import DataError, quoted

_HEADER_ROWS = 8


def load_npy(file: File) -> Any:
    try:
        with file.open() as stream:
            return np.load(stream, allow_pickle=False)
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise DataError(
            f"The .npy file is damaged, or holds Python objects, which are never loaded ({error}). "
            "Save a plain array of numbers."
        ) from None


def open_in_memory(source: Any, options: Options, report: Report) -> Table:
    # Without pandas loaded, nothing can be a pandas object.
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(source, pandas.Series):
        source = source.to_frame("" if source.name is None else source.name)
    if pandas is not None and isinstance(source, pandas.DataFrame):
        return FrameTable(source, options, report)
    if isinstance(source, np.ndarray) and source.dtype.names and source.ndim == 1:
        import pandas as pd

        if all(source[name].ndim == 1 for name in source.dtype.names):
            native = source.astype(source.dtype.newbyteorder("="))
            fields = {name: native[name] for name in source.dtype.names}
            return FrameTable(pd.DataFrame(fields), options, report)
    return ArrayTable(source, options, report)


class ArrayTable(Table):
    is_array = True

    def __init__(self, source: Any, options: Options, report: Report) -> None:
        super().__init__(options, report)
        array = _real_array(source)
        if array.ndim > 2 + options.states or not array.size:
            raise DataError(
                f"The array has shape {array.shape}. Give one series, or one path in each column. "
                "With states=True, the axes are (time, states) or (time, paths, states)."
            )
        if options.paths_in_rows and array.ndim > 1:
            if options.states and array.ndim == 2:
                raise DataError("Paths in rows need the axes (paths, time, states) for states.")
            array = array.swapaxes(0, 1)
        if array.ndim == 3:
            if options.columns or options.time_column:
                raise DataError("An array with three axes has no columns to choose. Slice it.")
            self.states = array.shape[2]
        self.array = array.reshape(len(array), -1)
        self.row_numbers = np.arange(1, len(array) + 1, dtype=np.int32)
        self.columns = [
            Column(i, "", "number", path[:PREVIEW]) for i, path in enumerate(self.array.T)
        ]
        report.note(
            f"Read an array with {count(len(array), 'row')} "
            f"and {count(len(self.columns), 'column')}."
        )

    def numbers(self, columns: list[Column]) -> Floats:
        return self.array.T[[column.position for column in columns]]

    def labels(self, columns: list[Column]) -> list[Indices]:
        return [ranked(*np.unique(self.array[:, c.position], return_inverse=True)) for c in columns]

    def _stamps(self, column: Column) -> Stamps:
        return Stamps(self.array[:, column.position])


def _real_array(source: Any) -> Floats:
    expected = "The data must be a path, a pandas object, or an array or list of real numbers"
    try:
        # A list of masked arrays loses its masks in np.asanyarray.
        types = set(map(type, source)) if isinstance(source, list | tuple) else set()
        masked = any(issubclass(kind, np.ma.MaskedArray) for kind in types)
        array = np.ma.stack(source) if masked else np.asanyarray(source)
    except (ValueError, TypeError):
        raise DataError(
            f"{expected} with rows of equal length. Fill up shorter paths with NaN."
        ) from None
    if array.ndim == 0:
        raise DataError(f"{expected}, not {quoted(source)}.")
    if array.dtype.kind not in "iufO" and array.size:
        raise DataError(f"{expected}, but it holds {array.dtype}, as in {quoted(array.flat[0])}.")
    try:
        if array.dtype.kind == "O" and any(isinstance(item, str | bytes) for item in array.flat):
            raise TypeError("it holds text")
        with np.errstate(all="ignore"):
            return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{expected}, with NaN or None for a missing one: {error}.") from None


class FrameTable(Table):
    def __init__(self, frame: Any, options: Options, report: Report) -> None:
        super().__init__(options, report)
        if frame.empty:
            raise DataError("The pandas object is empty.")
        if frame.index.nlevels > 1 and None in frame.index.names:
            raise DataError(
                "The index has several levels, so the rows may belong to several paths. "
                "Name the levels with rename_axis, such as 'track' and 'time'."
            )
        header = [list(name) if isinstance(name, tuple) else [name] for name in frame.columns]
        if top := self._header_rows(frame):
            header = [[*names, *frame.iloc[:top, i].dropna()] for i, names in enumerate(header)]
            report.note(f"Took the first {count(top, 'row')} for further names and units.")
        self.row_numbers = np.arange(top, len(frame)) + 1
        frame = frame.iloc[top:]
        self.series = [frame.iloc[:, i] for i in range(frame.shape[1])]
        for level, name in enumerate(frame.index.names):
            # trackpy keeps the frame both as a column and as the index.
            self.series.append(frame.index.get_level_values(level).to_series())
            header.append(["" if name is None or [name] in header else name])
        self.columns = [
            self._column(i, names, i >= frame.shape[1]) for i, names in enumerate(header)
        ]
        report.note(
            f"Read {count(len(frame), 'row')} of {count(frame.shape[1], 'column')} from pandas."
        )

    def numbers(self, columns: list[Column]) -> Floats:
        return np.array([self._numbers(column) for column in columns])

    def labels(self, columns: list[Column]) -> list[Indices]:
        return [ranked(*self.series[column.position].factorize()[::-1]) for column in columns]

    def _stamps(self, column: Column) -> Stamps:
        series, date_format = self.series[column.position], self.options.date_format
        if str(series.dtype).startswith("period"):
            series = series.dt.to_timestamp()
        if series.dtype.kind == "M":
            zoned = series.dt.tz is not None
            return Stamps((series.dt.tz_convert(None) if zoned else series).to_numpy(), zoned=zoned)
        if series.dtype.kind == "m":
            return Stamps(series.to_numpy() / np.timedelta64(1, "s"), "second")
        if date_format is None and column.kind == "number":
            numbers = self._numbers(column)
            top = numbers[~np.isnan(numbers)][:PREVIEW]
            if not all(COMPACT.fullmatch(f"{number:.15g}") for number in top):
                return Stamps(numbers)
            series = (
                series.map("{:.15g}".format, na_action="ignore")
                if series.dtype.kind == "f"
                else series
            )
        return self._written_stamps(column.kind, [self._cells(series)])

    def _header_rows(self, frame: Any) -> int:
        """How many first rows hold only text above numbers, as in a header of several rows."""
        if any(dtype.kind != "O" for dtype in frame.dtypes) or frame.shape[1] < 2:
            return 0
        for i, row in enumerate(frame.iloc[:_HEADER_ROWS].to_numpy()):
            if any(kind_of(trim(str(cell)), self.missing) in VALUES for cell in row):
                return i
        return 0

    def _column(self, position: int, names: list[Any], is_index: bool) -> Column:
        series, preview = self.series[position], np.empty(0)
        kind: Kind
        if series.dtype.kind in "iuf":
            kind = "number" if series.notna().any() else "empty"
            preview = series.iloc[:PREVIEW].to_numpy(np.float64, na_value=np.nan)
        elif series.dtype.kind in "Mm" or str(series.dtype).startswith("period"):
            kind = "date"
        else:
            cells, _ = self._cells(series.iloc[:PREVIEW])
            kind = usual_kind(kind_of(trim(cell), self.missing) for cell in cells)
            preview = self._preview(cells if kind == "number" else [])
        name, *aliases = (str(name).strip() for name in names)
        return Column(position, name, kind, preview, is_index, tuple(aliases))

    def _cells(self, series: Any) -> Cells:
        return [str(item) for item in series.tolist()], self.place

    def _numbers(self, column: Column) -> Floats:
        series = self.series[column.position]
        if series.dtype.kind in "iuf":
            return np.asarray(series.to_numpy(np.float64, na_value=np.nan))
        cells, stated = self._cells(series), self.options.decimal
        mark = stated or find_mark([cells], (), semicolons=False)
        return NumberReader(column.label, mark, bool(stated), self.missing, self.report)(*cells)
