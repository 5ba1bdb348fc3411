"""Text tables as people save them."""

import os
import threading

import numpy as np
import pytest

from itotaylor.data import read_series
from itotaylor.errors import DataError

VALUES = [1.5, -2.25, 3.0, 0.125]
CLEAN = "t,x\n0,1.5\n0.5,-2.25\n1,3\n1.5,0.125\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **options)

    return read


SAME = {
    "clean": CLEAN,
    "no last newline": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "dos end mark": CLEAN + "\x1a",
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("# Größe\n" + CLEAN).encode("cp1252"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "padded": CLEAN.replace(",", " , "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 't,x\n0,"1,5"\n"0,5","-2,25"\n1,3\n"1,5","0,125"\n',
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "titles": "Run 7, second try\nRate,100\n\n" + CLEAN,
    "padded title": "Run 7,\n,\n" + CLEAN,
    "units": CLEAN.replace("x\n", "x\ns,mm\n"),
    "rule": CLEAN.replace("x\n", "x\n---,---\n"),
    "comments": '# a "quote\n% b\n' + CLEAN.replace("1,3\n", '1,3 # c\n# d,"e\n'),
    "long preamble": "# text\n" * 3000 + CLEAN,
    "blank lines": CLEAN.replace("1,3\n", "\n,\n1,3\n") + "\n\n",
    "numpy header": "# " + CLEAN.replace(",", " "),
    "spaced names": CLEAN.replace(",", " ").replace("t x", "time (s) x (mm)"),
    "pandas index": ",t,x\n0,0,1.5\n1,0.5,-2.25\n2,1,3\n3,1.5,0.125\n",
    "r row names": '"t" "x"\n"1" 0 1.5\n"2" 0.5 -2.25\n"3" 1 3\n"4" 1.5 0.125\n',
    "text column": 't,x,note\n0,1.5,"a,\nb"\n0.5,-2.25,\n1,3,c\n1.5,0.125,d\n',
    "typography": CLEAN.replace("-2.25", "−２.25"),
    "fortran": CLEAN.replace("0.125", "1.25D-01"),
    "percent": "t,x\n0,1.5%\n0.5,-2.25%\n1,3%\n1.5,0.125%\n",
}


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_series(read, name):
    sample = read(SAME[name])
    assert sample.values.tolist() == VALUES
    assert (sample.tau, len(sample.breaks), sample.warnings) == (0.5, 0, ())


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x\n1,5\n0,25\n3,5\n", {}, [1.5, 0.25, 3.5]),
        ("1,5\n2\n3,5\n", {}, [1.5, 2, 3.5]),
        ("1,5\n7,25\n3,5\n", {"decimal": ","}, [1.5, 7.25, 3.5]),
        ("1,5\n7,25\n3,5\n", {"delimiter": ",", "column": 2}, [5, 25, 5]),
        ("a,b\n1,5\n7,25\n3,5\n", {"column": "b"}, [5, 25, 5]),
        ("1,5\n7,-25\n3,5\n", {"column": 2}, [5, -25, 5]),
        ("1.234\n5.678\n2.001\n", {}, [1.234, 5.678, 2.001]),
        ("x;y\n1.234;a\n5.678;b\n", {"decimal": ","}, [1234, 5678]),
        ("x;y\n1,234;0,5\n5,678;1\n", {"column": "x"}, [1.234, 5.678]),
        ("x;y\n1.234,5;a\n987,25;b\n", {}, [1234.5, 987.25]),
        ('x\n"1,234.5"\n987.25\n', {}, [1234.5, 987.25]),
        ("x\n1\u202f234,5\n987,25\n", {}, [1234.5, 987.25]),
        ("2024-01-01 10:00:00,15\n2024-01-01 10:00:01,7\n", {}, [15, 7]),
        ("2024-01-01 10:00 1,5\n2024-01-01 10:01 0,25\n", {}, [1.5, 0.25]),
        ("t\tx\ty\n0\t\t3\n1\t0.5\n2\t0.7\n", {"column": "x"}, [0.5, 0.7]),
        ("t\tx\n0\t\t1.5\n1000\t0.5\n2000\t0.7\n", {"column": "x"}, [1.5, 0.5, 0.7]),
        ("δ,y\n1.5,2\n2.5,1\n", {"column": "\udcce\udcb4"}, [1.5, 2.5]),
        ("x\n$1.50\n-$2.25\n", {}, [1.5, -2.25]),
        ("Na\n1.5\n2.5\n", {"column": "na"}, [1.5, 2.5]),
        (",0\n0,1.5\n1,0.5\n2,2.5\n", {}, [1.5, 0.5, 2.5]),
        ("0,1,2\n.5,1.5,2.5\n.1,.2,.3\n", {"column": "0"}, [0.5, 0.1]),
        ("2020\n1.5\n2.5\n", {"header": True}, [1.5, 2.5]),
        ("7\n8\nx\n1.5\n2.5\n", {"skip_lines": 2}, [1.5, 2.5]),
        ("δ,y\n1.5,2\n2.5,1\n".encode("cp1253"), {"column": "δ", "encoding": "cp1253"}, [1.5, 2.5]),
    ],
)
def test_evidence_or_an_option_settles_the_reading(read, content, options, values):
    assert read(content, tau=1, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "holds no data"),
        ("t,x\n", {}, "holds no data"),
        ("a\nb\nc\n", {}, "No table of numbers"),
        (b"PK\x03\x04abc", {}, "xlsx"),
        (b"1\n2\0\n3\n4\n", {}, "zero bytes"),
        (b"x\n\xe9\n", {"encoding": "utf-8"}, "--encoding"),
        ("1\n2\n", {"encoding": "hex"}, "--encoding"),
        ("1,5\n7,25\n3,5\n", {}, "Line 1 holds '1,5'.*--delimiter.*--decimal"),
        ("Title\n1,5\n2,25\n3,5\n", {}, "one number or several columns"),
        ("t x\n10 123,5\n20 456,5\n", {}, "one value or several columns"),
        ("1.5,2.5,0.5,3.5\n", {}, "along one row"),
        ("12 345\n67 890\n", {}, "one value or several columns"),
        ("x;y\n1.234;a\n5.678;b\n", {}, "'1.234' on line 2.*--decimal"),
        ("x\n1.234\n987\n", {}, "decimals or thousands"),
        ('x\n"1,234"\n"5,678"\n', {}, "decimals or thousands"),
        ("x;y\n1,5;a\n2.5;b\n", {}, "'2.5' on line 3.*one mark throughout"),
        ("t,x\n0,1,5\n1,2,5\n", {}, "names 2 columns, but line 2 has 3"),
        ("a,b\n1.5,2\n2.5,1\n", {}, r"column 1 \('a'\), column 2 \('b'\).*column= \(--column\)"),
        ("close,b\n1.5,2\n2.5,1\n", {"column": "clos"}, "Did you mean 'close'"),
        ("a,b\n1.5,2\n2.5,1\n", {"column": 0}, "count from 1"),
        ("a,a\n1.5,2\n2.5,1\n", {"column": "a"}, "as a number"),
        ("δ,y\n1.5,2\n2.5,1\n".encode("cp1253"), {"column": "δ"}, "--encoding"),
        ("x\n1.5\n# c\noops\n2.5\n", {}, "'oops' on line 4.*--missing"),
        ("x\n1.5\n1_0\n2.5\n", {}, "'1_0' on line 3"),
        ("x\n1.5\ninf\n2.5\n", {}, "line 3 .* infinite"),
        ("(1.5)\n0.5\n2.5\n", {}, "on line 1.*leading minus"),
        ("x\n1.5\n2%\n2.5\n", {}, "'2%' on line 3 is not in the unit"),
        ("1.5 2\n2.5\n3.5 4\n1.5 3\n", {"column": 1}, "Line 2 has 1 cell"),
        ("a,b\n1.5,2\n2.5,1\n3,5,4\n", {"column": 1}, "Line 4 has 3 cells"),
        ('a,b\n1.5,x\n0.5,y\n3.5,"z\n4.5,w\n5.5,v\n', {}, "line 4 is not closed"),
        ("x\n1.5\nNaN\n2.5\n", {}, "No two values"),
        (CLEAN, {"column": "t", "time_column": 1}, "both name"),
    ],
)
def test_refusals_name_the_cause(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, tau=1, **options)


@pytest.mark.parametrize("hole", ["", " ", "NaN", "NA", '""', "#N/A", "-999", "lost"])
def test_no_pair_spans_a_missing_value(read, hole):
    sample = read(f"x\n1\n2\n{hole}\n4\n5\n", tau=1, missing=[-999, "lost"])
    assert np.array(sample.pairs()).tolist() == [[1, 4], [2, 5]]


@pytest.mark.parametrize(
    ("content", "values", "warning"),
    [
        ("n,x\n1,1.5\n2,0.5\n3,2.5\nTotal,4.5\n", [1.5, 0.5, 2.5], "line 5 ('Total 4.5')"),
        ("x\nabout 1.5\n0.5\n2.5\n", [0.5, 2.5], "Line 2 ('about 1.5')"),
        ("0\n50.1\n50.3\n", [0, 50.1, 50.3], "--header"),
        ("x\n1.5\n-999\n0.5\n", [1.5, -999, 0.5], "--missing '-999'"),
        ("x,n\n1.5,a\n0.5\n2.5,b\n", [1.5, 0.5, 2.5], "the first on line 3"),
    ],
)
def test_doubtful_lines_are_warned_of(read, content, values, warning):
    sample = read(content, tau=1)
    assert sample.values.tolist() == values
    assert warning in " ".join(sample.warnings)


def test_a_long_file_keeps_its_values_and_line_numbers(read):
    values = np.random.default_rng(1).normal(size=60_000)
    lines = [f"{i},{value!r},a" for i, value in enumerate(values.tolist())]
    lines[25_000] += "\n# a comment"
    lines[40_000] = lines[40_000].replace("a", '"two\nlines"')
    sample = read("\n".join(["t,x,note", *lines, "End of record"]))
    assert np.array_equal(sample.values, values)
    assert not len(sample.breaks)
    for row, line in ((15_000, 15_002), (35_000, 35_003), (59_000, 59_004)):
        spoilt = [*lines[:row], f"{row},oops,a", *lines[row + 1 :]]
        with pytest.raises(DataError, match=f"'oops' on line {line},"):
            read("\n".join(["t,x,note", *spoilt]))


def test_a_late_number_settles_the_decimal_mark(read):
    sample = read("x;n\n" + "1,250;a\n3;a\n" * 1000 + "0,5;a\n", tau=1)
    assert sample.values[[0, -1]].tolist() == [1.25, 0.5]


def test_a_column_that_starts_late(read):
    assert read("x\n" + "NaN\n" * 1500 + "1.5\n0.5\n", tau=1).values.tolist() == [1.5, 0.5]
    rows = "".join(f"{i},{i % 7},\n" for i in range(1500))
    with pytest.raises(DataError, match="Several columns hold numbers"):
        read(f"t,x,y\n{rows}1500,1,2.5\n")


def test_the_layout_of_an_ice_core(read):
    content = "# “Core” 47–57\n#\n\nAge_BP,Na,d18O\n105.0,,-36.1\n115.0,,-35.7\n125.0,15.1,-35.9\n"
    sample = read(content, column="d18O")
    assert (sample.tau, sample.values.tolist()) == (10, [-35.9, -35.7, -36.1])
    assert "Time runs backwards" in sample.warnings[0]
    assert read(content, column="d18O", reverse=False).values[0] == -36.1


def test_several_columns_are_several_paths(read):
    sample = read("0.5,0.7\n0.1,-0.2\nNaN,NaN\n0.3,0.4\n0.2,0.6\n", tau=0.12, column=[1, 2])
    assert np.array(sample.pairs()).tolist() == [[0.5, 0.3, 0.7, 0.4], [0.1, 0.2, -0.2, 0.6]]


def test_the_notes_say_what_was_read(read):
    assert read("Title\nt;x\n0;1,5\n2;\n4;2,5\n6;0,5\n").notes == (
        "Line 2 names the columns.",
        "Skipped 1 line of text above the data, from line 1 ('Title').",
        "The decimal mark is a comma.",
        "Read 4 rows of 2 columns, divided by semicolons, from lines 3 to 6.",
        "The values are column 2 ('x').",
        "The step, from column 1 ('t'), is 2, in the unit of that column.",
        "Left out 1 empty or missing value.",
        "Kept 3 values, with 1 pair one step apart and 1 at other lags.",
    )


def test_a_path_that_is_not_a_file(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv", "a\0b"):
        with pytest.raises(DataError, match="Cannot read"):
            read_series(path, tau=1)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read_once(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=[CLEAN], daemon=True).start()
    assert read_series(pipe).values.tolist() == VALUES
