"""Steps, gaps and direction from a time column."""

import numpy as np
import pandas as pd
import pytest

from itotaylor.data import read_series
from itotaylor.errors import DataError


@pytest.fixture
def read(tmp_path):
    """Reads a table of these stamps, whose values are the row numbers."""

    def read(stamps, header="time;x", mark=";", **options):
        rows = [f"{stamp}{mark}{row}.0" for row, stamp in enumerate(stamps)]
        path = tmp_path / "data.csv"
        path.write_text("\n".join([header, *rows]))
        return read_series(path, **{"column": "x", **options})

    return read


def breaks_of(steps):
    return (np.flatnonzero(np.diff(steps) > 1) + 1).tolist()


@pytest.mark.parametrize("lost", [0, 0.05, 0.3])
@pytest.mark.parametrize(
    ("tau", "origin", "form"),
    [
        (0.1, 0, "%r"),
        (1e-9, 0, "%r"),
        (0.01, 1.7e9, "%.2f"),
        (1 / 3, 0, "%.1f"),
        (1 / 3, 0, "%.2f"),
        (1 / 3, 0, "%g"),
        (1 / 12, 1990, "%.2f"),
        (1 / 52, 1990, "%.2f"),
        (1 / 252, 1990, "%.3f"),
    ],
)
def test_rounded_stamps_give_the_step_and_every_gap(read, tau, origin, form, lost):
    steps = np.flatnonzero(np.random.default_rng(2).random(1500) >= lost)
    sample = read([form % stamp for stamp in (origin + tau * steps).tolist()])
    assert sample.breaks.tolist() == breaks_of(steps)
    # Each unbroken run fixes its length to within one last digit, and these errors add at random.
    digit = 10.0 ** -int(form[2]) if form.endswith("f") else 1e-3 * tau
    runs = len(sample.breaks) + 1
    assert sample.tau == pytest.approx(tau, abs=1.5 * digit * runs**0.5 / (len(steps) - runs))


def test_a_decimal_step_comes_out_as_typed(read):
    assert read([f"{1.7e9 + i / 10:.1f}" for i in range(50)]).tau == 0.1


def test_a_jittering_clock_is_still_even(read):
    stamps = np.arange(500) + np.random.default_rng(3).uniform(-0.1, 0.1, 500)
    sample = read(stamps.tolist())
    assert not len(sample.breaks)
    assert sample.tau == pytest.approx(1, abs=0.2 / 499)


def test_rare_regular_gaps_are_gaps(read):
    sample = read([i + i // 200 for i in range(2000)])
    assert (sample.tau, sample.breaks.tolist()) == (1, list(range(200, 2000, 200)))


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([f"{i / 252:.2f}" for i in range(300)], "too coarse.*--tau"),
        ([f"{i * 0.0125:.2f}" for i in range(300)], "step of 0.01 with regular gaps.*0.0125"),
        ([0, 1, 2, 3, 0, 1, 2], "on line 6: 0 follows 3"),
        ([0, 1, "inf", 3], "inf on line 4"),
        ([5, 5], "repeat"),
        (["01/02/2024", "01/03/2024", "01/04/2024"], "'%m/%d/%Y'.*'%d/%m/%Y'"),
        (["13/01/2024", "01/14/2024", "01/15/2024"], "on line 3 is not a date"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "'2024-02-30' on line 4"),
        (["2024-01-01 00:00Z", "2024-01-01 01:00", "2024-01-01 02:00"], "some do not"),
        (["2024-01-01 00:00 CST", "2024-01-01 01:00 CST"], "--date-format"),
        (["2024-01-01", "Sunset 2024-01-02", "2024-01-03"], "'Sunset 2024-01-02' on line 3"),
        (["Jan 2024", "Marker 2024", "Apr 2024"], "'Marker 2024' on line 3"),
        (["10:00", "10:01", "10:02"], "%H:%M.*%M:%S"),
    ],
)
def test_stamps_that_give_no_step_are_refused(read, stamps, message):
    with pytest.raises(DataError, match=message):
        read(stamps, time_column="time")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%m/%d/%Y",
        "%d/%m/%Y",
        "%d/%m/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%m/%d/%Y %I:%M %p",
        "%Y-%m-%dT%H:%M:%S.%f+02:00",
        "%Y%m%dT%H%M%SZ",
    ],
)
def test_dates_in_their_usual_forms(read, form):
    sample = read(pd.date_range("2024-01-25", periods=20).delete(9).strftime(form))
    assert (sample.tau, sample.time_unit, sample.breaks.tolist()) == (1, "day", [9])


def test_a_format_settles_the_dates(read):
    stamps = ["01/02/2024", "01/03/2024", "01/04/2024"]
    assert read(stamps, date_format="%m/%d/%Y").time_unit == "day"
    assert read(stamps, date_format="%d/%m/%Y").time_unit == "month"
    with pytest.raises(DataError, match="line 2 does not match"):
        read(stamps, date_format="%Y-%m-%d")


@pytest.mark.parametrize(
    ("frequency", "form", "tau", "unit"),
    [
        ("MS", "%Y-%m-%d", 1, "month"),
        ("ME", "%Y-%m-%d", 1, "month"),
        ("BME", "%Y-%m-%d", 1, "month"),
        ("MS", "%Y-%m", 1, "month"),
        ("MS", "%b %Y", 1, "month"),
        ("MS", "%Y%m", 1, "month"),
        ("QE", "%Y-%m-%d", 3, "month"),
        ("YS", "%Y-%m-%d", 1, "year"),
        ("28D", "%Y-%m-%d", 28, "day"),
        ("30D", "%Y-%m-%d", 30, "day"),
        ("W", "%Y-%m-%d", 7, "day"),
        ("15min", "%Y-%m-%d %H:%M", 900, "second"),
        ("15min", "%Y%m%d%H%M", 900, "second"),
        ("250ms", "%H:%M:%S.%f", 0.25, "second"),
    ],
)
def test_calendar_steps(read, frequency, form, tau, unit):
    dates = pd.date_range("2001-01-01", periods=30, freq=frequency).delete(7)
    sample = read(dates.strftime(form), header="date;x")
    assert (sample.tau, sample.time_unit, sample.breaks.tolist()) == (tau, unit, [7])


@pytest.mark.parametrize(("header", "mark"), [("date,time,x", ","), ("when x", " ")])
def test_the_time_of_day_in_a_column_of_its_own(read, header, mark):
    dates = pd.date_range("2024-01-01 22:00", periods=6, freq="h")
    sample = read(dates.strftime(f"%Y-%m-%d{mark}%H:%M"), header, mark)
    assert (sample.tau, len(sample.breaks)) == (3600, 0)


def test_daylight_saving(read):
    dates = pd.date_range("2024-10-27", periods=24, freq="15min", tz="Europe/Berlin")
    local = dates.strftime("%Y-%m-%d %H:%M")
    with pytest.raises(DataError, match="--timezone"):
        read(local)
    with pytest.raises(DataError, match="cannot be placed"):
        read(local, timezone="Europe/Nowhere")
    for sample in (
        read(local, timezone="Europe/Berlin"),
        read(local[::-1], timezone="Europe/Berlin"),
        read(dates),
        read(dates.strftime("%d.%m.%Y %H:%M %z")),
    ):
        assert (sample.tau, len(sample.breaks)) == (900, 0)


def test_a_day_is_a_day_across_daylight_saving(read):
    sample = read(pd.date_range("2024-03-25", periods=12, tz="Europe/Berlin"))
    assert (sample.tau, sample.time_unit, len(sample.breaks)) == (1, "day", 0)


def test_a_clock_that_cannot_be_read_does_not_stop_tau(read):
    sample = read(["01/02/2024", "01/03/2024", "01/04/2024"], tau=2)
    assert sample.tau == 2
    assert "does not confirm it" in sample.warnings[0]


def test_falling_time_is_put_in_order(read):
    sample = read([9, 8, 7, 4, 3])
    assert np.array(sample.pairs()).tolist() == [[4, 2, 1], [3, 1, 0]]
    assert "Time runs backwards" in sample.warnings[0]
    assert read([9, 8, 7, 4, 3], tau=1).values.tolist() == [4, 3, 2, 1, 0]
    assert read([9, 8, 7, 4, 3], reverse=False).breaks.tolist() == [3]


def test_a_falling_age_is_already_in_order(read):
    sample = read([30, 20, 10], header="age (ka);x")
    assert (sample.values.tolist(), sample.warnings) == ([0, 1, 2], ())


def test_rows_with_one_stamp_are_not_paired(read):
    sample = read([0, 1, 2, 2, 3, 4])
    assert sample.breaks.tolist() == [3]
    assert "1 repeated stamp in column 1 ('time'), as on line 5" in sample.warnings[0]


def test_a_row_without_a_stamp_is_dropped(read):
    sample = read([0, 1, "", 3, 4])
    assert np.array(sample.pairs()).tolist() == [[0, 3], [1, 4]]
    assert "line 4" in sample.warnings[0]


def test_an_uneven_interval_is_not_a_step(read):
    sample = read([0, 1, 2, 3, 3.4, 4.4, 5.4])
    assert (sample.tau, sample.breaks.tolist()) == (1, [4])
    assert "line 6" in sample.warnings[0]


def test_only_a_name_or_dates_make_a_column_the_time(read):
    with pytest.raises(DataError, match="--time-column 1"):
        read([0, 0.5, 1, 1.5], header="depth;x")
    with pytest.raises(DataError, match="not known"):
        read([20.5, 19.1, 21.3, 18.2, 20.0, 19.9], header="T;x")


@pytest.mark.parametrize("form", ["%Y %b", "%Y-%b", "%Y:%m", "%Y.%m"])
def test_months_with_the_year_first_show_their_direction_and_gaps(read, form):
    months = pd.date_range("1999-03", periods=40, freq="MS").delete([20, 21])[::-1]
    sample = read(months.strftime(form))
    assert (sample.tau, sample.time_unit, sample.breaks.tolist()) == (1, "month", [20])
    assert sample.values.tolist() == list(range(37, -1, -1))


def test_dotted_quarters_are_not_decimal_years(read):
    sample = read([f"{year}.{quarter}" for year in (1920, 1921, 1922) for quarter in range(1, 5)])
    assert (sample.tau, sample.time_unit, len(sample.breaks)) == (3, "month", 0)
    assert "year.quarter" in sample.warnings[0]
    assert read([f"{1920 + n / 10:.1f}" for n in range(30)]).tau == pytest.approx(0.1)


def test_a_time_column_that_cannot_be_read_is_not_passed_over_in_silence(read):
    sample = read([f"week {52 - n} of 2020" for n in range(30)], header="date;x", tau=1)
    assert "direction of time" in sample.warnings[0]
