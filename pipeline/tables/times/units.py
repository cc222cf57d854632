"""The unit of time in which a continuous-time model has its rates."""

from dataclasses import replace

from ismcmc.base.errors import InputError
from ismcmc.tables.table_format import SECONDS_PER_DAY
from ismcmc.tables.times.timeline import CALENDAR_KINDS, Timeline

_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}  # the mean length of each unit


def _native_days(timeline: Timeline) -> float:
    """Return the length in days of the dates' default unit: their step, or one day if they are irregular."""
    if not timeline.regular:
        return 1.0
    if timeline.kind == "trading day":
        return 7 / timeline.weekmask.count("1")
    return timeline.step * _DAYS["month"] if timeline.kind in CALENDAR_KINDS else timeline.step / SECONDS_PER_DAY


def in_unit(timeline: Timeline, unit: str, frequency: str | None) -> Timeline:
    """Return the timeline with its positions in `unit`, the first still at 1. `frequency` is `data.frequency`."""
    if timeline.kind == "number" or frequency == "rows":
        raise InputError(
            f"data.time_unit = {unit!r} needs dates in data.time, and no data.frequency = 'rows'. Otherwise the rates "
            "are for one unit of the numbers in that column, or for one row. Remove it."
        )
    scale = _native_days(timeline) / _DAYS[unit]
    positions = [1 + (position - 1) * scale for position in timeline.positions]
    return replace(timeline, positions=positions, position_step=timeline.position_step * scale, unit=unit, scale=scale)


def unit_text(timeline: Timeline, column: str | None, frequency: str | None) -> str:
    """Return the unit of the timeline's positions in words, such as "week".

    `column` is the name of the time column, and `frequency` is `data.frequency`.
    """
    if timeline.unit:
        return timeline.unit
    if not column or frequency == "rows":
        return "row"
    if timeline.kind == "number":
        return f"unit of the column {column!r}"
    if timeline.kind == "trading day" and timeline.regular:
        return "trading day"
    days = _native_days(timeline)
    for name, length in reversed((_DAYS | {"hour": 1 / 24, "minute": 1 / 1440}).items()):
        if abs(days / length - 1) < 1e-9:
            return name
    return f"{days / _DAYS['month']:g} months" if timeline.kind in CALENDAR_KINDS else f"{days:g} days"
