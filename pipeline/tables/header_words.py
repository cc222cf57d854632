"""What a column's name says that it holds."""

import re

from ismcmc.tables.grid import header_key

_TIME = re.compile(
    r"^t$|(?<![a-z])(?:time|timestamp|date|datetime|year|quarter|month|week|day|hour|period"
    r"|datum|zeit|jahr|monat|fecha|année|mois)(?![a-z])|^(?:epi|mmwr|iso|year|yr).?w(?:ee)?k$|^y{2,4}.?(?:mm|ww)"
)
_PARTS = {
    "year": "year|yr|y{2,4}|jahr|a[nñ]o|anio|ann[eé]e|anno|jaar",
    "quarter": "quarter|qtr|quartal|trimestre",
    "month": "month|mon?|mnth|mm|monat|mes|mois|maand",
    "week": "week|wk|ww|woche|kw|semana|semaine",
    "day": "day|dy|dd|dom|doy|yday|tag|d[ií]a|jour|dag",
    "hour": "hour|hr|hh?|he|time|stunde|uhrzeit|zeit|hora|heure",
    "minute": "minute|min",
}
_QUALIFIERS = re.compile(
    r"^(?:mmwr|epi(?:demiological)?|iso|cdc|cal(?:endar)?|report(?:ing)?|current mmwr|obs|local) ?"
    r"| ?(?:of (?:the )?(?:year|month|day)|num(?:ber)?|no|name|ending|beginning|[(]?(?:utc|lst|gmt|local)[)]?)$"
)
_SERIES = re.compile(
    r"(?:id|fips|geoid|zip|ticker|symbol|series|station|site|store|shop|region|country|county|province|city|entity|patient"
    r"|subject|sku|variable|indicator|measure|element|parameter)(?: (?:code|name|no|number|id))?"
)
_CALENDAR = re.compile(r"week ?day|day ?of ?week|dow|(?:is )?(?:holiday|weekend|working ?day)|season|yr|year")


def _words(header: str) -> str:
    return re.sub(r"[-_. ]+", " ", header_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))).strip()


def names_time(header: str) -> bool:
    return bool(_TIME.search(header_key(header)))


def part_named(header: str) -> str | None:
    """The part of a time, such as "week", if the name says that and nothing else."""
    word = _QUALIFIERS.sub("", _words(header))
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, word)), None)


def names_series(header: str) -> bool:
    """Whether it is a usual name for what tells the series of a long table apart."""
    return bool(_SERIES.fullmatch(_words(header)))


def names_identifier(header: str) -> bool:
    return _words(header).split(" ")[-1] in ("id", "fips", "geoid", "code")


def names_calendar(header: str) -> bool:
    """Such as a day of the week: a covariate, and hardly the series."""
    return bool(_CALENDAR.fullmatch(_words(header)))
