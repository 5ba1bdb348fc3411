"""Compressed files and workbooks."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile

import openpyxl
import pytest

from itotaylor import LimitError, override_limits
from itotaylor.data import read_series
from itotaylor.errors import DataError

TABLE = b"t,x\n0,1.5\n0.5,-2.25\n1,3\n"


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "data").write_bytes(content)
        return read_series(tmp_path / "data", **options)

    return read


PACKERS = [
    gzip.compress,
    bz2.compress,
    lambda content: lzma.compress(content, preset=0),
    lambda content: zipped({"a/x.csv": content, "readme.txt": "Hi", "__MACOSX/a/._x.csv": "?"}),
]


@pytest.mark.parametrize("pack", PACKERS)
def test_a_packed_table(read, pack):
    sample = read(pack(TABLE))
    assert (sample.tau, sample.values.tolist(), sample.place(2)) == (0.5, [1.5, -2.25, 3], "line 4")
    with pytest.raises(DataError, match="damaged"):
        read(pack(TABLE)[:-9])
    with pytest.raises(DataError, match="another archive"):
        read(pack(gzip.compress(TABLE)))


@pytest.mark.parametrize("pack", PACKERS)
def test_the_limit_on_what_a_file_unpacks_to(read, pack):
    packed = pack(TABLE + (b"#" + b" " * 999 + b"\n") * 1100)
    with override_limits(unpacked_mb=1), pytest.raises(LimitError, match="unpacked_mb = 1"):
        read(packed)
    with override_limits(unpacked_mb=2):
        assert len(read(packed).values) == 3


@pytest.mark.parametrize("rows", [[[f"{i}" + "a" * 30_000] for i in range(40)], [{"XFD": 1}] * 20])
def test_the_limit_holds_for_a_workbook(read, rows):
    with override_limits(unpacked_mb=1), pytest.raises(LimitError, match="unpacked_mb = 1"):
        read(workbook(data=rows), tau=1)


def test_an_archive_of_several_tables_is_refused(read):
    with pytest.raises(DataError, match=r"'a.csv', 'b.csv'. Unpack it"):
        read(zipped({"a.csv": TABLE, "b.csv": TABLE}))


def test_a_workbook(read):
    values = [1.234, 987, None, 2.345, 100]
    rows = [[datetime.datetime(2024, 1, 1, i), value] for i, value in enumerate(values)]
    sample = read(workbook(data=[["Run 7"], [], ["when", "Größe,\nin mm"], *rows]))
    assert (sample.tau, sample.values.tolist()) == (3600, [1.234, 987, 2.345, 100])
    assert (sample.names, sample.place(2), sample.warnings) == (("Größe, in mm",), "line 7", ())
    assert read(workbook(data=[[1.5], [2], [0.5]]), tau=1).values.tolist() == [1.5, 2, 0.5]


def test_other_sheets_are_not_passed_over_in_silence(read):
    first, second = [["x"], [1.5], [0.5]], [["x"], [7.5], [2.5]]
    assert "'a', and not 'b'" in read(workbook(a=first, b=second), tau=1).warnings[0]
    assert read(workbook(b=second, a=first), tau=1).values.tolist() == [7.5, 2.5]


def test_a_damaged_workbook(read):
    with pytest.raises(DataError, match="workbook is damaged"):
        read(zipped({"xl/workbook.xml": "<"}))
