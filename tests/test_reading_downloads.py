"""Tables as public sources lay them out, and files at the limits."""

import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ismcmc.base.errors import InputError
from ismcmc.problems.config import load_config, parse_settings
from ismcmc.tables import Needs, Survey, TableFormat, read_table, survey

BODY = "2020-01,5.5\n2020-02,6.5\n2020-03,4.5\n"
SPACED = " 2020   1     5.5\n 2020   2     6.5\n 2020   3     4.5\n"
MIXED = "".join(f"{time},1\n" for time in ("2019", "2020", "2020 Q1", "2020 Q2")) + BODY


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "data.txt").write_text(text)
        return tmp_path / "data.txt"

    return save


def as_surveyed(path, **keys):
    found = survey(path, TableFormat(**keys))
    return found, read_table(path, found.numeric[:1], found.time, TableFormat(**keys))


@pytest.mark.parametrize(
    ("text", "keys", "name"),
    [
        (f'# an "open quote, and a rate\n#\nmonth,rate\n{BODY}# the end\n', {}, "rate"),
        ("month,rate\n" + BODY.replace("\n2020-03", "\n# revised, 2020\n2020-03"), {}, "rate"),
        (f"# about\n# month,rate\n{BODY}", {}, "rate"),
        (f"% about these data\n% year month rate\n{SPACED}", {}, "rate"),
        (f"#year month rate\n#yr mo pc\n{SPACED}", {}, "rate"),
        (f"The rate is given for each month of a year\n year month  rate\n              pc\n{SPACED}", {}, "rate"),
        (f"Price,Close\nTicker,Close ABC\nDate,\n{BODY}", {}, "Close ABC"),
        (f"Title,Rate\nCode,AB\nUnit,%\nScale,one\nFactor,1\nReleased,2020-04-01\n{BODY}", {}, "Rate"),
        (f"date\trate\n10d\t14n\n{BODY.replace(',', chr(9))}", {}, "rate"),
        (f",Rate\nUnit,000\nType,Trend\nKind,Stock\n{BODY}", {}, "Rate"),
        (f"About,A rate\nUnit:,Percent\nMultiplier:,1\nTime Period,RT\n{BODY}", {}, "RT"),
        ("unit,month,rate\n" + BODY.replace("2020", "% change,2020"), {}, "rate"),
        ("tag,month,rate\n" + BODY.replace("2020", "#a,2020"), {}, "rate"),
        (",rate\n" + BODY.replace("-", ""), {}, "rate"),
        (BODY, {"columns": ["month", "rate"]}, "rate"),
        (f"   the   mean rate\n{SPACED}", {"columns": ["year", "month", "rate"]}, "rate"),
        (f"period,rate\n{MIXED}", {"frequency": "month"}, "rate"),
        ("area,month,rate\nb,2020-01,1\n" + BODY.replace("2020", "a,2020"), {"where": "area=A"}, "rate"),
    ],
)
def test_a_layout_gives_the_clean_series(save, text, keys, name):
    table = as_surveyed(save(text), **keys)[1]
    assert table.timeline.labels == ["2020-01", "2020-02", "2020-03"]
    assert_array_equal(table.columns[name], [5.5, 6.5, 4.5])


def test_a_header_on_several_rows_gives_each_column_one_name(tmp_path):
    columns = pd.MultiIndex.from_product([["Close", "Volume"], ["A", "B"]], names=["Price", "Ticker"])
    frame = pd.DataFrame(
        np.random.default_rng(0).random((5, 4)), pd.bdate_range("2024-01-04", periods=5, name="Date"), columns
    )
    for path, write in ((tmp_path / "a.csv", frame.to_csv), (tmp_path / "a.xlsx", frame.to_excel)):
        write(path)
        assert survey(path) == Survey(["Close A", "Close B", "Volume A", "Volume B"], "Date")
        np.testing.assert_allclose(read_table(path, ["Close B"], "Date").columns["Close B"], frame["Close", "B"])
        with pytest.raises(InputError, match=r"Did you mean 'Close [AB]'"):
            read_table(path, ["Close"], "Date")
    frame.xs("A", axis=1, level=1, drop_level=False).to_csv(tmp_path / "a.csv")
    assert survey(tmp_path / "a.csv") == Survey(["Close", "Volume"], "Date")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BODY, "no header.*2 columns in data.columns"),
        (f"# in words alone\n{BODY}", "no header"),
        (f"#     mean rate\n{SPACED}", "no header that lines up"),
        (f"decimal year month rate\n{SPACED}", "cannot be lined up.*data.columns"),
        ("        the month     rate\n" + " 2020           1      5.5\n" * 3, "cannot be lined up.*data.columns"),
        (f"period,rate\n{MIXED}", 'mixes 2 years, 2 quarters and 3 months.*data.frequency = "month"'),
        (f"month,rate\n{BODY}\nBy year\nmonth,rate\n2020,5\n", "line 7 has the header again"),
        ("country,2016,2017,2018,2019,2020\nX,1,2,3,4,6\n", "run across the columns"),
        ('{"rate": [1, 2]}', "is JSON"),
    ],
)
def test_a_layout_that_is_in_doubt_is_refused(save, text, message):
    with pytest.raises(InputError, match=message):
        as_surveyed(save(text))


DAYS = np.array(pd.date_range("2020-01-01", periods=12).astype(str))


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ({"date": np.repeat(DAYS[:6], 2), "kind": ["a", "b"] * 6}, "date"),
        ({"date": np.tile(DAYS[:6], 2), "kind": np.repeat([7, 9], 6)}, None),
        ({"year": np.repeat([2019, 2020], 6), "month": [1, 1, 2, 2, 3, 3] * 2, "kind": ["a", "b"] * 6}, None),
        ({"date": DAYS, "patient": [1, 2, 2] * 4}, "date"),
        ({"week": [1, 2, 3, 4] * 3, "state": np.repeat(["a", "b", "c"], 4)}, None),
        ({"date": DAYS, "variable": ["rain", "wind"] * 6}, "date"),
        ({"region": np.repeat(["a", "b"], 6)}, None),
    ],
)
def test_a_long_table_is_never_joined(save, columns, time):
    name, labels = list(columns.items())[-1]
    path = save(pd.DataFrame(columns).assign(y=np.arange(12) ** 2).to_csv(index=False))
    with pytest.raises(InputError, match=rf"long table.*data.where = ..{name}={labels[0]}"):
        read_table(path, ["y"], time)
    kept = read_table(path, ["y"], None, TableFormat(where=f"{name}={labels[0]}")).columns["y"]
    assert_array_equal(kept, np.flatnonzero(np.array(labels) == labels[0]) ** 2)
    assert len(read_table(path, ["y"], None, TableFormat(frequency="rows")).places) == 12
    assert len(read_table(path, ["y"], None, needs=Needs(one_series=False)).places) == 12


def test_times_counters_and_identifiers_are_not_modelled(save):
    rows = np.arange(24)
    columns = {"No": rows + 1, "station_id": 7, "lat": 51.5, "when": 2001 + rows / 12, "fy": 2001 + rows // 12}
    columns |= {"weekday": rows % 7, "HR": 60 + rows % 5}
    assert survey(save(pd.DataFrame(columns).assign(y=np.sin(rows)).to_csv(index=False))).numeric == [
        "HR",
        "y",
        "lat",
        "weekday",
    ]


@pytest.mark.parametrize(
    ("text", "keys", "values"),
    [
        ("dose,y\ncontrol,NA\nplacebo,5\n1,7\n2,8\n3,6\n", {}, [np.nan, 5, 7, 8, 6]),
        ("Jan,NA\nFeb,1\nMar,2\n", {"columns": ["m", "y"]}, [np.nan, 1, 2]),
        ("sale in store,y\n" + "0,1\n1,2\n" * 4, {}, [1, 2] * 4),
    ],
)
def test_rows_of_data_are_not_taken_for_a_header_or_another_series(save, text, keys, values):
    assert_array_equal(read_table(save(text), ["y"], None, TableFormat(**keys)).columns["y"], values)


def test_too_many_rows_are_refused_before_they_take_memory(save):
    path = save("y\n" + "1\n" * 3_000_000)
    tracemalloc.start()
    with pytest.raises(InputError, match="3,000,001 rows"):
        survey(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * path.stat().st_size


def workbook(path, rows, change):
    book = openpyxl.Workbook()
    for row in [["x", "y"], *([i % 7, i % 5] for i in range(rows))]:
        book.active.append(row)
    change(book.active)
    book.save(path)
    return path


def test_formatted_cells_in_the_last_column_are_no_part_of_the_table(tmp_path):
    def change(sheet):
        for row in range(1, 301):
            sheet.cell(row, 16_384).number_format = "0.0"

    path = workbook(tmp_path / "a.xlsx", 300, change)
    tracemalloc.start()
    table = read_table(path, ["y"], None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(table.columns["y"], np.arange(300) % 5)
    assert peak < 300 * 16_384 * 2


def test_a_stray_number_far_below_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 50000: '3' stands alone"):
        read_table(workbook(tmp_path / "a.xlsx", 20, lambda sheet: sheet.cell(50_000, 2, 3)), ["y"], None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("seed = " + "[" * 2000 + "]" * 2000, "nested"),
        ("seed" + ".a" * 2000 + " = 1", "nested"),
        ("seed = " + "9" * 400, "out of range"),
        ("seed = " + "9" * 5000, "thousands of digits"),
    ],
)
def test_absurd_toml_gets_a_short_message(save, line, message):
    with pytest.raises(InputError, match=message) as caught:
        load_config(save(f"{line}\n[data]\n[model]\n[parameters]\n"), {})
    assert len(str(caught.value)) < 300
    if line.startswith("seed = ["):
        with pytest.raises(InputError, match=message):
            parse_settings([line])
