"""Recognises what a column holds from its header, in several European languages."""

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
#: Words around the name of a part that do not change which part it is, as in "ISO week" or "day of year".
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
    """Return the header as lower-case words with single spaces, splitting camelCase and snake_case."""
    return re.sub(r"[-_. ]+", " ", header_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))).strip()


def names_time(header: str) -> bool:
    """Whether the header holds a word for a time, such as "date" or "week"."""
    return bool(_TIME.search(header_key(header)))


def part_named(header: str) -> str | None:
    """Return the part of a time, such as "week", if the header names that and nothing else; otherwise None."""
    word = _QUALIFIERS.sub("", _words(header))
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, word)), None)


def names_series(header: str) -> bool:
    """Whether the header is a usual one for the labels of a long table's series, such as "region"."""
    return bool(_SERIES.fullmatch(_words(header)))


def names_identifier(header: str) -> bool:
    """Whether the header's last word marks an identifier, such as "id" or "code"."""
    return _words(header).split(" ")[-1] in ("id", "fips", "geoid", "code")


def names_calendar(header: str) -> bool:
    """Whether the header names a calendar covariate, such as "weekday", which is unlikely to be y."""
    return bool(_CALENDAR.fullmatch(_words(header)))
