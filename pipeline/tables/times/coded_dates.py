"""Recognises dates that are written as numbers, whose jumps at each new year are not gaps."""

import re
from typing import NamedTuple

import numpy as np

from ismcmc.tables.table_format import TableFormat

_DATE_HEADER = re.compile(r"(?<![a-z])(?:date|datum|fecha|month)(?![a-z])", re.IGNORECASE)
_WEEK_HEADER = re.compile(r"week|wk|woche|semana|semaine|mmwr", re.IGNORECASE)
_MMWR_HEADER = re.compile(r"epi|mmwr|cdc", re.IGNORECASE)
_SERIAL_ORIGIN = np.datetime64("1899-12-30")
#: Week 1 is the one with 4 January. It begins on a Monday, or on a Sunday.
_WEEKS = {"iso": ("Mon", "ISO weeks"), "mmwr": ("Sun", "epidemiological (MMWR) weeks")}
_MOSTLY = 0.8
NUMBERS_MEND = "If they are plain numbers, give their step in data.frequency."


class CodedDates(NamedTuple):
    dates: np.ndarray
    meaning: str
    period: str | None = None


class NotInCalendar(Exception):
    """Its arguments are the row and the reason."""


def _require(valid: np.ndarray, reason: str) -> None:
    if not valid.all():
        raise NotInCalendar(int(valid.argmin()), reason)


def _firsts(years: np.ndarray, months: np.ndarray | int = 1) -> np.ndarray:
    return np.asarray((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")


def days_of_years(years: np.ndarray, days: np.ndarray) -> CodedDates:
    dates = _firsts(years) + (days - 1).astype("timedelta64[D]")
    _require((days >= 1) & (dates < _firsts(years + 1)), "is no day of that year.")
    return CodedDates(dates, "a year and a day of it")


def are_weeks(years: np.ndarray, numbers: np.ndarray, header: str, table_format: TableFormat) -> bool:
    """Whether these numbers within years are weeks, and not months."""
    if table_format.weeks or table_format.unit in ("week", "month"):
        return table_format.unit != "month"
    steps = np.diff(np.unique(years * 100 + numbers))
    if np.ptp(years) and numbers.max() <= 12 < len(steps):
        return False
    if _WEEK_HEADER.search(header) and "month" not in header.lower():
        return True
    if np.ptp(years):
        return bool(numbers.max() >= 52 and (steps.min() <= 4 or len(steps) == 1))
    return bool(len(steps) and np.median(steps) == 1 and years[0] >= 1900 and np.mean(numbers > 12) > 0.2)


def weeks_of_years(years: np.ndarray, weeks: np.ndarray, header: str, table_format: TableFormat) -> CodedDates:
    """The calendars differ in which years have a week 53. The one that leaves fewer weeks absent wins."""
    order = ["mmwr", "iso"] if _MMWR_HEADER.search(header) else ["iso", "mmwr"]
    dates = {}
    valid = {}
    for name in [table_format.weeks] if table_format.weeks else order:
        january = np.array([_firsts(years), _firsts(years + 1)]) + np.timedelta64(3, "D")
        first, following = np.busday_offset(january, 0, "backward", _WEEKS[name][0])
        dates[name] = first + (weeks - 1).astype("timedelta64[W]")
        valid[name] = (weeks >= 1) & (dates[name] < following)
    best = min(dates, key=lambda name: (-valid[name].sum(), np.ptp(dates[name])))
    calendars = " or ".join(_WEEKS[name][1] for name in dates)
    _require(
        valid[best],
        f"fits no calendar together with the other rows: as {calendars}, its year has no such week (data.weeks).",
    )
    other = f' (data.weeks = "{order[order[0] == best]}" for the other kind)' * (not table_format.weeks)
    return CodedDates(dates[best], _WEEKS[best][1] + other)


def _split(codes: np.ndarray, base: int, highest: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The years and the numbers within them, if most codes are year * base + (1 to `highest`)."""
    if codes.min() < 1700 * base or codes.max() >= 2200 * base or np.abs(codes - codes.round()).max() > 1e-6:
        return None
    years, within = np.divmod(codes.round().astype(np.int64), base)
    return (years, within) if np.mean((within >= 1) & (within <= highest)) > _MOSTLY else None


def _days(numbers: np.ndarray) -> CodedDates | None:
    """With up to three more pairs of digits, for the time of day."""
    for pairs, clock in enumerate(("", "HH", "HHMM", "HHMMSS")):
        codes, rest = np.divmod(numbers, 100.0**pairs)
        if (split := _split(codes, 10_000, 1231)) is None or (rest % 1).any():
            continue
        month, day = np.divmod(split[1], 100)
        dates = _firsts(split[0], month) + (day - 1).astype("timedelta64[D]")
        hour, minute, second = (rest.astype(np.int64) * 100 ** (3 - pairs) // 100**i % 100 for i in (2, 1, 0))
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (dates < _firsts(split[0], month + 1))
        valid &= (hour <= 24) & (minute < 60) & (second < 60)
        if valid.mean() > _MOSTLY:
            _require(valid, f"is not a date in the calendar, as the others are (YYYYMMDD{clock}). {NUMBERS_MEND}")
            seconds = (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
            return CodedDates(dates + seconds, f"dates (YYYYMMDD{clock})")
    return None


def _parts_of_years(numbers: np.ndarray, header: str, table_format: TableFormat) -> CodedDates | None:
    for codes in (numbers, numbers * 10):
        split = _split(codes, 10, 4)
        if split and (table_format.unit == "quarter" or (np.ptp(split[0]) > 0 and np.ptp(split[1]) >= 3)):
            _require((split[1] >= 1) & (split[1] <= 4), f"is no quarter, as the others are. {NUMBERS_MEND}")
            return CodedDates(_firsts(split[0], 3 * split[1] - 2), "a year and a quarter", "quarter")
    for codes in (numbers, numbers * 100):
        split = _split(codes, 100, 53)
        if split and are_weeks(*split, header, table_format) and (codes is numbers or np.ptp(split[0]) > 0):
            return weeks_of_years(*split, header, table_format)
        split = _split(codes, 100, 12)
        if split and (codes is numbers or np.ptp(split[0]) > 0 or table_format.unit == "month"):
            _require((split[1] >= 1) & (split[1] <= 12), f"is no month, as the others are. {NUMBERS_MEND}")
            return CodedDates(_firsts(*split), "a year and a month", "month")
    split = _split(numbers, 1000, 366)
    if split and (
        table_format.unit == "day" or (split[1].max() >= 365 if np.ptp(split[0]) else _DATE_HEADER.search(header))
    ):
        return days_of_years(*split)
    return None


def _serials(numbers: np.ndarray, header: str) -> CodedDates | None:
    if not _DATE_HEADER.search(header) or numbers.min() < 10_000 or numbers.max() > 80_000:
        return None
    seconds = (numbers * 86_400).round().astype(np.int64).astype("timedelta64[s]")
    return CodedDates(_SERIAL_ORIGIN + seconds, "a spreadsheet's dates (days since 1899-12-30)")


def _refuse_other_codes(numbers: np.ndarray) -> None:
    """Such as 1452, 1501 or 230131, 230201: the last two digits count up, and begin again well short of 99."""
    codes = np.unique(numbers)
    steps = np.diff(codes)
    ends = codes % 100
    if len(codes) < 5 or codes[0] < 100 or (codes % 1).any() or np.median(steps) > 7 or ends.max() > 59:
        return
    restarts = np.flatnonzero((steps > 40) & (ends[1:] <= 7) & (ends[:-1] >= np.where(ends[1:], 12, 45)))
    if restarts.size:
        raise NotInCalendar(
            int(np.argmax(numbers == codes[restarts[0] + 1])),
            f"follows {codes[restarts[0]]:.0f}, so the column looks like coded dates, but it fits no calendar. Give "
            f'their spelling in data.date_format, such as "%y%m%d". {NUMBERS_MEND}',
        )


def _refuse_year_last(numbers: np.ndarray) -> None:
    """Such as 31012023 or 122023, whose order as numbers is not that of time."""
    rest, years = np.divmod(numbers, 10_000)
    has_years = (
        (years >= 1900) & (years <= 2100) & (years % 1000 != 0).any() & (years % 1 == 0) & (rest >= 1) & (rest <= 3112)
    ).all()
    if has_years and len(np.unique(rest)) > 2 and (rest % 100 <= 31).all() and len(np.unique(years)) <= len(years) / 2:
        raise NotInCalendar(
            0,
            'looks like a date with the year last. Give its spelling in data.date_format, such as "%d%m%Y". '
            + NUMBERS_MEND,
        )


def decode_dates(numbers: np.ndarray, header: str, table_format: TableFormat) -> CodedDates | None:
    """The dates behind 19690131, 1969013123, 196901, 1969.01, 19601, 1960.1, 202053, 2020366 or serial numbers."""
    try:
        coded = _days(numbers) or _parts_of_years(numbers, header, table_format)
        if coded is None:
            _refuse_year_last(numbers)
            _refuse_other_codes(numbers)
    except NotInCalendar:
        if table_format.frequency == "rows":
            return None
        raise
    return coded or _serials(numbers, header)
