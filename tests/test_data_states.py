"""Several states, the lag before each value, and where each value came from."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

from itotaylor import km_binned
from itotaylor.data import Sample, read_series
from itotaylor.errors import DataError, InputError

INF = np.inf
TABLE = "t,east,north\n0,1.5,7\n1,0.5,9\n2,,4\n3,2.5,8\n# pause\n6,0.25,3\n7,3.5,5\n"


@pytest.fixture
def path(tmp_path):
    (tmp_path / "data.csv").write_text(TABLE)
    return tmp_path / "data.csv"


def test_the_released_import_path():
    from itotaylor.inference import data

    assert (data.read_series, data.Sample) == (read_series, Sample)


def test_a_sample_built_by_position_knows_no_lag_across_a_break():
    sample = Sample(0.5, None, np.arange(4.0), np.array([2]), ("a note",), ("a warning",))
    assert sample.lags.tolist() == [INF, 0.5, INF, 0.5]
    assert (sample.names, sample.place(3), sample.warnings) == ((), "index 3", ("a warning",))


def test_missing_values_lengthen_the_lag_and_paths_end_it():
    paths = np.array([[1, np.nan, np.nan, 4, 2, np.nan], [np.nan, 7, 5, np.nan, 9, 8]]).T
    sample = read_series(paths, tau=0.1)
    assert sample.lags.tolist() == [INF, 3 * 0.1, 0.1, INF, 0.1, 2 * 0.1, 0.1]
    assert [sample.place(i) for i in (1, 3, -1)] == ["index (3, 0)", "index (1, 1)", "index (5, 1)"]
    for copy in (
        dataclasses.replace(sample, values=-sample.values),
        pickle.loads(pickle.dumps(sample)),
    ):
        assert (copy.lags.tolist(), copy.place(1)) == (sample.lags.tolist(), "index (3, 0)")


def test_states_come_in_the_order_asked_for(path):
    sample = read_series(path, states=["north", "east"])
    assert sample.names == ("north", "east")
    assert sample.values.tolist() == [[7, 1.5], [9, 0.5], [8, 2.5], [3, 0.25], [5, 3.5]]
    assert sample.lags.tolist() == [INF, 1, 2, 3, 1]
    assert sample.pairs()[1].tolist() == [[9, 0.5], [5, 3.5]]
    assert read_series(path, states=True).names == ("east", "north")
    assert read_series(path, states=["east"]).values.shape == (5,)
    with pytest.raises(DataError, match="not as both"):
        read_series(path, states=["east"], column="north")


def test_places(path):
    lines = [f"line {n}" for n in (2, 3, 5, 7, 8)]
    assert list(map(read_series(path, column="east").place, range(5))) == lines
    assert list(map(read_series(path, column="east", reverse=True).place, range(5))) == lines[::-1]
    assert read_series(pd.read_csv(path, comment="#"), column="east").place(2) == "row 4"
    assert read_series([1, None, 3, 2], tau=1).place(1) == "index 2"


def test_the_last_axis_of_an_array_is_the_state():
    array = np.random.default_rng(0).normal(size=(6, 3, 2))
    sample = read_series(array, tau=1, states=True)
    assert np.array_equal(sample.values, np.concatenate([array[:, i] for i in range(3)]))
    assert (sample.breaks.tolist(), sample.place(7)) == ([6, 12], "index (1, 1)")
    assert np.array_equal(read_series(array[:, 0], tau=1, states=True).values, array[:, 0])
    with pytest.raises(DataError, match="states=True"):
        read_series(array, tau=1)


def test_km_binned_takes_one_of_several_states():
    array = np.random.default_rng(1).normal(size=(500, 2)) * [1, 10]
    alone = km_binned(array[:, 1], 1, bins=3).as_dict()
    assert km_binned(array, 1, bins=3, state=1).as_dict() == alone
    frame = pd.DataFrame(array, columns=["x", "v"])
    assert km_binned(frame, 1, bins=3, state="v").as_dict() == alone
    assert km_binned(array, 1, bins=[-99, 99]).count.tolist() == [998]
    with pytest.raises(InputError, match="state=: 0, 1, 'x', 'v'"):
        km_binned(read_series(frame, tau=1, states=True))


MASKED = np.ma.masked_equal([1.0, 2, 77, 4, 3], 77)


@pytest.mark.parametrize(
    "source",
    [
        MASKED,
        MASKED.astype(int),
        MASKED.astype(object),
        list(MASKED),
        list(MASKED[:, None]),
        np.ma.array(MASKED.data.astype([("x", "f8")]), mask=[(m,) for m in MASKED.mask]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_masked_value_is_missing(source):
    assert read_series(source, tau=1).values.tolist() == [1, 2, 4, 3]
    assert km_binned(source, 1, bins=[0, 99], min_count=2).count.tolist() == [2]
