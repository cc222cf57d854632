"""The rules on time: spellings, order, gaps, and the times that follow."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ismcmc.base.errors import InputError
from ismcmc.tables import Needs, TableFormat, Timeline, numbered_timeline, read_table, table_from_frame


@pytest.fixture
def read(tmp_path):
    def read(times, continuous=False, period=None, **keys):
        times = times.split("|") if isinstance(times, str) else times
        path = tmp_path / "data.csv"
        path.write_text("date;y\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times, 1)))
        return read_table(path, ["y"], "date", TableFormat(**keys), Needs(continuous, [period] if period else []))

    return read


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m", "%Y/%m", "%YM%m", "%m/%Y", "%m.%Y", "%b %Y", "%B %Y", "%b-%y", "%Y %b", "%Y%m", "%Y.%m"),
        *("%Y-%m-%d", "%Y-%m-15", "%Y-%m-%d 00:00:00", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d"),
    ],
)
def test_spellings_of_months(read, spelling):
    months = pd.date_range("1967-01-01", periods=40, freq="MS")
    assert read(months.strftime(spelling)).timeline == read(months.strftime("%Y-%m")).timeline


@pytest.mark.parametrize(
    "spelling",
    ["%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%d-%b-%y", "%A, %B %d, %Y", "%Y%m%d", "%m/%d/%Y 4:00 PM"],
)
def test_spellings_of_days(read, spelling):
    days = pd.date_range("1999-12-05", periods=45)
    assert read(days.strftime(spelling)).timeline.labels == list(days.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("times", "keys", "labels", "following"),
    [
        ("1969-11|1970-01|1970-02", {}, "1969-11|1969-12|1970-01|1970-02", "1970-03"),
        ("2024-01-31|2024-02-29|2024-03-28", {}, "2024-01|2024-02|2024-03", "2024-04"),
        ("1960Q3|Q4 1960|1961-q2", {}, "1960Q3|1960Q4|1961Q1|1961Q2", "1961Q3"),
        ("1960-09-30|1960-12-31", {}, "1960Q3|1960Q4", "1961Q1"),
        ("1960.3|1960.4|1961.1", {}, "1960Q3|1960Q4|1961Q1", "1961Q2"),
        ("1990-01-01|1991-01-01", {}, "1990|1991", "1992"),
        ("1990|1991.0|1993", {}, "1990|1991|1992|1993", "1994"),
        ("0.1|0.2|0.4", {}, "0.1|0.2|0.3|0.4", "0.5"),
        ("1969|1969.083|1969.167|1969.333", {}, "1969|1969.083|1969.167|1969.25|1969.333", "1969.416"),
        ("2020-W53|2021-W01", {}, "2020-12-28|2021-01-04", "2021-01-11"),
        ("202053|202101", {}, "2020-12-28|2021-01-04", "2021-01-11"),
        ("45292|45293", {}, "2024-01-01|2024-01-02", "2024-01-03"),
        ("45292|45293", {"frequency": "1"}, "45292|45293", "45294"),
        ("2024-01-05|2024-01-06|2024-01-08", {}, "2024-01-05|2024-01-06|2024-01-07|2024-01-08", "2024-01-09"),
        ("2024-01-05|2024-01-08", {"frequency": "day"}, "2024-01-05|2024-01-06|2024-01-07|2024-01-08", None),
        ("1969-01|1969-02|1969-04", {"frequency": "rows"}, "1969-01|1969-02|1969-04", "1969-05"),
        ("2024-01-09|2024-03-20", {"frequency": "month"}, "2024-01|2024-02|2024-03", "2024-04"),
        ("2024-01-01", {"frequency": "month"}, "2024-01", "2024-02"),
        ("1|4", {"frequency": "1"}, "1|2|3|4", "5"),
        ("01/02/2024|02/02/2024", {"date_format": "%d/%m/%Y"}, "2024-02-01|2024-02-02", "2024-02-03"),
        ("01/12/68|01/01/69", {"date_format": "%d/%m/%y"}, "1968-12|1969-01", "1969-02"),
        (
            "2024-03-31T01:00+01:00|2024-03-31T03:00+02:00",
            {},
            "2024-03-31T00:00:00Z|2024-03-31T01:00:00Z",
            "2024-03-31T02:00:00Z",
        ),
        ("2024-03-31T00:00+01:00|2024-04-01T00:00+02:00", {}, "2024-03-31|2024-04-01", "2024-04-02"),
    ],
)
def test_labels_and_the_next_time(read, times, keys, labels, following):
    timeline = read(times, **keys).timeline
    assert timeline.labels == labels.split("|")
    stored = Timeline(**json.loads(json.dumps(asdict(timeline))))
    assert stored == timeline
    assert following is None or stored.future(1).labels == [following]
    assert len(stored.index()) == len(stored.positions)


def test_sorting_and_filling_are_said_aloud(read):
    table = read("1970-04|1970-02|1970-01")
    assert_array_equal(table.columns["y"], [3, 2, np.nan, 1])
    assert table.timeline.positions == [1, 2, 3, 4]
    assert table.places[1:3] == ["data.csv, line 3", "data.csv, the absent period 1970-03"]
    assert "newest first" in table.notes[0]
    assert "1970-03" in table.notes[1]


def test_trading_days_are_not_filled(read):
    days = pd.bdate_range("2024-01-01", "2024-01-26").delete(10)
    table = read(days.strftime("%Y-%m-%d"))
    assert table.timeline.positions == list(range(1, 20))
    assert table.timeline.future(2).labels == ["2024-01-29", "2024-01-30"]
    assert "trading days" in table.notes[0]


def test_a_week_from_sunday_to_thursday(read):
    days = pd.bdate_range("2024-01-07", "2024-02-08", freq="C", weekmask="Sun Mon Tue Wed Thu")
    assert read(days.strftime("%Y-%m-%d")).timeline.future(1).labels == ["2024-02-11"]


def test_irregular_dates(read):
    times = "2024-01-01|2024-01-04|2024-01-09|2024-01-20"
    assert "equally spaced" in read(times).notes[0]
    table = read(times, continuous=True)
    assert table.timeline.positions == [1, 4, 9, 20]
    assert "in days" in table.notes[0]
    future = table.timeline.future(1)
    assert (future.labels, future.positions) == (["2024-01-25"], [25])


def test_continuous_numbers_keep_their_own_times(read):
    table = read("0.5|1|2", continuous=True)
    assert (table.timeline.positions, table.notes) == ([0.5, 1, 2], [])
    assert read("0.5|1.2|3", continuous=True).timeline.future(1).positions == [4.25]


@pytest.mark.parametrize(
    ("times", "keys", "message"),
    [
        ("01/02/2024|02/02/2024", {}, r'line 2.*data.date_format = "%d/%m/%Y" for 01 February 2024'),
        ([f"01/{month:02}/2024" for month in range(1, 13)], {}, "ambiguous"),
        ("13/02/2024|02/14/2024", {}, "line 3.*another order"),
        ("2024-02-28|2024-02-30", {}, "line 3.*not a date in the calendar"),
        ("1969-01|1969-02|1969-01", {}, "line 4.*duplicate: line 2"),
        ("2024-01-01|2024-01-02", {"frequency": "month"}, "line 3.*same period"),
        ("1969-01||1969-03", {}, "line 3.*time is missing"),
        ("1969-01|1969-02|", {}, "line 4.*time is missing"),
        ("1969-01|Subtotal|1969-02", {}, "line 3.*not a time"),
        ("1969-01|1969-02-15", {}, "another kind"),
        ("Jan-30|Jan-31|Feb-01", {}, "a day with no year"),
        ("1990|1991|1992|2993", {}, r'line 5.*data.frequency = "1"'),
        ("2024-01-01T10:00Z|2024-01-01T11:00", {}, "line 3.*no time zone"),
        ("1|2|3.5", {"frequency": "1"}, "line 4.*between two steps"),
        ("1|2", {"frequency": "month"}, "is a number"),
        ("1969-01|1969-02", {"frequency": "1"}, "is a date"),
        ("1969-01", {"date_format": "%d/%m/%Y"}, "does not fit data.date_format"),
    ],
)
def test_refusal_names_the_cause(read, times, keys, message):
    with pytest.raises(InputError, match=message):
        read(times, **keys)


@pytest.mark.parametrize(
    "index",
    [
        *(pd.period_range("1960-01", periods=9, freq=period) for period in "YQM"),
        *(pd.date_range("2024-01-01", periods=9, freq=period) for period in ("D", "B", "W", "15min", "20ms")),
        pd.date_range("2024-01-01", periods=9, freq="h", tz="UTC"),
        pd.Index(range(5, 50, 5), name="t"),
    ],
)
def test_pandas_index_comes_back_and_goes_on(index):
    timeline = table_from_frame(pd.DataFrame({"y": 1.0}, index=index[:6]), ["y"], None).timeline
    assert [*timeline.index(), *timeline.future(3).index()] == list(index)


def test_numbered_timeline():
    future = numbered_timeline(3).future(2)
    assert (future.labels, future.positions) == (["4", "5"], [4, 5])
