"""Finds the row of a time that a user names, as in a command's flag."""

import re
import warnings
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.table_format import SECONDS_PER_DAY
from ismcmc.tables.times.timeline import CALENDAR_KINDS, Timeline

_ISO = re.compile(r"(\d{4}(?:-\d\d(?:-\d\d(?:[T ]\d\d(?::\d\d(?::\d\d(?:\.\d{1,6})?)?)?)?)?)?)(Z|[-+]\d\d:\d\d)?")


def _span(text: str, timeline: Timeline) -> tuple[Any, Any, np.ndarray]:
    """Return the first and last moment that the text covers, and the (row,) moments at which the rows begin.

    For example, "2020" covers that whole year. Raises ValueError if the text is no time of the timeline's kind.
    """
    if timeline.kind == "number":
        if not np.isfinite(number := float(text)):
            raise ValueError(text)
        return number, number, timeline.values
    values = timeline.values
    tick = np.timedelta64(1, "us")
    if quarter := re.fullmatch(r"(\d{4})[- ]?Q([1-4])", text, re.IGNORECASE):
        first = np.datetime64(f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}")
        return first, first + 3 - tick, values
    if not (parts := _ISO.fullmatch(text)):
        raise ValueError(text)
    text = text if timeline.is_zoned else parts[1]  # the rows have lost their zone, and keep their own clock
    if timeline.is_zoned and not parts[2]:  # on the rows' own clock
        values = np.array([re.sub(r"(Z|[-+]\d\d:\d\d(:\d\d)?)$", "", label) for label in timeline.labels], values.dtype)
    with warnings.catch_warnings(action="ignore"):  # NumPy turns an offset into UTC, and says so
        first = np.datetime64(text)
    return first, first + 1 - tick, values


def row_at(timeline: Timeline, time: Any, flag: str, last: bool = False) -> int:
    """Return the index of the first row from `time` on or, with `last`, of the last row up to it.

    A row covers its whole period, so a day in March finds a monthly table's March. `flag` names the option in messages.
    """
    text = str(time).strip()
    labels = timeline.labels
    try:
        begins, ends, values = _span(text, timeline)
    except ValueError:
        raise InputError(f"{flag} {text}: write a time as the data's are shown, such as {labels[-1]}.") from None
    row_ends = values
    if timeline.kind in CALENDAR_KINDS:
        row_ends = values.astype("datetime64[M]") + round(timeline.step) - np.timedelta64(1, "us")
    elif timeline.kind != "number":
        if timeline.regular and timeline.kind != "trading day":
            seconds = timeline.step
        elif timeline.kind == "instant":
            seconds = 0
        else:
            seconds = SECONDS_PER_DAY
        row_ends = values + np.timedelta64(max(round(seconds * 1e6) - 1, 0), "us")
    rows = np.flatnonzero(values <= ends if last else row_ends >= begins)
    if not len(rows) or (last and begins > row_ends[-1]):
        raise InputError(f"{flag} {text} is outside the data, which run from {labels[0]} to {labels[-1]}.")
    return int(rows[-1 if last else 0])
