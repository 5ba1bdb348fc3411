"""Any file gives a sound Sample or a refusal, and a written table is read back exactly."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itotaylor.data import read_series
from itotaylor.errors import ItoTaylorError

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)

CELLS = [
    *("0", "1", "2", "3", "4", "-1.5", "2,5", "1.234", "1,234", "1 234", "1e308", "-1e308"),
    *("5e-324", "inf", "NaN", "", "t", "x", "age", "date", "5%", '"', '"a\nb"', "#", "#N/A", "é"),
    *("2024-01-01", "2024-01-02", "2024-02-01", "1/2/24", "13/2/2024", "20240101", "Jan 2024"),
    *("9999-12-31", "0001-01-01", "2024-01-01 01:00Z", "10:00:00", "10:00", "Total", "\ufeff"),
    *("particle", "frame", "id"),
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "tau": st.just(0.5),
        "column": st.sampled_from([1, 2, "x", [1, 2]]),
        "time_column": st.sampled_from([1, "t"]),
        "header": st.booleans(),
        "decimal": st.sampled_from(".,"),
    },
)
RARE_OPTIONS = st.sampled_from(
    [{}] * 8
    + [{"date_format": "%Y-%m-%d"}, {"date_format": "%d%d"}, {"timezone": "Europe/Berlin"}]
    + [{"id_column": 1}, {"paths_in_rows": True}, {"trading_days": True}, {"states": True}]
    + [{"delimiter": "space"}, {"delimiter": ","}, {"skip_lines": 1}, {"encoding": "utf-16"}]
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("data") / "data"


def check(path, content, options):
    path.write_bytes(content)
    try:
        sample = read_series(path, **options)
    except ItoTaylorError as error:
        assert str(error).endswith((".", "?"))
    else:
        assert 0 < sample.tau < np.inf
        assert np.isfinite(sample.values).all()
        assert len(sample.pairs()[0]) == len(sample.values) - 1 - len(sample.breaks)
        assert (sample.lags > 0).all() and np.isfinite(sample.lags).any()


@seeded
@given(st.binary(max_size=60), OPTIONS)
def test_any_bytes(path, content, options):
    check(path, content, options)


@seeded
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=3), max_size=7),
    st.sampled_from(",;\t "),
    OPTIONS,
    RARE_OPTIONS,
)
def test_any_cells(path, rows, mark, options, rare):
    check(path, "\n".join(mark.join(row) for row in rows).encode(), options | rare)


@seeded
@given(st.lists(st.floats() | st.integers(0, 20), min_size=2, max_size=8))
def test_any_stamps(path, stamps):
    rows = "".join(f"{stamp!r},0.5\n" for stamp in sorted(stamps))
    check(path, f"t,x\n{rows}".encode(), {"time_column": 1, "column": 2})


@seeded
@given(st.integers(6, 140), st.binary(min_size=1, max_size=3))
def test_any_damage_to_an_npy_file(path, position, damage):
    stream = io.BytesIO()
    np.save(stream, [0.5, 0.25, 1.0])
    content = stream.getvalue()
    check(path, content[:position] + damage + content[position + len(damage) :], {"tau": 1})


@seeded
@given(
    st.lists(st.none() | st.floats(allow_nan=False, allow_infinity=False), max_size=12),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_a_written_table_is_read_back(path, drawn, marks, encoding, newline):
    values, (mark, decimal) = [0.5, 0.25, *drawn], marks
    cells = ["NaN" if value is None else repr(value).replace(".", decimal) for value in values]
    lines = [f"t{mark}Größe", *(f"{2 * i}{mark}{cell}" for i, cell in enumerate(cells))]
    path.write_bytes(newline.join(lines).encode(encoding))
    sample = read_series(path, column="Größe")
    assert sample.tau == 2
    for lag in (1, 2, 3):
        runs = [values[i : i + lag + 1] for i in range(len(values) - lag)]
        expected = [(run[0], run[-1]) for run in runs if None not in run]
        assert list(zip(*sample.pairs(lag), strict=True)) == expected
