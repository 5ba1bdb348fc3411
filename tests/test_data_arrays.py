"""Arrays, .npy files, pandas objects and the Sample."""

import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from itotaylor import fit, km_binned, km_numeric, load_model, recover, simulate
from itotaylor.data import read_series
from itotaylor.errors import DataError, InputError

X = [0.5, 0.1, 0.7, 0.2, 0.9, 0.4]


def test_pairs_stay_within_a_path_and_an_unbroken_run():
    paths = np.array([[1, 2, 3, np.nan, 5, 6], [11, 12, 13, 14, 15, 16]]).T
    sample = read_series(paths, tau=1)
    assert np.array(sample.pairs(2)).tolist() == [[1, 11, 12, 13, 14], [3, 13, 14, 15, 16]]
    assert len(sample.pairs()[0]) == 8
    assert len(sample.pairs(6)[0]) == len(sample.pairs(100)[1]) == 0


def test_pairs_with_many_breaks():
    values = np.arange(3000.0)
    values[::4] = np.nan
    start, end = read_series(values, tau=1).pairs(2)
    assert start.tolist() == list(range(1, 3000, 4))
    assert (end - start == 2).all()


@pytest.mark.parametrize("lag", [0, -1, 1.5, True])
def test_a_lag_is_a_positive_integer(lag):
    with pytest.raises(InputError, match="lag"):
        read_series(X, tau=1).pairs(lag)


def test_a_sample_is_frozen_and_leaves_its_source_alone():
    source = np.array([*X, -999])
    sample = read_series(source, tau=1, missing=-999)
    assert source[-1] == -999
    source[0] = 7
    assert pickle.loads(pickle.dumps(sample)).values.tolist() == X
    with pytest.raises(ValueError, match="read-only"):
        sample.values[0] = 1


@pytest.mark.parametrize(
    "source",
    [
        [1, 2, None, 4, 5],
        np.ma.masked_equal([1, 2, 3, 4, 5], 3),
        np.array([1, 2, -99.9, 4, 5], np.float32),
        pd.Series([1, 2, None, 4, 5], dtype="Int64"),
        pd.Series(["1", "2", None, "4", "5"]),
    ],
)
def test_missing_values(source):
    sample = read_series(source, tau=1, missing=-99.9)
    assert (sample.values.tolist(), sample.breaks.tolist()) == ([1, 2, 4, 5], [2])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (None, {}, "must be a path"),
        ([], {}, "shape"),
        (np.zeros((2, 2, 2)), {}, "shape"),
        ([[1, 2], [3]], {}, "equal length"),
        ([1j, 2], {}, "complex"),
        (["1", None], {}, "text"),
        ([1, np.inf], {}, "row 2"),
        ([X], {}, "transpose"),
        (np.column_stack([range(6), X]), {}, "--time-column 1"),
        (pd.DataFrame({"a": X, "b": X}), {}, "--column"),
        (pd.Series(X, pd.MultiIndex.from_product([[1, 2], [1, 2, 3]])), {}, "several levels"),
        (X, {"tau": None}, "--tau"),
        (X, {"tau": 0}, "positive"),
        (X, {"tau": np.nan}, "positive"),
        (X, {"decimal": ";"}, "--decimal"),
        (X, {"delimiter": "ab"}, "--delimiter"),
        (X, {"reverse": "no"}, "True or False"),
        (X, {"skip_lines": -1}, "--skip-lines"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(DataError, match=message):
        read_series(source, **{"tau": 1, **options})


def test_an_array_with_a_time_column():
    sample = read_series(np.column_stack([[0, 2, 4, 8, 10, 12], X, X]), time_column=1)
    assert (sample.tau, sample.breaks.tolist()) == (2, [3, 6, 9])


def test_a_wide_array_is_warned_of():
    assert "transpose" in read_series([X, X[::-1]], tau=1).warnings[0]


def test_npy_files(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, np.array(X, ">f8"))
    assert read_series(str(path), tau=1, reverse=True).values.tolist() == X[::-1]
    np.save(path, np.array(list(enumerate(X)), [("time", ">i4"), ("x", "f8")]))
    assert read_series(path).values.tolist() == X
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(DataError, match="damaged"):
        read_series(path)


def test_an_npy_file_is_never_unpickled(tmp_path):
    np.save(tmp_path / "data.npy", np.array(X, object))
    with pytest.raises(DataError, match="never loaded"):
        read_series(tmp_path / "data.npy", tau=1)


@pytest.mark.parametrize(
    ("index", "tau", "unit"),
    [
        (pd.date_range("2024-03-28", periods=7, tz="Europe/Berlin"), 1, "day"),
        (pd.date_range("2024-01-01", periods=7, freq="100ns"), 1e-7, "second"),
        (pd.period_range("2024-01", periods=7, freq="M"), 1, "month"),
        (pd.timedelta_range(0, periods=7, freq="20ms"), 0.02, "second"),
        (pd.Index(pd.date_range("2024-01-01", periods=7).date), 1, "day"),
        (pd.Index(np.arange(7) / 4, name="time"), 0.25, None),
    ],
)
def test_an_index_of_times_gives_the_step(index, tau, unit):
    sample = read_series(pd.Series(X, index.delete(2)))
    assert (sample.tau, sample.time_unit, sample.breaks.tolist()) == (tau, unit, [2])


def test_an_unnamed_numeric_index_is_time_only_on_request():
    series = pd.Series([*X[:2], np.nan, *X[2:]]).dropna()
    with pytest.raises(DataError, match="--time-column 'index'"):
        read_series(series)
    assert "the index looks like a clock" in read_series(series, tau=0.1).warnings[0]
    assert read_series(series, tau=0.1, time_column="index").breaks.tolist() == [2]


def test_a_frame_is_read_like_a_table():
    frame = pd.DataFrame({"when": pd.date_range("2024", periods=6), "site": "a", "level": X})
    sample = read_series(frame)
    assert (sample.time_unit, sample.values.tolist()) == ("day", X)


def test_a_label_goes_before_a_number():
    sample = read_series(pd.DataFrame({0: X, 1: X[::-1]}), tau=1, column=1)
    assert sample.values.tolist() == X[::-1]
    assert "taken as the name" in sample.warnings[0]


def test_arrays_do_not_load_pandas():
    code = (
        "import sys; from itotaylor.data import read_series;"
        "read_series([1, 3, 2], tau=1); print('pandas' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("tau", ["1/2", "0.5", "2^-1", Fraction(1, 2), np.float32(0.5)])
def test_every_call_reads_a_lag_alike(tau):
    sde, params = load_model("ou"), {"a1": 1, "b0": 1}
    path = simulate(sde, params, tau, 200, seed=1, substeps=10)
    assert read_series(path, tau=tau).tau == km_binned(path, tau, bins=3).tau == 0.5
    assert fit(sde, read_series(path, tau=0.5), tau, checks=False).tau == 0.5
    assert recover(sde, {1: "-x", 2: "1 + x^2/4"}, tau).tau == 0.5
    assert km_numeric(sde, 1, 1, tau, params).value == pytest.approx(2 * np.expm1(-0.5))
