"""Splits the text of one date into its parts, in each order that it could have."""

import re
import unicodedata
from datetime import datetime
from typing import NamedTuple

from ismcmc.tables.cells import Cell


class DateParts(NamedTuple):
    year: int  # below 100 where the text leaves out the century
    month: int
    day: int | None = None
    clock: str = ""  # the time of day and its offset, in ISO form
    period: str | None = None  # "quarter", "month" or "week", where the text names a whole one. A week is in `month`


CERTAIN = "certain"  # the key of a reading that no order of day and month affects

_MONTH_NAMES = (
    *("january januar janvier enero", "february februar février febrero", "march märz mrz mars marzo"),
    *("april avril abril", "may mai mayo", "june juni juin junio", "july juli juillet julio"),
    *("august août agosto", "september septembre septiembre", "october oktober octobre octubre"),
    *("november novembre noviembre", "december dezember décembre diciembre"),
)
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
    return _MONTHS.get(text.strip().rstrip(".").lower())


def is_date(cell: Cell) -> bool:
    return bool(readings(cell)) if isinstance(cell, str) else isinstance(cell, datetime)


def readings(text: str) -> dict[str, DateParts]:
    """The ways to read a date, keyed by CERTAIN or by the strptime pattern that the reading assumes."""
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
    hour, minute, second, half, zone = match.groups("")
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    return f"{hours:02}:{minute}{second}{'Z' if zone.isalpha() else zone}"


def _numeric_readings(match: re.Match[str], clock: str) -> dict[str, DateParts]:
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
