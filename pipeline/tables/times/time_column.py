"""Reads the time column as dates or numbers, and decides the order of day and month."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import Cell, cell_text, is_number, missing_spellings, quoted
from ismcmc.tables.date_spellings import CERTAIN, DateParts, is_date, readings
from ismcmc.tables.grid import Grid
from ismcmc.tables.number_columns import read_numbers
from ismcmc.tables.table_format import TableFormat
from ismcmc.tables.times.coded_dates import NUMBERS_REMEDY, NotInCalendar, are_weeks, decode_dates, weeks_of_years

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?")
_YEAR_AND_NUMBER = re.compile(r"\d{4}[-/_]\d\d?")
# A datetime64[us] counts microseconds from this epoch.
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_SPELLING_REMEDY = 'Write it as 2024-01-31, or give its spelling in data.date_format, such as "%d/%m/%Y".'


@dataclass(frozen=True)
class Times:
    """The times of a grid's rows, in the grid's own order. The arrays are (row,)."""

    values: np.ndarray  # float64, or datetime64[us] on the local clock
    period: str | None = None  # "month" or "quarter", where the spelling names one
    offsets: np.ndarray | None = None  # timedelta64[us] from UTC
    zone: str | None = None  # the name of the time zone, if the cells have one

    @property
    def instants(self) -> np.ndarray:
        """The times in UTC if there are offsets, and otherwise `values`."""
        return self.values if self.offsets is None else self.values - self.offsets


def read_times(grid: Grid, index: int, table_format: TableFormat) -> Times:
    """Return the times in one column, as dates or as numbers. A missing or unreadable one is refused."""
    try:
        return _read_times(grid, index, table_format)
    except NotInCalendar as fault:
        raise grid.error(fault.args[0], index, fault.args[1]) from None


def _read_times(grid: Grid, index: int, table_format: TableFormat) -> Times:
    column = grid.column(index)
    if isinstance(column, np.ndarray) and column.dtype.kind == "M":
        _refuse_absent(grid, index, np.isnat(column))
        return Times(column.astype("datetime64[us]"))
    cells: list[Cell] = column.tolist() if isinstance(column, np.ndarray) else column
    missing = missing_spellings(table_format)
    absent = [cell.lower() in missing if isinstance(cell, str) else cell != cell for cell in cells]
    _refuse_absent(grid, index, np.array(absent))
    numeric = is_number(cells[0]) and not all(map(is_date, cells))
    if table_format.date_format is not None or not numeric:
        return _DateColumn(grid, index, cells, table_format).times()
    numbers = read_numbers(grid, index, table_format)
    _refuse_absent(grid, index, np.isnan(numbers))
    coded = None if table_format.numeric_step else decode_dates(numbers, grid.headers[index], table_format)
    if coded is None:
        return Times(numbers)
    grid.note(f"the numbers in column {grid.headers[index]!r} are read as {coded.meaning}. {NUMBERS_REMEDY}")
    return Times(coded.dates.astype("datetime64[us]"), coded.period)


def _refuse_absent(grid: Grid, index: int, absent: np.ndarray) -> None:
    if absent.any():
        raise InputError(
            f"{grid.cell_place(int(absent.argmax()), index)}: the time is missing. "
            "Fill it in, or delete the row if it is a total or a remark."
        )


class _DateColumn:
    """Reads a column of dates. In its methods, `options` holds the `readings` of each row's text."""

    def __init__(self, grid: Grid, index: int, cells: list[Cell], table_format: TableFormat) -> None:
        self.grid = grid
        self.index = index
        self.cells = cells
        self.table_format = table_format

    def times(self) -> Times:
        """Return the dates: by `data.date_format`, as datetimes, as ISO text, or by detecting their spelling."""
        if self.table_format.date_format is not None:
            return self._by_pattern(self.table_format.date_format)
        stamps = [cell for cell in self.cells if isinstance(cell, datetime)]
        if len(stamps) == len(self.cells):
            return self._times(stamps)
        texts = list(map(cell_text, self.cells))
        if all(map(_ISO_DATE.fullmatch, texts)):
            with suppress(ValueError):  # the slow way below names the row
                if max(map(len, texts)) == 10 and min(texts) >= "0001":
                    return Times(np.array(texts, dtype="datetime64[us]"))
                return self._times(list(map(datetime.fromisoformat, texts)))
        options = list(map(readings, texts))
        return self._as_weeks(texts, options) or self._by_detection(options)

    def _as_weeks(self, texts: list[str], options: list[dict[str, DateParts]]) -> Times | None:
        """Read weeks, such as 2014-W53 or 2014-53, or years such as 2019-20; None for anything else."""
        parts = [option[CERTAIN] for option in options if CERTAIN in option]
        header = self.grid.headers[self.index]
        spelled = [part.period == "week" for part in parts]
        if len(parts) < len(texts) or not (all(spelled) or all(map(_YEAR_AND_NUMBER.fullmatch, texts))):
            if any(spelled) and len(parts) == len(texts):
                raise self._error(
                    spelled.index(not spelled[0]), f"is another kind of time than {texts[0]!r}. Use one kind."
                )
            return None
        years, numbers = np.array([(part.year, part.month) for part in parts]).T
        if len(texts) > 2 and not any(spelled) and (numbers == (years + 1) % 100).all():
            self.grid.note(f"{header!r} is read as years such as 2019-20, each labelled with its first.")
            return Times(years.astype(np.float64))
        if not (all(spelled) or are_weeks(years, numbers, header, self.table_format)):
            return None
        coded = weeks_of_years(years, numbers, header, self.table_format)
        self.grid.note(f"{header!r} is read as {coded.meaning}.")
        return Times(coded.dates.astype("datetime64[us]"))

    def _by_pattern(self, pattern: str) -> Times:
        """Read the dates with the user's strptime pattern."""
        stamps = []
        for row, cell in enumerate(self.cells):
            try:
                stamps.append(cell if isinstance(cell, datetime) else _strptime(cell_text(cell), pattern))
            except ValueError:
                raise self._error(row, f"does not fit data.date_format = {pattern!r}. Correct one of them.") from None
        if "%y" in pattern and not any(isinstance(cell, datetime) for cell in self.cells):
            years = _with_centuries([stamp.year % 100 for stamp in stamps])
            stamps = [stamp.replace(year=year) for stamp, year in zip(stamps, years, strict=True)]
            self._note_centuries(stamps)
        return self._times(stamps)

    def _by_detection(self, options: list[dict[str, DateParts]]) -> Times:
        """Read the dates in the one order of day, month and year that suits every row."""
        candidates: dict[str, list[datetime]] = {}
        orders = self._common_orders(options)
        failed_row = 0
        for order in orders:
            stamps = _datetimes([option.get(order) or option[CERTAIN] for option in options])
            if len(stamps) < len(options):
                failed_row = max(failed_row, len(stamps))
            elif stamps not in candidates.values():
                candidates[order] = stamps
        if not candidates:
            raise self._error(failed_row, f"is not a date in the calendar. {_SPELLING_REMEDY}")
        order = self._choose_order(candidates)
        stamps = candidates[order]
        parts = [option.get(order) or option[CERTAIN] for option in options]
        period = parts[0].period
        for row, part in enumerate(parts):
            if part.period != period:
                raise self._error(row, f"is another kind of time than {quoted(self.cells[0])}. Use one kind.")
        if any(part.year < 100 for part in parts):
            if period == "month" and sorted(stamps) not in (stamps, stamps[::-1]):
                raise self._error(0, f"could be a month and a year, or a day with no year. {_SPELLING_REMEDY}")
            self._note_centuries(stamps)
        return self._times(stamps, period)

    def _common_orders(self, options: list[dict[str, DateParts]]) -> list[str]:
        """Return the strptime patterns that fit every ambiguous row, or [CERTAIN] if there is no such row."""
        orders: list[str] = []
        for row, option in enumerate(options):
            if not option:
                raise self._error(row, f"is not a time. {_SPELLING_REMEDY} Delete the row if it is not data.")
            if CERTAIN in option:
                continue
            orders = [order for order in orders or option if order in option]
            if not orders:
                raise self._error(row, "is written in another order than the dates above it. Use one spelling.")
        if orders and any(isinstance(cell, datetime) for cell in self.cells):
            raise self._error(
                next(row for row, option in enumerate(options) if CERTAIN not in option),
                "is text, while other cells are dates, in which a spreadsheet may have swapped day and "
                "month. Check them, and give the column one type.",
            )
        return orders or [CERTAIN]

    def _choose_order(self, candidates: dict[str, list[datetime]]) -> str:
        """Return one of the patterns in `candidates`, each of which gives valid dates, or ask the user."""
        if len(candidates) == 1:
            return next(iter(candidates))
        if (shown := self.grid.in_whole_table(_only_order, self.index)) in candidates:
            return str(shown)
        if "%d.%m.%Y" in candidates:
            return "%d.%m.%Y"  # no country puts the month first between points
        unevenness = {order: _unevenness(stamps) for order, stamps in candidates.items()}
        best, runner_up = sorted(unevenness, key=unevenness.__getitem__)[:2]
        # Swapping day and month in daily or monthly data puts gaps of a day beside gaps of a month or more.
        if len(self.cells) >= 5 and unevenness[best] <= 10 and unevenness[runner_up] > 25:
            self.grid.note(
                f"the dates are read as {best}, the only order that spaces them evenly. data.date_format sets another."
            )
            return best
        pairs = zip(candidates[best], candidates[runner_up], strict=True)
        row = next(row for row, (one, other) in enumerate(pairs) if one != other)
        choices = ", or ".join(
            f'data.date_format = "{order}" for {stamps[row]:%d %B %Y}' for order, stamps in candidates.items()
        )
        raise self._error(row, f"is ambiguous, and no other date settles it. Set {choices}.")

    def _times(self, stamps: list[datetime], period: str | None = None) -> Times:
        """Convert datetimes to `Times`. Either all of them have a time zone, or none."""
        offsets = [stamp.utcoffset() for stamp in stamps]
        ticks = np.array([(stamp.replace(tzinfo=None) - _EPOCH) // _MICROSECOND for stamp in stamps], "datetime64[us]")
        if offsets.count(None) == len(offsets):
            return Times(ticks, period)
        if None in offsets:
            raise self._error(offsets.index(None), "has no time zone, while other rows have one. Add it.")
        zone = getattr(stamps[-1].tzinfo, "key", None) or getattr(stamps[-1].tzinfo, "zone", None)
        return Times(ticks, period, np.array(offsets, "timedelta64[us]"), zone)

    def _note_centuries(self, stamps: list[datetime]) -> None:
        self.grid.note(f"the two-digit years are read as {min(stamps).year} to {max(stamps).year}.")

    def _error(self, row: int, reason: str) -> InputError:
        return self.grid.error(row, self.index, reason)


def _only_order(texts: list[str]) -> str | None:
    """Return the pattern of the dates that can be read in only one order, if they all agree; else None."""
    fitting = ([order for order, parts in readings(text).items() if _datetimes([parts])] for text in texts)
    orders = {found[0] for found in fitting if len(found) == 1} - {CERTAIN}
    return orders.pop() if len(orders) == 1 else None


def _strptime(text: str, pattern: str) -> datetime:
    """As `datetime.strptime`, but a pattern for the date alone may be followed by a time of day."""
    if "%H" in pattern or "%I" in pattern or ":" not in text or ":" in pattern:
        return datetime.strptime(text, pattern)
    parts = next(iter(readings(text).values()), None)
    day = datetime.strptime(re.split(r"(?:T|,? +)\d\d?:", text)[0], pattern)
    return datetime.combine(day, time.fromisoformat(parts.clock if parts else ""))


def _datetimes(parts: Sequence[DateParts]) -> list[datetime]:
    """The dates, up to the first that is not in the calendar."""
    short_years = sorted({part.year for part in parts if part.year < 100})
    full_year = dict(zip(short_years, _with_centuries(short_years), strict=True))
    stamps = []
    with suppress(ValueError):
        for part in parts:
            day = datetime(full_year.get(part.year, part.year), part.month, 1 if part.day is None else part.day)
            stamps.append(datetime.combine(day, time.fromisoformat(part.clock)) if part.clock else day)
    return stamps


def _with_centuries(years: list[int]) -> list[int]:
    """Return two-digit years in full, as the shortest run of years that ends in 1950-2049.

    A fixed pivot, such as strptime's, would cut a series that crosses it in two.
    """
    if not years:
        return []
    distinct = sorted(set(years))
    # On the circle of 100 years, the run ends just before the widest gap.
    last = distinct[int(np.diff(distinct, append=distinct[0] + 100).argmax())]
    end = last + (2000 if last < 50 else 1900)
    return [end - (last - year) % 100 for year in years]


def _unevenness(stamps: list[datetime]) -> float:
    """The longest gap between days over the shortest."""
    gaps = np.diff(sorted({stamp.toordinal() for stamp in stamps}))
    return float(gaps.max() / gaps.min()) if gaps.size else 1.0
