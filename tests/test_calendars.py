"""Weeks, coded dates, times in several columns, and seasons that follow the calendar."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import quick

import ismcmc
from ismcmc.base.errors import InputError
from ismcmc.tables import Needs, TableFormat, read_table, survey, table_from_frame


@pytest.fixture
def read(tmp_path):
    """Saves the columns, and reads them by the time that a survey finds."""

    def read(columns, time=None, period=None, **keys):
        frame, path = pd.DataFrame(columns), tmp_path / "data.csv"
        frame.assign(y=np.sin(np.arange(len(frame)))).to_csv(path, index=False)
        if time is None:
            found = survey(path, TableFormat(**keys))
            assert found.numeric == ["y"]
            time = found.time
        return read_table(path, ["y"], time, TableFormat(**keys), Needs(periods=[period] if period else []))

    return read


def mmwr(sunday):
    """A week belongs to the year that has four of its days, and so its Wednesday."""
    wednesday = sunday + timedelta(3)
    return wednesday.year, (wednesday.timetuple().tm_yday - 1) // 7 + 1


@pytest.mark.parametrize("spelling", ["{}{:02}", "{}-W{:02}", "{}-{:02}", "{} EW{}", None])
def test_weeks_of_both_calendars_are_consecutive(read, spelling):
    rng = np.random.default_rng(0)
    for calendar in ("iso", "mmwr") * 6:
        first = date(1990, 1, 1) + timedelta(7 * int(rng.integers(1800)) - (calendar == "mmwr"))
        days = [first + timedelta(7 * row) for row in range(int(rng.integers(60, 400)))]
        years, weeks = zip(*(mmwr(day) if calendar == "mmwr" else day.isocalendar()[:2] for day in days), strict=True)
        columns = {"when": list(map(spelling.format, years, weeks))} if spelling else {"Year": years, "Week": weeks}
        found = np.array(read(columns).timeline.labels, "datetime64[D]") - np.array(days, "datetime64[D]")
        assert np.ptp(found.astype(int)) == 0 and abs(found.astype(int)[0]) <= 6  # some years fit both calendars
        assert read(columns, weeks=calendar).timeline.labels == list(map(str, days))


@pytest.mark.parametrize(
    ("columns", "labels"),
    [
        ({"epiweek": [202301, 202302, 202303]}, "2023-01-01|2023-01-08|2023-01-15"),
        ({"t": [202320, 202321, 202322]}, "2023-05-15|2023-05-22|2023-05-29"),
        ({"YYYYMM": [202312, 202401, 202402]}, "2023-12|2024-01|2024-02"),
        ({"t": [2020365, 2020366, 2021001]}, "2020-12-30|2020-12-31|2021-01-01"),
        ({"t": [2020123123, 2021010100]}, "2020-12-31T23:00:00|2021-01-01T00:00:00"),
        ({"time": [1701010100, 1701013700, 1701017300]}, "1701010100|1701013700|1701017300"),
        ({"year": ["2000-01", "2001-02", "2002-03"]}, "2000|2001|2002"),
        ({"t": [1990.25, 1990.5, 1991.25, 1992.52]}, "1990.25|1990.5|1991.25|1992.52"),
        ({"date": [20200131] * 2, "TIME": [94500, 100000]}, "2020-01-31T09:45:00|2020-01-31T10:00:00"),
        ({"updated": "2024-05-01", "period": ["2020-01", "2020-02"]}, "2020-01|2020-02"),
        ({"t": [198, 199, 200, 201, 202]}, "198|199|200|201|202"),
        ({"yr": [1999, 2000], "mon": [12, 1]}, "1999-12|2000-01"),
        ({"Month": ["Dec", "January"], "Year": [1999, 2000]}, "1999-12|2000-01"),
        ({"year": [1999, 2000], "period": ["M12", "M01"]}, "1999-12|2000-01"),
        ({"year": [1999.0, 2000.0], "quarter": [4.0, 1.0]}, "1999Q4|2000Q1"),
        ({"year": [1999, 2000], "period": ["Q4", "Q1"]}, "1999Q4|2000Q1"),
        ({"YEAR": [2020, 2021], "DOY": [366, 1]}, "2020-12-31|2021-01-01"),
        ({"day": [28, 29, 1], "month": [2, 2, 3], "year": 2020}, "2020-02-28|2020-02-29|2020-03-01"),
        ({"date": ["2020-01-31"] * 2, "hour": [23, 24]}, "2020-01-31T23:00:00|2020-02-01T00:00:00"),
        ({"Date": ["31/01/2020"] * 2, "Time": ["9:30 PM", "10:00 PM"]}, "2020-01-31T21:30:00|2020-01-31T22:00:00"),
        ({"date": [20200131] * 2, "time": [945, 1000]}, "2020-01-31T09:45:00|2020-01-31T10:00:00"),
        ({"#YY": 2020, "MM": 1, "DD": 2, "hh": 3, "mm": [10, 20]}, "2020-01-02T03:10:00|2020-01-02T03:20:00"),
    ],
)
def test_the_time_is_found_and_read(read, columns, labels):
    assert read(columns).timeline.labels == labels.split("|")


@pytest.mark.parametrize(
    ("columns", "time", "message"),
    [
        ({"t": [201452, 201453, 201501, 201553]}, "t", "fits no calendar"),
        ({"t": [201752, 201753, 201801]}, "t", "line 3.*fits no calendar"),
        ({"t": [*range(201701, 201714), *range(201801, 201814)]}, "t", "is no month"),
        ({"t": [20230226, 20230227, 20230228, 20230229, 20230301, 20230302]}, "t", "line 5.*not a date"),
        ({"t": [*range(1445, 1453), *range(1501, 1509)]}, "t", "looks like coded dates"),
        ({"t": [*range(230125, 230132), *range(230201, 230208)]}, "t", "looks like coded dates"),
        ({"t": ["30012023", "31012023", "01022023", "02022023"]}, "t", "year last.*data.date_format"),
        ({"year": 2020, "month": [12, 13]}, ["year", "month"], "line 3, column 'month'.*is no month"),
        ({"year": 2021, "month": 2, "day": [28, 29]}, ["year", "month", "day"], "line 3.*not a date"),
        ({"year": 2021, "n": [1, 2]}, ["year", "n"], "not clear.*data.frequency"),
        ({"year": 2021, "hour": [1, 2]}, ["year", "hour"], "make no time"),
        ({"date": ["2020-01-01"] * 2, "period": [47, 48]}, ["date", "period"], "is no hour"),
        (
            {"date": np.repeat(["2020-01-01", "2020-01-02"], 3), "hour": [0, 1, 2] * 2},
            "date",
            "each 'hour'. List that in",
        ),
    ],
)
def test_a_time_that_fits_no_calendar_is_refused(read, columns, time, message):
    with pytest.raises(InputError, match=message):
        read(columns, time)


def test_a_key_takes_codes_as_plain_numbers(read):
    assert len(read({"t": [*range(1445, 1453), *range(1501, 1509)]}, "t", frequency="1").places) == 64


def test_a_holiday_is_a_missing_row_under_a_weekly_season_alone(read):
    days = pd.bdate_range("2024-01-01", periods=30)
    columns = {"date": days.delete([7, 18, 19])}
    assert len(read(columns).places) == len(read(columns, period=21).places) == 27
    table = read(columns, period=5)
    assert list(table.timeline.index()) == list(days)
    assert_array_equal(np.flatnonzero(np.isnan(table.columns["y"])), [7, 18, 19])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe"])
@pytest.mark.parametrize("as_text", [False, True])
def test_a_daily_season_follows_the_local_clock(zone, as_text):
    times = pd.date_range("2023-03-01", "2023-11-20", freq="30min", tz=zone)
    frame = pd.DataFrame({"time": times.astype(str) if as_text else times, "y": 2.0 * times.hour + times.minute / 30})
    table = table_from_frame(frame, ["y"], "time", needs=Needs(periods=[48]))
    y, index = table.columns["y"], table.timeline.index()
    seen = np.isfinite(y)
    assert_array_equal(y[seen], np.flatnonzero(seen) % 48)
    assert (~seen).sum() == len(times) - seen.sum() == (1 if "Howe" in zone else 2)
    assert index.is_unique and index.is_monotonic_increasing and index[seen].isin(times).all()
    assert "left out" in table.notes[0]
    assert_array_equal(table_from_frame(frame, ["y"], "time").columns["y"], frame["y"])


def test_the_peak_stays_at_eight_through_the_fit_and_the_forecast():
    times = pd.date_range("2024-10-18", "2024-10-25 23:00", freq="h", tz="Europe/Paris")
    y = pd.Series(10.0 * (times.hour == 8) + np.random.default_rng(0).normal(0, 0.3, len(times)), times)
    parameters = {"sd_level": 0.01, "sd_seasonal": 0, "sd_obs": 0.3}
    fit = quick(ismcmc.Model(y, latent="structural", family="gaussian", period=24, parameters=parameters), 1200)
    coming = pd.date_range(times[-1], periods=73, freq="h")[1:]
    for future in (None, {"time": coming.astype(str)}):
        means = fit.predict(72, future).loc["y_mean"]["mean"]
        assert list(means.index) == list(coming)
        assert_array_equal(means > 5, coming.hour == 8)


def test_a_store_from_before_holidays_were_rows_is_extended_as_it_began(tmp_path, monkeypatch, caplog):
    days = pd.bdate_range("2024-01-01", periods=30).delete(7)
    parameters = {"sd_level": "halfnormal(1)", "sd_seasonal": 0, "sd_obs": 1}

    def run(iterations):
        y = pd.Series(np.sin(np.arange(29)), days)
        model = ismcmc.Model(y, latent="structural", family="gaussian", period=5, parameters=parameters)
        first = {"chains": 1, "iterations": iterations, "burnin": 300}
        return ismcmc.run(model, tmp_path / "store", phase1=first, progress=False)

    with monkeypatch.context() as patch:
        patch.setattr("ismcmc.problems.problem.needs_of", lambda *_: Needs())
        run(600)
    attributes = tmp_path / "store" / "data" / "zarr.json"
    attributes.write_text(attributes.read_text().replace('"holidays": false,', ""))
    fit = run(900)
    assert fit.diagnostics["iterations"] == 900 and "level[29]" in fit.estimates and "as it began" in caplog.text
