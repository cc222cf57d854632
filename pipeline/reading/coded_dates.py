"""Recognises dates that are written as numbers, whose jumps at each new year are not gaps."""

import re
from datetime import date
from typing import NamedTuple

import numpy as np

_DATE_HEADER = re.compile(r"(?<![a-z])(?:date|datum|fecha|month)(?![a-z])", re.IGNORECASE)
_SERIAL_ORIGIN = np.datetime64("1899-12-30")


class CodedDates(NamedTuple):
    dates: np.ndarray
    meaning: str
    period: str | None = None


def decode_dates(numbers: np.ndarray, header: str) -> CodedDates | None:
    """The dates behind 19690131, 196901, 1969.01, 19601, 1960.1, 202053 or a spreadsheet's serials."""
    return _days(numbers) or _parts_of_years(numbers) or _serials(numbers, header)


def _split(codes: np.ndarray, base: int, highest: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The years and the numbers within them, if every code is year * base + (1 to `highest`)."""
    if codes.min() < 1700 * base or codes.max() >= 2200 * base or np.abs(codes - codes.round()).max() > 1e-6:
        return None
    years, within = np.divmod(codes.round().astype(np.int64), base)
    return (years, within) if within.min() >= 1 and within.max() <= highest else None


def _months(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    return ((years - 1970) * 12 + months - 1).astype("datetime64[M]")


def _days(numbers: np.ndarray) -> CodedDates | None:
    if (split := _split(numbers, 10_000, 1231)) is None:
        return None
    month, day = np.divmod(split[1], 100)
    months = _months(split[0], month)
    dates = months.astype("datetime64[D]") + (day - 1)
    valid = month.min() >= 1 and (dates.astype("datetime64[M]") == months).all()
    return CodedDates(dates, "dates (YYYYMMDD)") if valid else None


def _parts_of_years(numbers: np.ndarray) -> CodedDates | None:
    for codes in (numbers, numbers * 10):
        split = _split(codes, 10, 4)
        if split and np.ptp(split[0]) > 0 and np.ptp(split[1]) == 3:
            return CodedDates(_months(split[0], 3 * split[1] - 2), "a year and a quarter", "quarter")
    for codes in (numbers, numbers * 100):
        split = _split(codes, 100, 12)
        if split and (codes is numbers or np.ptp(split[0]) > 0):
            return CodedDates(_months(*split), "a year and a month", "month")
    split = _split(numbers, 100, 53)
    if split and np.ptp(split[0]) > 0 and split[1].max() >= 52:
        try:
            mondays = [date.fromisocalendar(year, week, 1) for year, week in zip(*split, strict=True)]
        except ValueError:
            return None
        return CodedDates(np.array(mondays, dtype="datetime64[D]"), "a year and an ISO week")
    return None


def _serials(numbers: np.ndarray, header: str) -> CodedDates | None:
    if not _DATE_HEADER.search(header) or numbers.min() < 10_000 or numbers.max() > 80_000:
        return None
    seconds = (numbers * 86_400).round().astype(np.int64).astype("timedelta64[s]")
    return CodedDates(_SERIAL_ORIGIN + seconds, "a spreadsheet's dates (days since 1899-12-30)")
