"""Uneven times, rounded stamps and trading days."""

import numpy as np
import pandas as pd
import pytest

from itotaylor.data import read_series
from itotaylor.errors import DataError


@pytest.fixture
def read(tmp_path):
    """Reads a table of these stamps, with no value in the rows listed as empty."""

    def read(stamps, empty=(), **options):
        rows = [f"{stamp};{'' if i in empty else i % 7 + 0.5}" for i, stamp in enumerate(stamps)]
        (tmp_path / "data.csv").write_text("\n".join(["time;x", *rows]))
        return read_series(tmp_path / "data.csv", **options)

    return read


def steps_of(sample):
    return (sample.lags[1:] / sample.tau).tolist()


@pytest.mark.parametrize(
    "intervals",
    [
        np.random.default_rng(4).exponential(size=300),
        np.random.default_rng(4).uniform(0.7, 1.3, size=300),
        np.random.default_rng(4).integers(30, 90, size=300) / 100,
        np.tile([1.0, 1.6], 150),
    ],
)
def test_uneven_times_keep_their_true_intervals(read, intervals):
    times = intervals.cumsum()
    sample = read(times.tolist(), empty=[5])
    lags = np.diff(np.delete(times, 5))
    assert sample.lags[1:] == pytest.approx(lags, rel=1e-10)
    assert sample.tau == pytest.approx(np.median(lags), rel=1e-10)
    assert "are uneven" in " ".join(sample.notes) and not sample.warnings


def test_uneven_times_have_no_tau(read):
    times = np.random.default_rng(5).exponential(size=50).cumsum().tolist()
    assert "--time-column 1) and no tau" in read(times, tau=1).warnings[0]
    with pytest.raises(DataError, match=r"uneven.*Leave it out"):
        read(times, tau=1, time_column=1)
    assert read(times, time_column=1).lags[1:] == pytest.approx(np.diff(times))


@pytest.mark.parametrize("lost", [0.1, 0.5, 0.8])
@pytest.mark.parametrize("form", ["%r", "%.3f"])
def test_a_gap_is_a_whole_number_of_steps(read, form, lost):
    ticks = np.flatnonzero(np.random.default_rng(6).random(2000) >= lost)
    sample = read([form % time for time in (ticks / 30).tolist()])
    assert sample.tau == pytest.approx(1 / 30, rel=2e-3)
    assert sample.lags[1:].tolist() == (np.diff(ticks) * sample.tau).tolist()


def test_a_pause_off_the_grid_keeps_its_length(read):
    assert read([0, 1, 2, 3, 7.5, 8.5, 9.5]).lags[4] == 4.5
    assert read([0, 20, 40, 60, 103, 123, 143]).lags[4] == pytest.approx(43)


def test_no_lag_is_known_across_a_repeated_stamp_or_a_blank_line(read, tmp_path):
    assert steps_of(read([0, 1, 2, 2, 3])) == [1, 1, np.inf, 1]
    (tmp_path / "two.txt").write_text("1.5\n2.5\n\n7.5\nNaN\n6.5\n")
    assert steps_of(read_series(tmp_path / "two.txt", tau=1)) == [1, np.inf, 2]
    (tmp_path / "two.txt").write_text("# first\n1.5\n2.5\n# second\n7.5\n6.5\n")
    assert steps_of(read_series(tmp_path / "two.txt", tau=1)) == [1, np.inf, 1]


@pytest.mark.parametrize("lost", [[], [500, 501, 9000]])
def test_five_significant_digits(read, lost):
    ticks = np.delete(np.arange(16_000), lost)
    sample = read([f"{tick / 145:.5g}" for tick in ticks])
    assert sample.tau == pytest.approx(1 / 145, rel=1e-6)
    assert sample.lags[1:].tolist() == (np.diff(ticks) * sample.tau).tolist()
    assert not sample.warnings


def test_a_gap_among_coarse_stamps_is_not_smoothed_over(read):
    ticks = np.delete(np.arange(4000), [1500, 3000])
    assert steps_of(read([f"{tick / 81:.4g}" for tick in ticks])) == np.diff(ticks).tolist()
    with pytest.raises(DataError, match="too coarse"):
        read([f"{tick / 145:.4g}" for tick in ticks])


def test_stamps_in_single_precision():
    times = (np.arange(20_000) / 145).astype(np.float32)
    sample = read_series(pd.DataFrame({"t": times, "x": np.sin(np.arange(20_000))}))
    assert (sample.tau, len(sample.breaks)) == (pytest.approx(1 / 145, rel=1e-7), 0)


@pytest.mark.parametrize(("form", "step"), [("%H%M", "min"), ("%Y%j", "D")])
def test_the_digits_of_a_clock_are_not_a_gap(read, form, step):
    stamps = pd.date_range("2023-12-01 10:29", periods=50, freq=step).strftime(form)
    sample = read(stamps)
    assert (sample.breaks.tolist(), sample.lags[31]) == ([31], np.inf)
    assert form in sample.warnings[0]
    assert not len(read(stamps, date_format=form).breaks)


AUTUMN = pd.bdate_range("2001-08-01", "2002-01-31")
CLOSED = pd.to_datetime(["2001-09-03", "2001-11-22", "2001-12-25", "2002-01-01"]).union(
    pd.date_range("2001-09-11", "2001-09-14")
)
OPEN = AUTUMN.difference(CLOSED)


@pytest.mark.parametrize("options", [{}, {"tau": 1 / 252}, {"tau": 1 / 252, "time_column": "time"}])
@pytest.mark.parametrize("order", [1, -1])
def test_weekends_and_holidays_take_no_time(read, options, order):
    sample = read(OPEN.strftime("%m/%d/%Y")[::order], **options)
    assert (sample.tau, sample.time_unit) == ((1 / 252, None) if options else (1, "trading day"))
    assert (len(sample.breaks), len(sample.warnings)) == (0, order < 0)
    assert sample.place(0) == ("line 2" if order > 0 else f"line {len(OPEN) + 1}")
    assert "trading_days=False (--calendar-days)" in " ".join(sample.notes)


@pytest.mark.parametrize("tau", [None, 1 / 365])
def test_calendar_days_on_request(read, tau):
    sample = read(OPEN.date, trading_days=False, tau=tau)
    assert sample.lags[1:].tolist() == [d.days * (tau or 1) for d in OPEN[1:] - OPEN[:-1]]


def test_a_missing_value_is_a_trading_day_that_passed(read):
    sample = read(OPEN.date, empty=[10])
    assert (sample.breaks.tolist(), sample.lags[10]) == ([10], 2)


@pytest.mark.parametrize("dates", [AUTUMN, pd.date_range(AUTUMN[0], AUTUMN[-1])])
def test_holidays_listed_as_empty_rows(read, dates):
    sample = read(dates.date, empty=np.flatnonzero(~dates.isin(OPEN)))
    assert (len(sample.values), len(sample.breaks)) == (len(OPEN), 0)


def test_a_missing_month_is_no_holiday(read):
    sample = read(OPEN[OPEN.month != 10].date)
    assert sample.lags[sample.breaks].tolist() == [24]
    assert "2001-09-28 for 23 weekdays" in sample.warnings[0]


@pytest.mark.parametrize(
    "dates",
    [
        OPEN.tz_localize("Asia/Tokyo"),
        OPEN.tz_localize("Europe/London"),
        OPEN - pd.Timedelta(days=1),
        pd.bdate_range("2001", "2003").union(pd.to_datetime(["2002-02-02"])),
    ],
)
def test_other_working_weeks(dates):
    sample = read_series(pd.Series(np.sin(np.arange(len(dates))), dates))
    assert (sample.time_unit, len(sample.breaks)) == ("trading day", 0)


@pytest.mark.parametrize("days", [pd.date_range("2001", periods=200), AUTUMN])
def test_days_lost_at_random_are_not_holidays(read, days):
    dates = days[np.random.default_rng(7).random(len(days)) > 0.3]
    sample = read(dates.date)
    assert (sample.time_unit, steps_of(sample)) == ("day", (dates[1:] - dates[:-1]).days.tolist())
    assert not len(read(dates.date, trading_days=True).breaks)


@pytest.mark.parametrize(
    "numbers",
    [
        OPEN.strftime("%Y%m%d").astype(int),
        OPEN.strftime("%Y%m%d").astype(float),
        (OPEN - pd.Timestamp("1899-12-30")).days,
    ],
)
def test_dates_kept_as_numbers(numbers):
    sample = read_series(pd.DataFrame({"Date": numbers, "x": np.sin(np.arange(len(OPEN)))}))
    assert (sample.time_unit, len(sample.breaks)) == ("trading day", 0)


def test_trading_days_need_daily_dates(read):
    for stamps in (range(9), pd.date_range("2001", periods=9, freq="W-FRI").date):
        with pytest.raises(DataError, match="needs daily dates"):
            read(stamps, trading_days=True)
        assert not len(read(stamps).breaks)


def test_dates_before_1677_with_a_format(read):
    sample = read(
        [f"01|01|{year}" for year in range(1670, 1685)], time_column=1, date_format="%d|%m|%Y"
    )
    assert (sample.tau, sample.time_unit, len(sample.values)) == (1, "year", 15)
