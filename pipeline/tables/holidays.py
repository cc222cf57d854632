"""A country's public holidays, from the `holidays` package, as the categories of a column called `holiday`."""

import dataclasses
import re
import unicodedata

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.tables.categories import level_columns
from ismcmc.tables.table import Table
from ismcmc.tables.table_format import SECONDS_PER_DAY
from ismcmc.tables.times.timeline import Timeline

HOLIDAY = "holiday"


def _level(name: str) -> str:
    """Return a holiday's name as an identifier, such as "new_years_day".

    A remark in brackets, such as "(observed)", is dropped, so a day off in place of a holiday counts as that holiday.
    """
    name = unicodedata.normalize("NFKD", re.sub(r"\s*\([^()]*\)", "", name)).casefold()
    return "_".join(re.findall(r"\w+", re.sub(r"['’\u0300-\u036f]", "", name))) or "other"


def holidays_at(timeline: Timeline, place: str) -> list[set[str]]:
    """Return, for each row, the names of the holidays on its day.

    `place` is a country's ISO code, perhaps with a subdivision, as in "DE-BY".
    """
    import holidays

    if timeline.kind not in ("date", "trading day", "instant") or (
        timeline.regular and timeline.step > SECONDS_PER_DAY
    ):
        raise InputError(
            "data.holidays needs a date for each row in data.time, and rows of a day or less. For longer ones, count "
            "the holidays in a column of your own."
        )
    country, _, part = place.upper().partition("-")
    known = holidays.list_supported_countries()
    if country not in known:
        raise InputError(f'data.holidays = {place!r} is no known country. Give its ISO code, such as "US" or "DE-BY".')
    parts = {name.upper(): name for name in known[country]}
    if part and part not in parts:
        raise InputError(f"data.holidays = {place!r}: {country} has no part {part!r}. {suggestion(part, parts)}")
    # The names would otherwise follow the machine's locale.
    plain = holidays.country_holidays(country)
    language = "en_US" if "en_US" in plain.supported_languages else plain.default_language
    calendar = holidays.country_holidays(country, parts.get(part), language=language)
    days = [label[:10] for label in timeline.labels]
    by_day = {day: set(map(_level, calendar.get_list(day))) for day in set(days)}
    return [by_day[day] for day in days]


def holiday_columns(found: list[set[str]], levels: list[str]) -> dict[str, np.ndarray]:
    """Return the (row,) indicator of each level but the first, by name. `found` is from `holidays_at`."""
    indicators = (np.array([level in names for names in found], float) for level in levels[1:])
    return dict(zip(level_columns(HOLIDAY, levels), indicators, strict=True))


def with_holidays(table: Table, place: str) -> Table:
    """Return the table with an indicator column for each holiday in it. The baseline level "" is no holiday."""
    found = holidays_at(table.timeline, place)
    levels = ["", *sorted(set[str]().union(*found))]
    columns = holiday_columns(found, levels)
    if len(levels) == 1:
        raise InputError(f"data.holidays = {place!r}: no row falls on a holiday. Remove the key.")
    if taken := sorted({HOLIDAY, *columns} & {*table.columns, *table.levels}):
        raise InputError(f"The column {taken[0]!r} has the name that data.holidays needs. Rename it, or drop one.")
    is_utc = table.timeline.labels[-1].endswith("Z")
    notes = ["Holidays follow the days of UTC, not of a local clock."] if is_utc else []
    return dataclasses.replace(
        table, columns=table.columns | columns, levels=table.levels | {HOLIDAY: levels}, notes=table.notes + notes
    )
