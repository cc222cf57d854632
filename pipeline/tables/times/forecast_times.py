"""Puts the times of a forecast on the data's timeline."""

from dataclasses import replace
from datetime import UTC
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.table_format import SECONDS_PER_DAY
from ismcmc.tables.times.time_column import Times
from ismcmc.tables.times.timeline import CALENDAR_KINDS, Timeline, decimal_places

#: A future table may leave out so many trading days as holidays, or the data's longest run if that is more, plus a
#: tenth of the horizon. More would let forgotten rows pass for holidays. It is a round figure by judgement.
_MOST_HOLIDAYS = 5
_SECOND = np.timedelta64(1, "s")  # a time difference over this is a float in seconds


class Ahead(NamedTuple):
    """The times that a forecast reports, and the steps of the model that reach them."""

    timeline: Timeline  # the rows to report
    sources: np.ndarray  # (reported row,): its index among the given times
    steps: np.ndarray  # (reported row,): its step of the model, from 0. A holiday or a clock change can skip a step
    positions: list[float]  # the model's time at every step, including skipped ones


def consecutive(timeline: Timeline, horizon: int) -> Ahead:
    """Return the `horizon` times that follow the data, for a forecast that is given none."""
    coming = timeline.future(horizon)
    if timeline.zone is None:
        return Ahead(coming, np.arange(horizon), np.arange(horizon), coming.positions)
    zone = ZoneInfo(timeline.zone)
    instants = coming.values
    offsets = np.array([t.replace(tzinfo=UTC).astimezone(zone).utcoffset() for t in instants.tolist()], "m8[us]")
    # Hourly or finer steps are even in UTC. Longer ones keep their local time of day when the clocks change.
    to_local = offsets if timeline.step <= 3600 else np.timedelta64(round(timeline.offset or 0), "s")
    return at_times(timeline, Times(instants + to_local, None, offsets), horizon, continuous=False)


class _Matching:
    """Sorts a future table's times, and matches them to steps of the model in one of four ways."""

    def __init__(self, timeline: Timeline, times: Times) -> None:
        self.timeline = timeline
        kind = timeline.kind
        values = times.values
        offsets = times.offsets
        if kind == "year" and values.dtype.kind != "M" and np.isin(values, np.arange(1, 10_000)).all():
            values = (values.astype(np.int64) - 1970).astype("datetime64[Y]")
        if (values.dtype.kind == "M") == (kind == "number"):
            raise InputError(f"The future table's times are of another kind than the data's, which end at {self.end}.")
        if kind == "instant" and (offsets is not None) != timeline.is_zoned:
            raise InputError(
                f"The future table's times need a time zone if and only if the data's have one: {self.end}."
            )
        values = times.instants if kind == "instant" else values
        self.order = np.argsort(values, kind="stable")
        offsets = None if offsets is None else offsets[self.order]
        self.labels = timeline.labelled(values[self.order], offsets)
        self.values = replace(timeline, labels=self.labels).values
        for earlier, label in zip(self.labels, self.labels[1:], strict=False):
            if earlier == label:
                raise InputError(f"The future table has two rows for {label}. Keep one.")
        self.is_past = self.values <= timeline.last
        #: How far the local clock has moved since the data's last row, in seconds.
        self.clock_shift = (
            np.zeros(len(values)) if timeline.offset is None or offsets is None else offsets / _SECOND - timeline.offset
        )

    @property
    def end(self) -> str:
        """The label of the data's last row."""
        return self.timeline.labels[-1]

    def _distances(self) -> np.ndarray:
        """Return each time's distance from the data's last row, in steps; NaN if it is no trading day."""
        timeline = self.timeline
        last = self.timeline.last
        if timeline.kind == "number":
            return (self.values - last) / timeline.step
        if timeline.kind in CALENDAR_KINDS:
            return (self.values.astype("datetime64[M]") - last.astype("datetime64[M]")).astype(float) / timeline.step
        if timeline.kind == "trading day":
            days = self.values.astype("datetime64[D]")
            counts = np.busday_count(last.astype("datetime64[D]"), days, weekmask=timeline.weekmask)
            return np.where(np.is_busday(days, weekmask=timeline.weekmask), counts, np.nan)
        return ((self.values - last) / _SECOND + self.clock_shift) / timeline.step

    def _first_rows(self, usable: np.ndarray, horizon: int) -> np.ndarray:
        """Return the indices of the first `horizon` sorted times that are `usable` and follow the data."""
        if len(rows := np.flatnonzero(usable & ~self.is_past)) < horizon:
            days = " on trading days" if self.timeline.kind == "trading day" else ""
            raise InputError(
                f"The future table has {len(rows)} row(s){days} after {self.end}, where the data end, and the "
                f"horizon is {horizon}. Add rows, or shorten the horizon."
            )
        return rows[:horizon]

    def _ahead(self, rows: np.ndarray, steps: np.ndarray | None = None, positions: np.ndarray | None = None) -> Ahead:
        """Return the forecast at these sorted times. By default they are consecutive steps of the usual length."""
        steps = np.arange(len(rows)) if steps is None else steps
        every = np.array(self.timeline.future(steps.max() + 1).positions) if positions is None else positions
        shown = replace(self.timeline, labels=[self.labels[row] for row in rows], positions=every[steps].tolist())
        return Ahead(shown, self.order[rows], steps, every.tolist())

    def in_order(self, horizon: int) -> Ahead:
        """Take each time after the data as one step, whatever the gaps between them."""
        return self._ahead(self._first_rows(~self.is_past, horizon))

    def in_continuous_time(self, horizon: int) -> Ahead:
        """Take each time after the data as one step, which is as long as its gap."""
        timeline = self.timeline
        if timeline.kind == "number":
            rows = self._first_rows(~self.is_past, horizon)
            return self._ahead(rows, positions=self.values[rows])
        gaps = self._distances() if timeline.regular else (self.values - timeline.last) / np.timedelta64(1, "D")
        rows = self._first_rows(np.isfinite(gaps), horizon)
        return self._ahead(rows, positions=timeline.positions[-1] + timeline.scale * gaps[rows])

    def on_trading_days(self, horizon: int) -> Ahead:
        """Take the trading days after the data. One that the table leaves out is a holiday."""
        timeline = self.timeline
        distances = self._distances()
        rows = self._first_rows(np.isfinite(distances), horizon)
        steps = distances[rows].astype(np.int64) - 1
        days = timeline.values.astype("datetime64[D]")
        longest = np.busday_count(days[:-1], days[1:], weekmask=timeline.weekmask).max(initial=1) - 1
        if (absent := steps[-1] + 1 - horizon) <= max(longest, _MOST_HOLIDAYS) + horizon // 10:
            return self._ahead(rows, steps if timeline.holidays else None)
        raise InputError(
            f"Between {self.end}, where the data end, and {self.labels[rows[-1]]}, the future table leaves out "
            f"{absent:,} trading days, too many for holidays. Give it a row for each trading day."
        )

    def on_the_grid(self, horizon: int) -> Ahead:
        """Take the next `horizon` times of the data's regular grid, all of which the table must have."""
        timeline = self.timeline
        distances = self._distances()
        is_rounded = timeline.kind == "number" and decimal_places(np.array([timeline.step])) > 2
        slack = 0.15 if is_rounded else 1e-6  # in steps; twelfths of a year, for one, are written rounded
        rows = np.flatnonzero((np.abs(distances - distances.round()) < slack) & ~self.is_past)[:horizon]
        on_the_clock = distances[rows].round()
        # Each time must be one step after the one before, either on the local clock or in UTC.
        increments = [
            np.diff(steps, prepend=0).round(6)
            for steps in (on_the_clock, on_the_clock - self.clock_shift[rows] / timeline.step)
        ]
        follows = np.append((increments[0] == 1) | (increments[1] == 1), len(rows) == horizon)
        if not follows.all():
            needed = timeline.future(horizon).labels
            raise InputError(
                f"The future table has no row for {needed[follows.argmin()]}. It needs {needed[0]} to {needed[-1]}."
            )
        steps = on_the_clock.astype(np.int64) - 1
        # If the clocks go back at once, the hour that comes again is taken a day later in the season.
        return self._ahead(rows, np.where(steps < 0, steps + round(SECONDS_PER_DAY / timeline.step), steps))


def _fine_enough(timeline: Timeline, times: Times) -> Timeline:
    """Return the timeline on which to label a continuous-time forecast, whose times may be finer than the data's.

    Dates become instants if the time of day varies. Times in the middle of the data's years or quarters are refused.
    """
    clocks = times.values - times.values.astype("datetime64[D]")
    if timeline.kind == "date" and (clocks != clocks[0]).any() and times.offsets is None:
        return replace(timeline, kind="instant")
    months = {"year": 12, "quarter": 3}.get(timeline.kind, 1)
    within = set((times.values.astype("datetime64[M]").astype(np.int64) % months).tolist())
    if within not in ({0}, {months - 1}):
        raise InputError(
            f"The data's times are whole {timeline.kind}s, and the future table's lie between. Give {timeline.kind}s."
        )
    return timeline


def at_times(timeline: Timeline, times: Times, horizon: int, continuous: bool, by_rows: bool = False) -> Ahead:
    """Return the first `horizon` of these times that can follow the data. With `by_rows`, each row is one step."""
    if continuous and times.values.dtype.kind == "M":
        timeline = _fine_enough(timeline, times)
    matching = _Matching(timeline, times)
    is_grid = timeline.regular and timeline.kind != "trading day"
    # On a grid the coming times are known, so one table may hold the past too.
    if matching.is_past.all() or (matching.is_past.any() and not is_grid):
        raise InputError(
            f"The future table's {matching.labels[0]} lies in the past: the data end at {matching.end}. "
            "Give the times that follow."
        )
    if continuous and not by_rows:
        return matching.in_continuous_time(horizon)
    if timeline.kind == "trading day":
        return matching.on_trading_days(horizon)
    return matching.on_the_grid(horizon) if is_grid and not by_rows else matching.in_order(horizon)
