"""Joins a time that is spread over several columns, such as year and month, into one column of text."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import cell_text
from ismcmc.tables.date_spellings import CERTAIN, is_date, month_named, readings
from ismcmc.tables.grid import Grid
from ismcmc.tables.header_words import part_named
from ismcmc.tables.table_format import TableFormat
from ismcmc.tables.times.coded_dates import NotInCalendar, days_of_years
from ismcmc.tables.times.time_column import Times, read_times

_SPELLINGS = {
    "quarter": re.compile(r"(?:q|qtr|quarter) ?0?(\d)", re.IGNORECASE),
    "month": re.compile(r"m(\d\d?)", re.IGNORECASE),
    "week": re.compile(r"(?:e?w|wk|week) ?(\d\d?)", re.IGNORECASE),
}
_CLOCK = re.compile(r"\d\d?(?::\d\d.*|\.\d\d\.\d\d)")
#: The lowest and highest number that each part can be. An hour may be written as HHMM or HHMMSS.
RANGES = {
    "year": (1000, 2999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (1, 366),
    "hour": (0, 240_000),
    "minute": (0, 59),
}
#: The part of a year that an unnamed column is taken for, by its highest value.
_BY_HIGHEST = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}
#: How each combination of parts is written as one text, for `read_times`.
_TEXTS = {
    ("year", "quarter"): "{}Q{}",
    ("year", "month"): "{}M{:02}",
    ("year", "week"): "{}-W{:02}",
    ("year", "month", "day"): "{}-{:02}-{:02}",
}


def part_spelled(text: str) -> str | None:
    """Return the part of a time that a cell such as Jan, Q1 or 10:30 is, or None."""
    if month_named(text):
        return "month"
    spelled = (part for part, pattern in _SPELLINGS.items() if pattern.fullmatch(text))
    return "hour" if _CLOCK.fullmatch(text) else next(spelled, None)


def _numbers(grid: Grid, index: int, part: str) -> list[int]:
    """Return each row's value of a part of the time as an integer, and refuse one outside the part's range."""
    texts = list(map(cell_text, grid.cells(index)))
    low, high = RANGES[part]
    found = {}
    for text in dict.fromkeys(texts):
        spelled = _SPELLINGS[part].fullmatch(text) if part in _SPELLINGS else None
        digits = spelled[1] if spelled else re.sub(r"\.0*$", "", text)
        found[text] = int(digits) if digits.isdecimal() and len(digits) < 9 else month_named(text) or -1
        if not low <= found[text] <= high or (month_named(text) and part != "month"):
            remedy = "Write it with four digits" if part == "year" and 0 <= found[text] < 100 else "Correct it"
            remedy += ", or delete the row if it is a total or an average."
            raise grid.error(texts.index(text), index, f"is no {part}. {remedy}")
    return [found[text] for text in texts]


def _part_of_column(grid: Grid, index: int, earlier: dict[str, int], table_format: TableFormat) -> str | None:
    """Return which part of the time a column is: by its first cell, else its header, else the `earlier` parts."""
    cell = grid.cells(index)[0]
    text = cell_text(cell)
    if is_date(cell) or (not earlier and re.fullmatch(r"\d{5,}", text)):
        return "date"
    if spelled := part_spelled(text):
        return spelled
    named = part_named(grid.headers[index])
    if named is not None and named not in earlier:
        return named
    if not earlier:
        return "year" if len(text.removesuffix(".0")) == 4 else "date"
    if "date" in earlier or "day" in earlier:
        return next((part for part in ("hour", "minute") if part not in earlier), None)
    if "month" in earlier:
        return "day"
    return table_format.unit or _BY_HIGHEST.get(max(_numbers(grid, index, "day")))


def _parts(grid: Grid, indices: Sequence[int], table_format: TableFormat) -> dict[str, int]:
    """Return the position of each time column, by the part of the time that it holds."""
    parts: dict[str, int] = {}
    for index in indices:
        header = grid.headers[index]
        part = _part_of_column(grid, index, parts, table_format)
        if part not in (*RANGES, "date") or part in parts:
            raise InputError(
                f"{grid.name}: it is not clear which part of the time {header!r} is. Name that in data.frequency, such "
                'as "month", or rename the column.'
            )
        parts[part] = index
    return parts


def _clocks(grid: Grid, parts: dict[str, int]) -> list[str]:
    """Return each row's time of day as HH:MM, perhaps with seconds and an offset. The hour may be 24."""
    index = parts["hour"]
    texts = list(map(cell_text, grid.cells(index)))
    if _CLOCK.fullmatch(texts[0]):
        found = {t: readings(f"2000-01-01 {t if ':' in t else t.replace('.', ':')}") for t in dict.fromkeys(texts)}
        if bad := [text for text, options in found.items() if not options or not options[CERTAIN].clock]:
            raise grid.error(texts.index(bad[0]), index, "is no time of day. Write it as 13:30.")
        clocks = [found[text][CERTAIN].clock for text in texts]
        if "minute" not in parts:
            return clocks
        return list(map("{:.2}:{:02}".format, clocks, _numbers(grid, parts["minute"], "minute")))
    hours = np.array(_numbers(grid, index, "hour"))
    minutes = np.array(_numbers(grid, parts["minute"], "minute")) if "minute" in parts else np.zeros_like(hours)
    seconds = np.zeros_like(hours)
    if hours.max() >= 10_000 and "minute" not in parts:  # HHMMSS
        hours, seconds = np.divmod(hours, 100)
    if hours.max() >= 100 and "minute" not in parts:  # HHMM
        hours, minutes = np.divmod(hours, 100)
    if (bad_rows := (hours > 24) | (minutes > 59)).any():
        raise grid.error(int(bad_rows.argmax()), index, "is no hour of the day. Write it as 13, 1330 or 13:30.")
    return list(map("{:02}:{:02}:{:02}".format, hours.tolist(), minutes.tolist(), seconds.tolist()))


def joined_times(grid: Grid, indices: Sequence[int], table_format: TableFormat) -> tuple[Grid, int, Times]:
    """Read the times that the columns at `indices` make together.

    Returns a grid, the position in it of one column that holds the whole time, and the times. Several columns are
    joined into a new last column, so that messages can quote a row's whole time.
    """
    if len(indices) == 1:
        return grid, indices[0], read_times(grid, indices[0], table_format)
    parts = _parts(grid, indices, table_format)
    header = " + ".join(grid.headers[index] for index in indices)
    form = tuple(part for part in ("date", "year", "quarter", "month", "week", "day") if part in parts)
    has_days = form[-1:] in (("date",), ("day",))
    added = len(grid.headers)
    is_known_form = form in (*_TEXTS, ("date",), ("year", "day"))
    has_clock = len(form) < len(parts)
    if not is_known_form or (has_clock and not (has_days and "hour" in parts)):
        raise InputError(
            f"{grid.name}: {header} make no time, being read as {', '.join(parts)}. data.time takes a year with a "
            "quarter, a month, a week or a day, or with a month and a day; and a day with an hour and a minute."
        )

    def read(cells: list[str]) -> tuple[Grid, int, Times]:
        wider = grid.adding(header, list(cells))
        return wider, added, read_times(wider, added, replace(table_format, date_format=None))

    if form == ("date",):
        dates = read_times(grid, parts["date"], table_format).values
        if dates.dtype.kind != "M":
            raise grid.error(0, parts["date"], "is no date. Give its spelling in data.date_format.")
    else:
        columns = [_numbers(grid, parts[part], part) for part in form]
        if form in _TEXTS:
            result = read(list(map(_TEXTS[form].format, *columns)))
            if "hour" not in parts:
                return result
            dates = result[2].values
        else:
            try:
                dates = days_of_years(*np.array(columns)).dates
            except NotInCalendar as fault:
                raise grid.error(fault.args[0], parts["day"], fault.args[1]) from None
    clocks = _clocks(grid, parts) if "hour" in parts else ["00:00"] * len(dates)
    # 24:00 is 00:00 of the next day.
    is_next_day = np.array([clock.startswith("24") for clock in clocks])
    days = (dates.astype("datetime64[D]") + is_next_day.astype("timedelta64[D]")).astype(str).tolist()
    return read([f"{day} {re.sub('^24', '00', clock)}" for day, clock in zip(days, clocks, strict=True)])
