"""Each form of file gives the clean file's result, and each bad file a message."""

import random
import subprocess
import sys
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ismcmc.base.errors import InputError
from ismcmc.tables import Survey, TableFormat, decode_text, read_table, survey, table_from_frame

CLEAN = "date,sales,café\n2024-01-30,1200,-0.5\n2024-01-31,,1.25\n2024-02-01,7,1234.5\n"
LABELS = ["2024-01-30", "2024-01-31", "2024-02-01"]
SALES = [1200, np.nan, 7]
CAFE = [-0.5, 1.25, 1234.5]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SHEET = [
    ["date", "sales", "café"],
    [date(2024, 1, 30), 1200, -0.5],
    [date(2024, 1, 31), None, 1.25],
    [date(2024, 2, 1), 7, 1234.5],
]
FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ; ")},
    **{f"missing {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "n/a", "NaN", "#N/A", ".")},
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1200", "1.200").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1234.5", '"1,234.5"'),
    "thousands spaces": EUROPEAN.replace("1200", "1\xa0200").replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1200", "1'200"),
    "minus sign": CLEAN.replace("-0.5", "−0.5"),
    "negative in brackets": CLEAN.replace("-0.5", "(0.5)"),
    "currency": CLEAN.replace("1200", "$1200").replace("-0.5", "-$0.5"),
    "exponent": CLEAN.replace("1200", "1.2E+03"),
    "title": "Sales\nExported,2024\n,,\n" + CLEAN,
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "units": CLEAN.replace("café\n", "café\n,pieces,kg\n"),
    "blank rows": CLEAN.replace("\n", "\n\n  \n,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "header case and spaces": CLEAN.replace("date,sales,café", " Date ,SALES ,Cafe\u0301"),
    "total and footnote": CLEAN + "Total,1207,1235.25\n\nSource: our shop, 2024\n",
    "remark over two lines": CLEAN.replace("café", "café,remark").replace("-0.5", '-0.5,"a\nb"'),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def save_workbook(tmp_path):
    def save_workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return save_workbook


def assert_clean(table):
    assert table.timeline.labels == LABELS
    assert_array_equal(table.columns["sales"], SALES)
    assert_array_equal(table.columns["café"], CAFE)


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_result(save, form):
    path = save(FORMS[form])
    assert_clean(read_table(path, ["sales", "café"], "date"))
    found = survey(path)
    assert_array_equal(read_table(path, found.numeric, found.time).columns[found.numeric[1]], CAFE)
    assert found.time.lower() == "date"


@pytest.mark.parametrize("form", ["title", "units", "blank rows", "total and footnote", "code fence"])
def test_form_gives_the_clean_result_without_a_time_column(save, form):
    assert_array_equal(read_table(save(FORMS[form]), ["sales"], None).columns["sales"], SALES)


def test_places_count_the_lines_of_the_file(save):
    table = read_table(save("Title\n\n" + FORMS["remark over two lines"]), ["sales"], "date")
    assert table.places == ["data.csv, line 4", "data.csv, line 6", "data.csv, line 7"]
    assert table.notes == []


@pytest.mark.parametrize(
    ("text", "keys", "values", "note"),
    [
        ("t,y\n1,1.234\n2,5.678\n", {}, [1.234, 5.678], None),
        ("y\n1.234\n5.678\n", {}, [1.234, 5.678], None),
        ("y\n1,5\n7\n2,25\n", {}, [1.5, 7, 2.25], None),
        ("t;y\n1;1,234\n2;0,500\n", {}, [1.234, 0.5], None),
        ("t;y\n1;62 118,411\n", {}, [62118.411], None),
        ("d,y\n,-\n1969-01,5\n", {}, [5], "a row of units"),
        ("1\n2\n3\ny\n4\n", {}, [4], "values above it"),
        ("t;y\n1;1.234\n2;1.234.567\n", {}, [1234, 1234567], None),
        ("x;y\n0,5;1.234\n", {}, [1234], "as column 'x' has"),
        ("t;y\n1;1,234\n", {"decimal": ","}, [1.234], None),
        ("t;y\n1;1,234\n", {"thousands": ","}, [1234], None),
        ("t,y\n1,TRUE\n2,false\n", {}, [1, 0], None),
        ("y\n-999.0\nsick\n2\n", {"missing": ["-999", "Sick"]}, [np.nan, np.nan, 2], None),
        ("y\n1\n\n3\n\n\n", {}, [1, np.nan, 3], "read as missing"),
        ('y\n""\n1\n""\n', {}, [np.nan, 1, np.nan], "read as missing"),
        ("y,x\n1,2\n,\n3,4\n", {}, [1, np.nan, 3], "read as missing"),
        ("y,x\n1,2\n\n3,4\n", {}, [1, 3], "skipped"),
        ("y\n1\n-\n", {}, [1, np.nan], "If it means zero"),
        ("who,y\na,1\nb,2\nTotal,3\n", {}, [1, 2], "line 4: skipped a summary row"),
        ("who,y\nTotal,1\nTotal,2\n", {}, [1, 2], None),
        ("who,y\na b,1\nc d e,\n", {}, [1, np.nan], None),
        ("y\n10\n20\n30\n60\n", {}, [10, 20, 30, 60], "the sum of the rows above"),
        ("y\n1\n\ny\n2\n", {"header_row": 4}, [2], None),
        ("t:y\n1:2\n", {"delimiter": ":"}, [2], None),
        ("d,y\n2024-01-02,1\n2024-01-01,2\n", {}, [1, 2], "not in time order"),
        ('y,r\n1,"a\n2,b\n3,c"\n', {}, [1], "runs over several lines"),
    ],
)
def test_values_and_what_is_said_of_them(save, text, keys, values, note):
    table = read_table(save(text), ["y"], None, TableFormat(**keys))
    assert_array_equal(table.columns["y"], values)
    assert note in " ".join(table.notes) if note else not table.notes


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('t,y\n1,"1,234"\n', r"line 2, column 'y': '1,234' could be 1234 or 1.234.*data.thousands"),
        ("t;y\n1;1.234\n", "data.decimal"),
        ("t\ty\n1\t1.234\n", "data.decimal"),
        ("y\n987\n1.250\n", "data.decimal"),
        ("t;y\n1;1.5\n2;2,5\n", "line 3.*another decimal mark"),
        ("t,y\n1,1\n2,1,234\n", "line 3 has 3 cells"),
        ("t,y,\n1,1,\n2,1,234\n", "line 3 has 3 cells"),
        ("t,y,x\n1,1,1\n2,5\n", "line 3 has 2 cells"),
        ("y\n1,5\n2,7\n3,1\n", "row number"),
        ('t,y\n1,"2\n3,4\n', "line 2.*quotation mark"),
        *((f"t,y\n1,1\n2,{cell}\n", "line 3, column 'y'.*infinite") for cell in ("-inf", "1e999")),
        *(
            (f"t,y\n1,1\n2,{cell}\n", "line 3, column 'y'.*data.missing")
            for cell in ("about 5", "1_000", "12²", "<5", "#DIV/0!", "1 2", "1.2.3")
        ),
        ("y\n1\nabout 5\n", "line 3.*not a number"),
        ("t,y\n1,5%\n", "percentage"),
        ("who,y\na,1\nSubtotal,1\nb,2\n", "line 3.*summary"),
        ("t,yy\n1,2\n", "no column 'y'. Did you mean 'yy'"),
        ("y,y\n1,2\n", "columns 1 and 2"),
        ("t,y\n1,\n", "no values"),
        ("t,y\n", "no rows"),
        ("1,2\n3,4\n", "no header"),
        (" \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"\xff\xfey\0\n", "not utf-16"),
        (b"PK\x03\x04cut short", "xlsx"),
        (b"PAR1\0\0PAR1", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "old xls"),
    ],
)
def test_refusal_names_the_cause(save, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_table(save(content), ["y"], None)


def test_missing_file_and_folder(save, tmp_path):
    save(CLEAN)
    with pytest.raises(InputError, match=r"does not exist. Did you mean 'data.csv'"):
        read_table(tmp_path / "dta.csv", ["y"], None)
    with pytest.raises(InputError, match="is a folder"):
        survey(tmp_path)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("encoding", "utf-9"),
        ("delimiter", ";;"),
        ("decimal", ";"),
        ("thousands", "x"),
        ("date_format", "dd/mm/yyyy"),
        ("sheet", 1),
        ("frequency", "monthy"),
        ("frequency", "-1"),
        ("header_row", 0),
        ("missing", "NA"),
    ],
)
def test_bad_format_key(key, value):
    with pytest.raises(InputError, match=f"data.{key}"):
        TableFormat(**{key: value})


def test_stated_encoding():
    assert decode_text("цена".encode("cp1251"), "a.csv", "cp1251") == "цена"
    with pytest.raises(InputError, match=r"line 2.*data.encoding"):
        decode_text(b"a\n\xff", "a.csv", "utf-8")


def test_workbook_with_notes_title_margin_and_total(save_workbook):
    rows = [["Our sales"], [], *([None, *row] for row in SHEET), [None, "Total", 1207, 1235.25]]
    path = save_workbook(Notes=[["Read me"], ["Figures are final"]], Data=rows)
    assert_clean(read_table(path, ["sales", "café"], "date"))
    assert survey(path) == Survey(["sales", "café"], "date")


def test_two_fitting_sheets_need_the_key(save_workbook):
    path = save_workbook(North=SHEET[:2], South=SHEET)
    with pytest.raises(InputError, match=r"'North', 'South'.*data.sheet"):
        read_table(path, ["sales"], "date")
    assert_clean(read_table(path, ["sales", "café"], "date", TableFormat(sheet="south")))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([date(2024, 2, 2), "=B2+1", 1], "formula"),
        ([date(2024, 2, 2), datetime(2024, 5, 1), 1], "is a date"),
        (["13/02/2024", 1, 1], "swapped day and month"),
    ],
)
def test_workbook_cells_that_would_mislead(save_workbook, row, message):
    with pytest.raises(InputError, match=f"row 5.*{message}"):
        read_table(save_workbook(Data=[*SHEET, row]), ["sales"], "date")


def test_frames_and_parquet(tmp_path):
    frame = pd.DataFrame({"date": pd.to_datetime(LABELS), "sales": pd.array(SALES, "Int64"), "café": CAFE})
    names = ["sales", "café"]
    assert_clean(table_from_frame(frame, names, "date"))
    assert_clean(table_from_frame(frame.astype(object), names, "date"))
    assert_clean(table_from_frame(frame.set_index("date").rename_axis(None), names, None))
    assert_clean(table_from_frame(frame.set_index("date").tz_localize("Asia/Tokyo"), names, None))
    assert_clean(table_from_frame(frame.set_index("date").to_period("D"), names, None))
    for stored in (frame, frame.set_index("date")):
        stored.to_parquet(tmp_path / "data.parquet")
        assert_clean(read_table(tmp_path / "data.parquet", names, "date"))
        assert survey(tmp_path / "data.parquet") == Survey(names, "date")


def test_a_numeric_index_is_the_time_only_if_named():
    frame = pd.DataFrame({"y": [True, False]}, index=[1990, 1991])
    assert table_from_frame(frame, ["y"], None).timeline.labels == ["1", "2"]
    assert table_from_frame(frame.rename_axis("year"), ["y"], None).timeline.labels == ["1990", "1991"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t,y,place\n1,5,a\n2,oops,b\n3,6,c\n", Survey(["y"], "t", texts=["place"])),
        ("y,Year\n5,1990\n6,1991\n", Survey(["y"], "Year")),
        ("month,y\n12,5\n1,6\n2,7\n", Survey(["y"], None)),
        ("y\n1\n2\n3\n", Survey(["y"], None)),
        ("log return\n0.5\n0.25\n", Survey(["log return"], None)),
        ('"","y"\n"1",5\n"2",6\n', Survey(["y"], None)),
    ],
)
def test_survey(save, text, expected):
    assert survey(save(text)) == expected


def test_csv_needs_no_heavy_import(save):
    script = (
        "import sys; from ismcmc.tables import read_table; read_table(sys.argv[1], ['sales'], 'date');"
        "assert not {'pandas', 'pyarrow', 'openpyxl'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, save(CLEAN)], check=True)


def test_random_tables_are_read_rightly_or_refused(save):
    rng = random.Random(1)
    refused = 0
    for _ in range(300):
        start, step = date(1960, 1, 1) + timedelta(rng.randrange(25_000)), rng.choice([1, 7])
        days = [start + timedelta(step * row) for row in range(rng.randint(3, 40))]
        decimals, scale = rng.randint(0, 4), 10 ** rng.randint(0, 7)
        values = [round(rng.uniform(-scale, scale), decimals) for _ in days]
        marks = str.maketrans(dict(zip(".,", rng.choice([".,", ",.", ", "]), strict=True)))
        number_format = f"{rng.choice(['', ','])}.{decimals}f"
        date_format = rng.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%b %d %Y", "%d/%m/%y"])
        delimiter = rng.choice(";\t")
        lines = [
            f"{day:{date_format}}{delimiter}{format(value, number_format).translate(marks)}"
            for day, value in zip(days, values, strict=True)
        ]
        rng.shuffle(lines)
        text = rng.choice(["\n", "\r\n"]).join([f"t{delimiter}y", *lines])
        try:
            table = read_table(save(text.encode(rng.choice(["utf-8", "utf-16"]))), ["y"], "t")
        except InputError as error:
            assert "settles it" in str(error)
            refused += 1
            continue
        assert table.timeline.labels == [day.isoformat() for day in days]
        assert_array_equal(table.columns["y"], values)
    assert refused < 50


def test_damaged_files_never_crash(save):
    rng = random.Random(2)
    for _ in range(400):
        form = rng.choice(list(FORMS.values()))
        raw = bytearray(form.encode() if isinstance(form, str) else form)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(raw) + 1)
            raw[at : at + rng.randint(0, 3)] = bytes(rng.choices(b'019,;.-/:"\n eQT', k=rng.randint(0, 3)))
        path = save(bytes(raw))
        with suppress(InputError):
            survey(path)
        with suppress(InputError):
            read_table(path, ["sales"], rng.choice(["date", None])).timeline.future(2)
