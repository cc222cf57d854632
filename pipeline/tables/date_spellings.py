"""Splits the text of one date into its parts, in each order that it could have."""

import re
import unicodedata
from datetime import datetime
from typing import NamedTuple

from ismcmc.tables.cells import Cell


class DateParts(NamedTuple):
    """One reading of a date's text. It has not been checked against the calendar."""

    year: int  # below 100 where the text leaves out the century
    month: int
    day: int | None = None
    clock: str = ""  # the time of day and its offset, in ISO form
    period: str | None = None  # "quarter", "month" or "week", where the text names a whole one. A week is in `month`


CERTAIN = "certain"  # the key of a reading that no order of day and month affects

#: In English, German, French and Spanish.
_MONTH_NAMES = (
    *("january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo"),
    *("april avril abril", "may mai mayo", "june juni juin junio", "july juli juillet julio"),
    *("august août agosto", "september septembre septiembre", "october oktober octobre octubre"),
    *("november novembre noviembre", "december dezember décembre diciembre"),
)
#: The number of the month, by its full name and by its first three or four letters.
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # both juin and juillet
}
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_CLOCK = re.compile(r"(?:t|,? +)(\d\d?):(\d\d)(:\d\d(?:[.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$")
_THREE_NUMBERS = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)")
_NUMBERED_MONTHS = (
    re.compile(r"(?P<year>\d{4})(?:[-/_]|[- ]?m)(?P<number>\d\d?)"),
    re.compile(r"(?P<number>\d\d?)[-/](?P<year>\d{4})"),
    re.compile(r"(?P<number>\d\d)\.(?P<year>1[89]\d\d|20\d\d)"),
)
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[-/ :.]?q(?P<number>[1-4])"),
    re.compile(r"q(?P<number>[1-4])[-/ ']*(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<number>[1-4])q[-/ ']*(?P<year>\d{4}|\d\d)"),
)
_WEEKS = (
    re.compile(r"(?P<year>\d{4})[-/ _]?(?:e?w|wk|week) ?(?P<number>\d\d?)"),
    re.compile(r"(?:e?w|wk|week) ?(?P<number>\d\d?)[-/ ,]+(?P<year>\d{4})"),
)
_WORDS_AND_NUMBERS = re.compile(r"[^\W\d]+|\d+")
_ORDINAL_ENDING = re.compile(r"(?<=\d)(?:st|nd|rd|th)\b")


def month_named(text: str) -> int | None:
    """Return the number, 1 to 12, of the month that the text names or abbreviates, or None."""
    return _MONTHS.get(text.strip().rstrip(".").lower())


def is_date(cell: Cell) -> bool:
    """Whether the cell is a datetime, or text that is spelled like a date."""
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, datetime)


def readings(text: str) -> dict[str, DateParts]:
    """Return the ways to read a date, or {} if the text is none.

    An unambiguous spelling has one reading, under the key CERTAIN. One such as 01/02/03 has several, each under the
    strptime pattern that it assumes.
    """
    text = _WEEKDAY.sub("", unicodedata.normalize("NFKC", text).strip().lower())
    clock = ""
    if match := _CLOCK.search(text):
        text = text[: match.start()]
        clock = _iso_clock(match)
    if match := _THREE_NUMBERS.fullmatch(text):
        return _numeric_readings(match, clock)
    parts = _whole_period(text) or _with_month_name(text)
    return {CERTAIN: parts._replace(clock=clock)} if parts else {}


def _iso_clock(match: re.Match[str]) -> str:
    """Rewrite a match of `_CLOCK` in ISO form, on the 24-hour clock."""
    hour, minute, second, half, zone = match.groups("")
    hours = int(hour)
    if half:
        hours %= 12
    if half == "pm":
        hours += 12
    return f"{hours:02}:{minute}{second}{'Z' if zone.isalpha() else zone}"


def _numeric_readings(match: re.Match[str], clock: str) -> dict[str, DateParts]:
    """Return the readings of three numbers: year first if it has four digits, else each possible order."""
    first = int(match[1])
    second = int(match[3])
    third = int(match[4])
    if len(match[1]) == 4:
        return {CERTAIN: DateParts(first, second, third, clock)}
    mark = match[2]
    year = "%Y" if len(match[4]) == 4 else "%y"
    orders = {
        mark.join(("%d", "%m", year)): DateParts(third, second, first, clock),
        mark.join(("%m", "%d", year)): DateParts(third, first, second, clock),
    }
    if year == "%y" and len(match[1]) == 2:
        orders[mark.join(("%y", "%m", "%d"))] = DateParts(first, second, third, clock)
    return {order: parts for order, parts in orders.items() if parts.month <= 12 and (parts.day or 99) <= 31}


def _whole_period(text: str) -> DateParts | None:
    """Read a numbered month, quarter or week, such as 2024-01, 2024Q1 or 2024-W05; None for other text."""
    for pattern in _NUMBERED_MONTHS:
        if match := pattern.fullmatch(text):
            return DateParts(int(match["year"]), int(match["number"]), period="month")
    for pattern in _QUARTERS:
        if match := pattern.fullmatch(text):
            return DateParts(int(match["year"]), 3 * int(match["number"]) - 2, period="quarter")
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            return DateParts(int(match["year"]), int(match["number"]), period="week")
    return None


def _with_month_name(text: str) -> DateParts | None:
    """Read a date such as "Jan 2024" or "3rd March 2024"; None for other text."""
    tokens = _WORDS_AND_NUMBERS.findall(_ORDINAL_ENDING.sub("", text))
    words = [token for token in tokens if not token.isdecimal()]
    numbers = [token for token in tokens if token.isdecimal()]
    if len(words) != 1 or words[0] not in _MONTHS or len(numbers) not in (1, 2):
        return None
    if len(numbers[0]) == 4:
        numbers.reverse()
    *day, year = numbers
    if len(year) not in (2, 4) or (day and len(day[0]) > 2):
        return None
    if day:
        return DateParts(int(year), _MONTHS[words[0]], int(day[0]))
    return DateParts(int(year), _MONTHS[words[0]], period="month")
