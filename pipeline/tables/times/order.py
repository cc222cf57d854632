"""Puts rows in time order, refuses duplicates, and leaves room for absent periods."""

from dataclasses import dataclass, replace

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.grid import Grid, Needs
from ismcmc.tables.table_format import SECONDS_PER_DAY, TableFormat
from ismcmc.tables.times.spacing import DAY, SECOND, Spacing, date_spacing, number_spacing, stated_spacing
from ismcmc.tables.times.time_column import Times
from ismcmc.tables.times.timeline import CALENDAR_KINDS, Timeline, local_labels, time_labels

ABSENT = -1  # in place of a row's index, for a period that the table has no row for
_MOST_ABSENT_PERIODS = 5_000_000  # bounds the memory that a stated frequency can fill; a round figure by judgement
_ROWS_REMEDY = 'data.frequency = "rows" takes the rows as consecutive'


@dataclass(frozen=True)
class Arrangement:
    """The timeline of a table, and which of the grid's rows belongs at each of its times."""

    timeline: Timeline
    rows: np.ndarray  # for each time, the row of the grid, or ABSENT


def arrange(grid: Grid, index: int, times: Times, table_format: TableFormat, needs: Needs) -> Arrangement:
    """Return the grid's rows in the order of the `times` in its column `index`, with absent periods filled in.

    Any sorting or filling is recorded in the grid's notes.
    """
    return _Arranger(grid, index, times, table_format, needs).arrangement()


class _Arranger:
    """Does the work of `arrange`. `order` holds the grid's rows in time order; a *rank* is a position in it."""

    def __init__(self, grid: Grid, index: int, times: Times, table_format: TableFormat, needs: Needs) -> None:
        self.grid = grid
        self.index = index
        self.times = times
        self.table_format = table_format
        self.continuous = needs.continuous
        self.periods = needs.periods
        # Daily data keep their local dates: in UTC, daylight saving would make the days uneven.
        self.utc = times.offsets is not None and _has_clock(times.values)
        self.values = times.instants if self.utc else times.values
        self.order = np.argsort(self.values, kind="stable")

    def arrangement(self) -> Arrangement:
        """Sort the rows, find their spacing, and choose the timeline that suits it and the model."""
        values = self.values[self.order]
        self._refuse_duplicates(values, "time")
        if (np.diff(self.order) < 0).any():
            was = "newest first" if (np.diff(self.order) < 0).all() else "out of order"
            self.grid.note(f"the rows were {was}, and are now sorted by {self.grid.headers[self.index]!r}.")
        if self.utc and self.periods and self.table_format.frequency != "rows" and (local := self._by_local_clock()):
            return local
        spacing = self._spacing(values)
        if self.table_format.frequency == "rows":
            timeline = self._timeline(spacing, spacing.values)
            counted = [float(row) for row in range(1, len(values) + 1)]
            return Arrangement(replace(timeline, positions=counted, position_step=1.0), self.order)
        if spacing.kind == "number" and self.continuous:
            return Arrangement(self._timeline(spacing, spacing.values), self.order)
        if spacing.slots is None or self._check_sparsity(spacing):
            return Arrangement(self._irregular_timeline(replace(spacing, slots=None)), self.order)
        if spacing.kind == "trading day":
            return self._by_trading_days(spacing)
        return self._filled(replace(spacing, slots=spacing.slots.astype(np.int64)))

    def _by_trading_days(self, spacing: Spacing) -> Arrangement:
        """Arrange trading days as consecutive rows, unless the model has a season of whole weeks.

        Under such a season a holiday needs a row of missing values, or it would shift the weekdays after it.
        """
        days = spacing.values.astype("datetime64[D]")
        if any(period % spacing.weekmask.count("1") == 0 for period in self.periods):
            spacing = replace(spacing, slots=np.busday_count(days[0], days, weekmask=spacing.weekmask))
            self._check_sparsity(spacing)
            filled = self._filled(spacing)
            return replace(filled, timeline=replace(filled.timeline, holidays=True))
        remark = 'the dates are trading days, taken as consecutive; data.frequency = "day" fills the others.'
        gaps = np.diff(days).astype(np.int64)
        if gaps.max() > 10:
            remark += f" The longest gap is {gaps.max()} days, after {days[gaps.argmax()]}."
        self.grid.note(remark)
        return Arrangement(self._timeline(spacing, spacing.values), self.order)

    def _by_local_clock(self) -> Arrangement | None:
        """Arrange a row for each step of the local clock, so that a season keeps to local time.

        Returns None unless the local times are regular instants and a season lasts whole days. When the clocks go
        forward the skipped times become absent rows, and when they go back the repeated times are left out.
        """
        assert self.times.offsets is not None
        local, first = np.unique(self.times.values[self.order], return_index=True)
        stated = self.table_format.period
        spacing = stated_spacing(local, *stated) if stated else date_spacing(local, None)
        if spacing.kind != "instant" or spacing.slots is None or all(spacing.step * p % DAY for p in self.periods):
            return None
        repeated = np.delete(self.order, first)
        self.order = self.order[first]
        if repeated.size:
            self.grid.note(
                f"where the clocks go back, the season has room for one of two rows with the same local time, so the "
                f"second is left out ({repeated.size}, the first being {self.grid.row_word} "
                f"{self.grid.row_numbers[repeated[0]]})."
            )
        spacing = self._spacing(local)
        self._check_sparsity(spacing)
        assert spacing.slots is not None
        offsets = self.times.offsets[self.order]
        # An absent row keeps the offset before it. One in a skipped hour gets the last seconds before the change.
        slot_offsets = offsets[np.searchsorted(spacing.slots, np.arange(spacing.slots[-1] + 1), "right") - 1]
        # The running minimum from the end makes the instants in UTC rise by at least one tick from row to row.
        ticks = np.arange(len(slot_offsets)).astype("timedelta64[s]" if spacing.step >= SECOND else "timedelta64[us]")
        instants = np.minimum.accumulate((spacing.every_slot() - slot_offsets - ticks)[::-1])[::-1] + ticks
        varies = bool((offsets != offsets[0]).any())
        filled = self._filled(
            spacing, local_labels(instants, slot_offsets) if varies else time_labels(instants, "instant", utc=True)
        )
        offset = float(offsets[-1] / np.timedelta64(1, "s"))
        return replace(filled, timeline=replace(filled.timeline, offset=offset, zone=self.times.zone))

    def _spacing(self, values: np.ndarray) -> Spacing:
        """Return the spacing of the sorted times, as stated or detected, and refuse two in one period."""
        period = self.table_format.period
        step = self.table_format.numeric_step
        stated = f"data.frequency = {self.table_format.frequency!r}"
        if values.dtype.kind != "M":
            if period is not None:
                are_years = period[1] == "year" and (values == values.round()).all()
                if not are_years:
                    raise self._error(0, f'is a number, so {stated} does not apply. Give the step, such as "1".')
                step = period[0]
            spacing = number_spacing(values, step)
            if step is not None and not self.continuous:
                off_step = np.abs((values - values[0]) / step - spacing.slots) > 0.25
                if off_step.any():
                    raise self._error(int(off_step.argmax()), f"is between two steps of {stated}. Correct one.")
        elif step is not None:
            raise self._error(0, f'is a date, so {stated} does not apply. Name a period, such as "day".')
        else:
            spacing = stated_spacing(values, *period) if period else date_spacing(values, self.times.period)
        if spacing.slots is not None and not (self.continuous and spacing.kind == "number"):
            self._refuse_duplicates(spacing.slots, f"period ({stated})")
        return spacing

    def _check_sparsity(self, spacing: Spacing) -> bool:
        """Return whether too many periods are absent to fill, or raise an error if that stops the model.

        More absent periods than rows may come from a mistyped year, so they are filled only if `data.frequency` is
        stated. Without it, a continuous-time model can take the times as irregular, and only then is True returned.
        """
        assert spacing.slots is not None
        present = len(spacing.slots)
        absent = int(spacing.slots[-1]) + 1 - present
        stated = self.table_format.frequency is not None
        if absent <= (_MOST_ABSENT_PERIODS if stated else max(present, 12)):
            return False
        if self.continuous and not stated:
            return True
        fill = f'data.frequency = "{spacing.frequency()}" fills the gaps with missing values'
        raise self._error(
            int(np.diff(spacing.slots).argmax()) + 1,
            f"follows the longest gap of a series with {present:,} rows and {absent:,} absent periods. "
            f"Check the time. If it is right, {'use a longer data.frequency' if stated else fill}, or "
            f"{_ROWS_REMEDY}.",
        )

    def _filled(self, spacing: Spacing, labels: list[str] | None = None) -> Arrangement:
        """Return the arrangement with a row for every slot. `labels`, if given, replace the usual ones."""
        timeline = self._timeline(spacing, spacing.every_slot())
        timeline = replace(timeline, labels=labels or timeline.labels)
        rows = np.full(len(timeline.labels), ABSENT)
        rows[spacing.slots] = self.order
        if (absent := np.flatnonzero(rows == ABSENT)).size:
            listed = ", ".join(timeline.labels[slot] for slot in absent[:3])
            if absent.size > 3:
                listed += ", ..."
            count = "1 absent period is" if absent.size == 1 else f"{absent.size:,} absent periods are"
            self.grid.note(f"{count} filled in as missing ({listed}); {_ROWS_REMEDY}.")
        return Arrangement(timeline, rows)

    def _timeline(self, spacing: Spacing, values: np.ndarray) -> Timeline:
        """Return the timeline of `values`. Numbers are their own positions, and dates are at 1, 2, 3, ..."""
        numeric = spacing.kind == "number"
        return Timeline(
            labels=time_labels(values, spacing.kind, utc=self.utc),
            positions=(values if numeric else np.arange(1.0, len(values) + 1)).tolist(),
            kind=spacing.kind,
            step=float(spacing.step if numeric or spacing.kind in CALENDAR_KINDS else spacing.step / SECOND),
            position_step=spacing.step if numeric else 1.0,
            regular=spacing.slots is not None,
            weekmask=spacing.weekmask,
        )

    def _irregular_timeline(self, spacing: Spacing) -> Timeline:
        """Return the timeline of uneven times. Dates get their positions in days, from 1."""
        timeline = self._timeline(spacing, spacing.values)
        if self.continuous:
            self.grid.note("the dates are unevenly spaced, so time is counted in days, from 1 at the first row.")
        else:
            self.grid.note(
                "the times are unevenly spaced, but the model takes the rows as equally spaced. "
                "If they have a period, name it in data.frequency to fill the absent ones."
            )
        if spacing.kind == "number":
            return timeline
        dates = spacing.values.astype("datetime64[us]")
        days = (dates - dates[0]) / np.timedelta64(1, "D")
        step_in_days = timeline.step * (365.25 / 12 if spacing.kind in CALENDAR_KINDS else 1 / SECONDS_PER_DAY)
        return replace(timeline, positions=(days + 1).tolist(), position_step=step_in_days)

    def _refuse_duplicates(self, keys: np.ndarray, what: str) -> None:
        """Refuse two equal neighbours among the sorted `keys`, which the message calls `what`."""
        if (repeats := np.flatnonzero(keys[1:] == keys[:-1])).size:
            is_night = keys.dtype.kind == "M" and 0 < keys[repeats[0]].tolist().hour < 4 and not self.utc
            earlier = self.grid.row_numbers[self.order[repeats[0]]]
            raise self._error(
                int(repeats[0]) + 1,
                f"is a duplicate: {self.grid.row_word} {earlier} has the same {what}. "
                "Keep one row for each, by deleting or combining the others"
                + (", or, if the clocks went back, give the times their offsets." if is_night else "."),
            )

    def _error(self, rank: int, reason: str) -> InputError:
        return self.grid.error(self.order[rank], self.index, reason)


def _has_clock(dates: np.ndarray) -> bool:
    """Whether the time of day matters: it varies, or the only date is not at midnight."""
    clocks = np.unique((dates - dates.astype("datetime64[D]")).astype(np.int64))
    return len(clocks) > 1 or (len(dates) == 1 and bool(clocks[0]))
