"""Finds the step between sorted times, and each time's *slot*: its number of steps from the first."""

from dataclasses import dataclass

import numpy as np

from ismcmc.tables.table_format import PERIOD_MONTHS, PERIOD_SECONDS, SECONDS_PER_DAY
from ismcmc.tables.times.timeline import MONDAY_TO_FRIDAY, decimal_places

SECOND = 1_000_000  # dates are counted in microseconds
DAY = SECONDS_PER_DAY * SECOND  # also in microseconds


@dataclass(frozen=True)
class Spacing:
    """Sorted times, with the regular grid that they lie on if there is one."""

    kind: str  # as in Timeline
    values: np.ndarray  # floats, datetime64[M] for the calendar kinds, or else datetime64[us]
    step: float  # in the unit of `values`; the median gap where the times are irregular
    slots: np.ndarray | None  # each time's count of steps from the first; None where irregular
    weekmask: str = MONDAY_TO_FRIDAY

    def every_slot(self) -> np.ndarray:
        """Return the (slot,) times of the whole grid, including those that have no row."""
        assert self.slots is not None
        counts = np.arange(self.slots[-1] + 1)
        if self.kind == "number":
            decimals = decimal_places(self.values)
            if self.step < 10.0**-decimals:
                decimals = decimal_places(np.array([self.step]))
            times = (self.values[0] + counts * self.step).round(decimals)
        elif self.kind == "trading day":
            first = self.values[0].astype("datetime64[D]")
            times = np.busday_offset(first, counts, weekmask=self.weekmask).astype("datetime64[us]")
        else:
            unit = np.datetime_data(self.values.dtype)[0]
            times = self.values[0] + (counts * round(self.step)).astype(f"timedelta64[{unit}]")
        times[self.slots] = self.values
        return times

    def frequency(self) -> str:
        """The step as a value of `data.frequency`."""
        if self.kind == "number":
            return f"{self.step:.10g}"
        in_months = self.kind in PERIOD_MONTHS
        length = self.step if in_months else max(1, round(self.step / SECOND))
        units = PERIOD_MONTHS if in_months else PERIOD_SECONDS
        count, unit = next((round(length // size), unit) for unit, size in units.items() if length % size == 0)
        return unit if count == 1 else f"{count} {unit}s"


def number_spacing(numbers: np.ndarray, step: float | None) -> Spacing:
    """Return the spacing of sorted numeric times, with the stated `step`, or else a detected one.

    They are regular if at least half of the gaps are one step, and every time lies on the grid up to its rounding.
    """
    if step is not None:
        return Spacing("number", numbers, step, ((numbers - numbers[0]) / step).round())
    gaps = np.diff(numbers)
    if gaps.size == 0:
        return Spacing("number", numbers, 1.0, np.zeros(1))
    shortest = gaps[gaps < 1.5 * gaps.min()]
    slots = np.concatenate([[0], (gaps / shortest.mean()).round().cumsum()])
    step = float((numbers[-1] - numbers[0]) / slots[-1])
    # Twelfths of a year, written as 1969.083 and 1969.167, are regular up to their rounding.
    rounding = 10.0 ** -decimal_places(numbers)
    slack = 1e-6 * step + (rounding if rounding <= min(0.01, step / 5) else 0)
    if shortest.size >= gaps.size / 2 and np.abs(numbers[0] + slots * step - numbers).max() <= slack:
        return Spacing("number", numbers, float(f"{step:.12g}"), slots)
    return Spacing("number", numbers, float(f"{np.median(gaps):.12g}"), None)


def date_spacing(dates: np.ndarray, spelled_period: str | None) -> Spacing:
    """Detect the spacing of sorted dates: instants, calendar periods, trading days or other days.

    `spelled_period` is "month" or "quarter" if the dates were written as such.
    """
    days = dates.astype("datetime64[D]")
    clocks = dates - days
    if (clocks != clocks[0]).any() or (dates.size == 1 and clocks.astype(np.int64)[0]):
        return _fixed_spacing("instant", dates)
    if spelled_period or _are_monthly(days):
        months = days.astype("datetime64[M]")
        gaps = np.diff(months).astype(np.int64)
        step = int(np.gcd.reduce(gaps)) if gaps.size else PERIOD_MONTHS[spelled_period or "month"]
        kind = _calendar_kind(months[0], step, spelled_period)
        return Spacing(kind, months, step, (months - months[0]).astype(np.int64) // step)
    dates = days.astype("datetime64[us]")
    if weekmask := _trading_week(days):
        return Spacing("trading day", dates, DAY, np.arange(days.size), weekmask)
    return _fixed_spacing("date", dates)


def stated_spacing(dates: np.ndarray, count: int, unit: str) -> Spacing:
    """Return the spacing of `count` × `unit` from `data.frequency`, with each date put in a slot."""
    if unit in PERIOD_MONTHS:
        size = PERIOD_MONTHS[unit]
        periods = dates.astype("datetime64[M]").astype(np.int64) // size
        months = (periods * size).astype("datetime64[M]")
        return Spacing(unit, months, count * size, (periods - periods[0]) // count)
    step = count * PERIOD_SECONDS[unit] * SECOND
    kind = "date" if unit in ("day", "week") else "instant"
    if kind == "date":
        dates = dates.astype("datetime64[D]").astype("datetime64[us]")
    # The nearest slot, so that a weekly report moved by a holiday keeps its week.
    return Spacing(kind, dates, step, ((dates - dates[0]).astype(np.int64) + step // 2) // step)


def _fixed_spacing(kind: str, dates: np.ndarray) -> Spacing:
    """Return the spacing of dates whose step is a fixed length of time.

    They are regular if every gap is a multiple of the shortest, and at least half are equal to it.
    """
    gaps = np.diff(dates).astype(np.int64)
    if gaps.size == 0:
        return Spacing(kind, dates, DAY, np.zeros(1))
    step = int(gaps.min())
    if not (gaps % step).any() and (gaps == step).mean() >= 0.5:
        return Spacing(kind, dates, step, (dates - dates[0]).astype(np.int64) // step)
    if kind == "date":
        resolution = DAY
    elif step >= SECOND:
        resolution = SECOND
    else:
        resolution = 1
    return Spacing(kind, dates, round(float(np.median(gaps)) / resolution) * resolution, None)


def _are_monthly(days: np.ndarray) -> bool:
    """Whether there is at most one date a month, always on the same day or near the month's start or end."""
    months = days.astype("datetime64[M]")
    if days.size < 2 or (np.diff(months).astype(np.int64) == 0).any():
        return False
    since_start = (days - months).astype(np.int64)
    until_end = (months + np.timedelta64(1, "M") - days).astype(np.int64) - 1
    same_day = (since_start == since_start.max()) | (until_end == 0)
    return bool(same_day.all() or since_start.max() <= 4 or until_end.max() <= 4)


def _calendar_kind(first: np.datetime64, step: int, spelled_period: str | None) -> str:
    """Return "year", "quarter" or "month" for dates that are `step` months apart.

    Dates stand for years or quarters only if they fall in the first or the last month of them.
    """
    if spelled_period == "quarter":
        return "quarter"
    month = int(first.astype(np.int64)) % 12
    if step % 12 == 0 and month in (0, 11):
        return "year"
    return "quarter" if step == 3 and month % 3 != 1 else "month"


def _trading_week(days: np.ndarray) -> str | None:
    """Return NumPy's weekmask for daily data that skip the same one or two days of every week, or None."""
    seen = np.bincount((days.astype(np.int64) + 3) % 7, minlength=7) > 0  # day 0 was a Thursday
    if not seen[5:].any():
        weekmask = MONDAY_TO_FRIDAY
    elif seen.sum() in (5, 6) and days.size >= 20:
        weekmask = "".join(str(int(day)) for day in seen)
    else:
        return None
    working_gaps = np.busday_count(days[:-1], days[1:], weekmask=weekmask)
    skips_days_off = (np.diff(days).astype(np.int64) > working_gaps).any()
    return weekmask if skips_days_off and (working_gaps == 1).mean() >= 0.5 else None
