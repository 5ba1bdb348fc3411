"""Tables of many tracks, and paths in rows."""

import numpy as np
import pandas as pd
import pytest

from itotaylor.data import read_series
from itotaylor.errors import DataError

RANDOM = np.random.default_rng(0)
FRAMES = [np.arange(12), np.delete(np.arange(3, 18), [4, 5]), np.arange(1, 16), np.arange(20, 29)]
TRACKS = pd.concat(
    [
        pd.DataFrame({"k": k, "n": n, "x": (40 * k + RANDOM.normal(size=len(n)).cumsum()).round(4)})
        for k, n in zip([0, 1, 2, 10], FRAMES, strict=True)
    ],
    ignore_index=True,
)
STEPS = np.concatenate([[np.inf, *np.diff(n)] for n in FRAMES])
ORDERS = {
    "by track": TRACKS,
    "by frame": TRACKS.sort_values(["n", "k"], ignore_index=True),
    "shuffled": TRACKS.sample(frac=1, random_state=1, ignore_index=True),
}


@pytest.fixture(params=ORDERS)
def rows(request):
    return ORDERS[request.param]


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    """Reads a table from a file, or from what pandas makes of that file."""

    def read(table, **options):
        path = tmp_path / "tracks.csv"
        path.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return read_series(path if request.param == "file" else pd.read_csv(path), **options)

    return read


def check(sample, tau):
    assert sample.values.tolist() == TRACKS.x.tolist()
    assert sample.tau == pytest.approx(tau, rel=1e-9)
    assert sample.lags.tolist() == (STEPS * sample.tau).tolist()
    assert not sample.warnings


@pytest.mark.parametrize("name", ["particle", "trajectory", "Track ID"])
def test_trackpy_and_saspt(read, rows, name):
    table = rows.rename(columns={"k": name, "n": "frame"}).assign(y=-rows.x, flag=0)
    sample = read(table, tau=0.1, column="x")
    check(sample, 0.1)
    assert f"4 tracks, told apart by column 1 ('{name}')" in " ".join(sample.notes)
    assert read(table, tau=0.1, states=["y", "x"]).values[:, 1].tolist() == TRACKS.x.tolist()
    with pytest.raises(DataError, match="--tau"):
        read(table, column="x")


def test_an_index_of_frames_or_of_both(rows):
    table = rows.rename(columns={"k": "particle", "n": "frame"})
    check(read_series(table.set_index("frame", drop=False), tau=2), 2)
    check(read_series(table.set_index(["frame", "particle"]).x, tau=2), 2)


def test_an_array_of_tracks(rows):
    check(read_series(rows.to_numpy(), id_column=1, time_column=2, tau=2), 2)
    with pytest.raises(DataError, match=r"see column 1.*--id-column"):
        read_series(rows.to_numpy(), column=3, tau=2)
    assert "--id-column 1" in read_series(rows[["k", "x"]].to_numpy(), tau=2).warnings[0]


@pytest.mark.parametrize("column", ["POSITION_X", "X", "Pos. x"])
@pytest.mark.parametrize("tau", [None, 3])
def test_trackmate(read, rows, column, tau):
    lines = [
        "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_T,FRAME",
        "Label,Spot ID,Track ID,Quality,X,T,Frame",
        "Label,Spot ID,Track ID,Quality,Pos. x,T,Frame",
        ",,,(quality),(micron),(sec),",
        "ID900,900,,0.5,7.5,0.0,0",
        *(f"ID{i},{i},{k},{i % 5}.5,{x},{n * 0.07},{n}" for i, k, n, x in rows.itertuples()),
        "ID901,901,None,0.5,8.5,0.07,1",
    ]
    sample = read("\n".join(lines), column=column, tau=tau)
    check(sample, tau or 0.07)
    assert "Left out 2 rows without a track" in " ".join(sample.notes)
    first = int(rows.index[rows.x == TRACKS.x[0]][0])
    assert sample.place(0) in (f"line {first + 6}", f"row {first + 5}")


def test_movebank(read, rows):
    stamps = pd.Timestamp("2019-05-01") + pd.to_timedelta(rows.n, "h")
    table = pd.DataFrame(
        {
            "event-id": 10**10 + rows.index,
            "timestamp": stamps.dt.strftime("%Y-%m-%d %H:%M:%S.000"),
            "location-long": rows.x,
            "gps-time-to-fix": rows.index % 9,
            "tag-local-identifier": rows.k.map({0: 71, 1: 72, 2: 73, 10: 71}),
            "individual-local-identifier": rows.k.map({0: "Ada", 1: "Bea", 2: "Bea", 10: "Cyd"}),
            "study-local-timestamp": stamps + pd.Timedelta(hours=2),
        }
    )
    check(read(table, column="location-long"), 3600)


@pytest.mark.parametrize("clock", ["frame", "t", "n"])
@pytest.mark.parametrize("name", ["id", "fish"])
def test_a_doubtful_id_is_asked_for(read, rows, name, clock):
    table = rows.rename(columns={"k": name, "n": clock})
    with pytest.raises(DataError, match=r"see column 1 .*--id-column.*--no-id-column"):
        read(table, tau=2, column="x")
    check(read(table, tau=2, column="x", id_column=1, time_column=clock), 2)
    assert len(read(table, tau=2, column="x", id_column=False).values) == len(TRACKS)


@pytest.mark.parametrize("order", ["by track", "by frame"])
def test_tracks_without_a_clock(read, order):
    table = ORDERS[order].assign(k=lambda rows: "fish " + rows.k.astype(str))
    with pytest.raises(DataError, match="--id-column 1"):
        read(table[["k", "x"]], tau=2)
    sample = read(table[["k", "x"]], tau=2, id_column="k")
    assert (sample.values.tolist(), sample.warnings) == (TRACKS.x.tolist(), ())
    assert np.isinf(sample.lags).tolist() == np.isinf(STEPS).tolist()
    assert "--time-column" in read(table, tau=2, column="x", id_column="k").warnings[0]


def test_groups_that_the_values_do_not_betray_are_warned_of(read):
    table = pd.DataFrame({"batch": np.repeat([1, 2, 3], 20), "x": RANDOM.normal(size=60)})
    assert "groups by column 1 ('batch')" in read(table, tau=1, column="x").warnings[0]
    assert not read(table, tau=1, column="x", id_column=False).warnings
    assert not read(table.assign(t=np.arange(60)), column="x").warnings


def test_a_clock_that_restarts_without_an_id(read):
    table = pd.DataFrame({"t": np.tile([0, 1, 2], 9), "x": RANDOM.normal(size=27)})
    assert "Time turns round" in read(table, tau=1, column="x").warnings[0]
    table = table.rename(columns={"t": "frame"})
    with pytest.raises(DataError, match=r"Time turns round.*--no-id-column"):
        read(table, tau=1)
    assert len(read(table, tau=1, id_column=False).values) == 27


def test_empty_lists_from_a_command_line_choose_nothing(read):
    table = TRACKS.rename(columns={"k": "particle", "n": "frame"})
    check(read(table, tau=1, column="x", states=(), id_column=()), 1)


def test_spaces_in_an_id_do_not_split_its_track(read):
    sample = read("track,x\na b,1.5\na\u00a0b,2.5\n a  b,0.5\n", tau=1)
    assert sample.lags.tolist() == [np.inf, 1, 1]


def test_coarse_stamps_in_short_tracks_are_not_gaps(read):
    ticks = np.arange(120)
    table = pd.DataFrame({"track": ticks // 6, "t": (ticks / 80).round(2), "x": np.sin(ticks)})
    with pytest.raises(DataError, match="too few digits"):
        read(table)
    assert len(read(table.assign(n=ticks), tau=1 / 80, time_column="n").breaks) == 19


def test_ids_that_two_movies_share(read):
    one = TRACKS.rename(columns={"k": "particle", "n": "frame"})
    table = pd.concat([one.assign(movie="a"), one.assign(movie="b")])
    with pytest.raises(DataError, match="Name every column that tells tracks apart"):
        read(table, tau=1)
    assert read(table, tau=1, id_column=["movie", "particle"]).lags.tolist() == [*STEPS, *STEPS]


def test_two_obvious_ids_are_a_question(read):
    table = TRACKS.rename(columns={"k": "particle", "n": "frame"}).assign(track=1)
    with pytest.raises(DataError, match="Several columns may tell"):
        read(table, tau=1, column="x")
    check(read(table, tau=1, column="x", id_column="particle"), 1)


def test_spots_in_no_track_and_a_track_that_splits(read):
    spots = [(-1, 0), (-1, 1), (0, 0), (0, 1), (0, 2), (0, 2), (0, 3), (0, 4), (1, 0), (1, 1)]
    table = pd.DataFrame(spots, columns=["trajectory", "frame"]).assign(x=RANDOM.normal(size=10))
    assert np.flatnonzero(read(table, tau=1).lags == 1).tolist() == [1, 5, 7]


def test_rows_are_not_sorted_by_what_may_be_a_measurement(read):
    table = ORDERS["shuffled"].rename(columns={"k": "track", "n": "dwell time"})
    with pytest.raises(DataError, match=r"To sort each track by it.*--time-column 2"):
        read(table, column="x")
    check(read(table, column="x", time_column=2), 1)


PATHS = RANDOM.normal(size=(9, 30)).cumsum(axis=1).round(4)


@pytest.mark.parametrize("labelled", [False, True])
def test_paths_in_rows(tmp_path, labelled):
    path = tmp_path / "wide.csv"
    pd.DataFrame(PATHS).to_csv(path, index=labelled, header=labelled)
    with pytest.raises(DataError, match=r"may be in rows.*--paths-in-rows"):
        read_series(path, tau=1, column=3)
    with pytest.raises(DataError, match="Leave out the options"):
        read_series(path, tau=1, column=3, paths_in_rows=True)
    assert len(read_series(path, tau=1, column=3, paths_in_rows=False).values) == 9
    for source, place in (
        (path, f"line {2 + labelled}, column {3 + labelled}"),
        (pd.DataFrame(PATHS), "row 2, column 3"),
        (PATHS, "index (1, 2)"),
    ):
        sample = read_series(source, tau=1, paths_in_rows=True)
        assert sample.values.tolist() == PATHS.ravel().tolist()
        assert (sample.breaks.tolist(), sample.warnings) == (list(range(30, 270, 30)), ())
        assert sample.place(32) == place


def test_paths_in_columns_draw_no_hint():
    assert not read_series(PATHS.reshape(18, 15).T.repeat(2, axis=0), tau=1).warnings
    assert "paths_in_rows" in read_series(PATHS, tau=1).warnings[0]


def test_only_a_wide_table_of_rough_columns_is_refused(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "paths.csv"
    np.savetxt(path, rng.normal(size=(60, 20)).cumsum(axis=1), delimiter=",")
    assert "may be in rows" in read_series(path, tau=1, column=3).warnings[0]
    relaxing = 5 * 0.7 ** np.arange(10)[:, None] + rng.normal(0, 0.01, (10, 40)).cumsum(axis=0)
    np.savetxt(path, relaxing, delimiter=",")
    assert read_series(path, tau=1, column=3).values == pytest.approx(relaxing[:, 2])


def test_a_row_of_times_is_not_a_path(tmp_path):
    np.savetxt(tmp_path / "wide.txt", [np.arange(30) / 4, *PATHS])
    with pytest.raises(DataError, match=r"line 1 run evenly.*--header"):
        read_series(tmp_path / "wide.txt", tau=0.25, paths_in_rows=True)
    sample = read_series(tmp_path / "wide.txt", tau=0.25, paths_in_rows=True, header=True)
    assert sample.values.tolist() == PATHS.ravel().tolist()


def test_a_series_on_one_line(tmp_path):
    (tmp_path / "line.csv").write_text("1.5,2.5,0.5,3.5\n")
    sample = read_series(tmp_path / "line.csv", tau=1, paths_in_rows=True)
    assert sample.values.tolist() == [1.5, 2.5, 0.5, 3.5]


def test_a_wide_table_without_a_sign_of_paths_is_warned_of():
    noise = pd.DataFrame(RANDOM.normal(size=(20, 40)))
    assert "40 columns and only 20 rows" in read_series(noise, tau=1, column=0).warnings[0]
    assert not read_series(noise.T, tau=1, column=0).warnings


def test_the_likeliest_id_is_the_one_asked_about(read, rows):
    table = rows.rename(columns={"n": "frame"}).assign(cell=rows.k % 2)
    with pytest.raises(DataError, match=r"see column 1 \('k'\)"):
        read(table, tau=1, column="x")
