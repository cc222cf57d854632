"""Recognises dates that are written as numbers, such as 202312.

Read as plain numbers, they would seem to have a long gap at each new year: 202312 is followed by 202401.
"""

import re
from typing import NamedTuple

import numpy as np

from ismcmc.tables.table_format import SECONDS_PER_DAY, TableFormat

_DATE_HEADER = re.compile(r"(?<![a-z])(?:date|datum|fecha|month)(?![a-z])", re.IGNORECASE)
_WEEK_HEADER = re.compile(r"week|wk|woche|semana|semaine|mmwr", re.IGNORECASE)
_MMWR_HEADER = re.compile(r"epi|mmwr|cdc", re.IGNORECASE)
_SERIAL_ORIGIN = np.datetime64("1899-12-30")
#: Week 1 is the one with 4 January. It begins on a Monday, or on a Sunday.
_WEEKS = {"iso": ("Mon", "ISO weeks"), "mmwr": ("Sun", "epidemiological (MMWR) weeks")}
#: If more than this share of the numbers fit a code, the column is taken to use it, and the rest are errors.
#: A higher share would let dates with typos pass as plain numbers. It is a round figure by judgement.
_MOSTLY = 0.8
NUMBERS_REMEDY = "If they are plain numbers, give their step in data.frequency."


class CodedDates(NamedTuple):
    """The dates that a column of numbers stands for."""

    dates: np.ndarray  # (row,) datetime64
    meaning: str  # how the numbers were read, for a note to the user
    period: str | None = None  # "month" or "quarter", where each number names a whole one


class NotInCalendar(Exception):
    """A coded date does not exist. The arguments are its row and the end of the message."""


def _require(valid: np.ndarray, reason: str) -> None:
    if not valid.all():
        raise NotInCalendar(int(valid.argmin()), reason)


def _month_starts(years: np.ndarray, months: np.ndarray | int = 1) -> np.ndarray:
    """Return the first day of each month, as datetime64[D]. Month 13 is January of the next year."""
    return np.asarray((years - 1970) * 12 + months - 1).astype("datetime64[M]").astype("datetime64[D]")


def days_of_years(years: np.ndarray, days: np.ndarray) -> CodedDates:
    """Return the dates of these (row,) days of the year, counted from 1, or raise `NotInCalendar`."""
    dates = _month_starts(years) + (days - 1).astype("timedelta64[D]")
    _require((days >= 1) & (dates < _month_starts(years + 1)), "is no day of that year.")
    return CodedDates(dates, "a year and a day of it")


def are_weeks(years: np.ndarray, numbers: np.ndarray, header: str, table_format: TableFormat) -> bool:
    """Whether the `numbers` that follow these `years` are weeks, and not months.

    The config decides if it can. Otherwise we go by the header, and by the numbers' range and steps.
    """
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
    """Return the first day of each of these (row,) numbered weeks, or raise `NotInCalendar`.

    The ISO and MMWR calendars differ in which years have a week 53. Unless `data.weeks` names one, we take the one in
    which more of the weeks exist, and then the one that leaves fewer absent.
    """
    order = ["mmwr", "iso"] if _MMWR_HEADER.search(header) else ["iso", "mmwr"]
    dates = {}
    valid = {}
    for name in [table_format.weeks] if table_format.weeks else order:
        january = np.array([_month_starts(years), _month_starts(years + 1)]) + np.timedelta64(3, "D")
        first, following = np.busday_offset(january, 0, "backward", _WEEKS[name][0])
        dates[name] = first + (weeks - 1).astype("timedelta64[W]")
        valid[name] = (weeks >= 1) & (dates[name] < following)
    best = min(dates, key=lambda name: (-valid[name].sum(), np.ptp(dates[name])))
    calendars = " or ".join(_WEEKS[name][1] for name in dates)
    _require(
        valid[best],
        f"fits no calendar together with the other rows: as {calendars}, its year has no such week (data.weeks).",
    )
    meaning = _WEEKS[best][1]
    if not table_format.weeks:
        other = "mmwr" if best == "iso" else "iso"
        meaning += f' (data.weeks = "{other}" for the other kind)'
    return CodedDates(dates[best], meaning)


def _split(codes: np.ndarray, base: int, highest: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The years and the numbers within them, if most codes are year * base + (1 to `highest`)."""
    if codes.min() < 1700 * base or codes.max() >= 2200 * base or np.abs(codes - codes.round()).max() > 1e-6:
        return None
    years, within = np.divmod(codes.round().astype(np.int64), base)
    return (years, within) if np.mean((within >= 1) & (within <= highest)) > _MOSTLY else None


def _days(numbers: np.ndarray) -> CodedDates | None:
    """Decode YYYYMMDD, with up to three more pairs of digits for the time of day; None if that does not fit."""
    for pairs, clock in enumerate(("", "HH", "HHMM", "HHMMSS")):
        codes, rest = np.divmod(numbers, 100.0**pairs)
        if (split := _split(codes, 10_000, 1231)) is None or (rest % 1).any():
            continue
        years, month_and_day = split
        month, day = np.divmod(month_and_day, 100)
        dates = _month_starts(years, month) + (day - 1).astype("timedelta64[D]")
        hhmmss = rest.astype(np.int64) * 100 ** (3 - pairs)
        hour = hhmmss // 10_000 % 100
        minute = hhmmss // 100 % 100
        second = hhmmss % 100
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (dates < _month_starts(years, month + 1))
        valid &= (hour <= 24) & (minute < 60) & (second < 60)
        if valid.mean() > _MOSTLY:
            _require(valid, f"is not a date in the calendar, as the others are (YYYYMMDD{clock}). {NUMBERS_REMEDY}")
            seconds = (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
            return CodedDates(dates + seconds, f"dates (YYYYMMDD{clock})")
    return None


def _quarters(numbers: np.ndarray, table_format: TableFormat) -> CodedDates | None:
    """Decode quarters written as 19601 or 1960.1; None if that does not fit."""
    for codes in (numbers, numbers * 10):
        if (split := _split(codes, 10, 4)) is None:
            continue
        years, quarters = split
        if table_format.unit == "quarter" or (np.ptp(years) > 0 and np.ptp(quarters) >= 3):
            _require((quarters >= 1) & (quarters <= 4), f"is no quarter, as the others are. {NUMBERS_REMEDY}")
            return CodedDates(_month_starts(years, 3 * quarters - 2), "a year and a quarter", "quarter")
    return None


def _weeks_or_months(numbers: np.ndarray, header: str, table_format: TableFormat) -> CodedDates | None:
    """Decode weeks or months written as 196901 or 1969.01; None if that does not fit.

    Within one year the form with a point may be plain decimals, so it needs two years, or months in the config.
    """
    for codes in (numbers, numbers * 100):
        is_whole = codes is numbers
        if split := _split(codes, 100, 53):
            years, weeks = split
            if are_weeks(years, weeks, header, table_format) and (is_whole or np.ptp(years) > 0):
                return weeks_of_years(years, weeks, header, table_format)
        if split := _split(codes, 100, 12):
            years, months = split
            if is_whole or np.ptp(years) > 0 or table_format.unit == "month":
                _require((months >= 1) & (months <= 12), f"is no month, as the others are. {NUMBERS_REMEDY}")
                return CodedDates(_month_starts(years, months), "a year and a month", "month")
    return None


def _ordinal_days(numbers: np.ndarray, header: str, table_format: TableFormat) -> CodedDates | None:
    """Decode a year and a day of it, written as 2020366; None if that does not fit."""
    if (split := _split(numbers, 1000, 366)) is None:
        return None
    years, days = split
    look_like_days = days.max() >= 365 if np.ptp(years) else _DATE_HEADER.search(header)
    return days_of_years(years, days) if table_format.unit == "day" or look_like_days else None


def _serials(numbers: np.ndarray, header: str) -> CodedDates | None:
    """Decode a spreadsheet's serial dates, from 1927 to 2119, if the header names a date; otherwise None."""
    if not _DATE_HEADER.search(header) or numbers.min() < 10_000 or numbers.max() > 80_000:
        return None
    seconds = (numbers * SECONDS_PER_DAY).round().astype(np.int64).astype("timedelta64[s]")
    return CodedDates(_SERIAL_ORIGIN + seconds, "a spreadsheet's dates (days since 1899-12-30)")


def _refuse_other_codes(numbers: np.ndarray) -> None:
    """Refuse numbers that look like dates in a code that is not read, such as 1452, 1501 or 230131, 230201.

    The sign is that their last two digits count up, and begin again well short of 99.
    """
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
            f'their spelling in data.date_format, such as "%y%m%d". {NUMBERS_REMEDY}',
        )


def _refuse_year_last(numbers: np.ndarray) -> None:
    """Refuse dates with the year last, such as 31012023 or 122023, which do not sort in time order."""
    rest, years = np.divmod(numbers, 10_000)
    ends_in_year = (years >= 1900) & (years <= 2100) & (years % 1 == 0)
    begins_with_date = (rest >= 1) & (rest <= 3112) & (rest % 100 <= 31)
    if not (ends_in_year & begins_with_date).all():
        return
    are_round = not (years % 1000 != 0).any()  # 12000, 22000 and 32000 are more likely plain numbers
    if not are_round and len(np.unique(rest)) > 2 and len(np.unique(years)) <= len(years) / 2:
        raise NotInCalendar(
            0,
            'looks like a date with the year last. Give its spelling in data.date_format, such as "%d%m%Y". '
            + NUMBERS_REMEDY,
        )


def decode_dates(numbers: np.ndarray, header: str, table_format: TableFormat) -> CodedDates | None:
    """Return the dates that the (row,) numbers stand for, or None if they are plain numbers.

    The codes are those of 19690131, 1969013123, 196901, 1969.01, 19601, 1960.1, 202053 and 2020366, and a spreadsheet's
    serial numbers. Raises `NotInCalendar` if the numbers look coded but some are no dates, unless `data.frequency` is
    "rows".
    """
    try:
        coded = (
            _days(numbers)
            or _quarters(numbers, table_format)
            or _weeks_or_months(numbers, header, table_format)
            or _ordinal_days(numbers, header, table_format)
        )
        if coded is None:
            _refuse_year_last(numbers)
            _refuse_other_codes(numbers)
    except NotInCalendar:
        if table_format.frequency == "rows":
            return None
        raise
    return coded or _serials(numbers, header)
