"""Puts rows in time order, refuses duplicates, and leaves room for absent periods."""

from dataclasses import dataclass, replace

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reading.cells import quoted
from ismcmc.reading.grid import Grid
from ismcmc.reading.spacing import SECOND, Spacing, date_spacing, number_spacing, stated_spacing
from ismcmc.reading.table_format import TableFormat
from ismcmc.reading.time_column import Times, read_times
from ismcmc.reading.timeline import CALENDAR_KINDS, Timeline, time_labels

ABSENT = -1
_MOST_ABSENT_PERIODS = 5_000_000
_ROWS_MEND = 'data.frequency = "rows" takes the rows as consecutive'


@dataclass(frozen=True)
class Arrangement:
    timeline: Timeline
    rows: np.ndarray  # for each time, the row of the grid, or ABSENT


def arrange(grid: Grid, index: int, table_format: TableFormat, *, continuous: bool) -> Arrangement:
    """Arranges the grid's rows by its column `index`, and notes on the grid what that took."""
    return _Arranger(grid, index, table_format, continuous).arrangement()


class _Arranger:
    def __init__(self, grid: Grid, index: int, table_format: TableFormat, continuous: bool) -> None:
        self.grid, self.index, self.table_format, self.continuous = grid, index, table_format, continuous
        self.times: Times = read_times(grid, index, table_format)
        self.order = np.argsort(self.times.values, kind="stable")

    def arrangement(self) -> Arrangement:
        values = self.times.values[self.order]
        self._refuse_duplicates(values, "time")
        if (np.diff(self.order) < 0).any():
            was = "newest first" if (np.diff(self.order) < 0).all() else "out of order"
            self._note(f"the rows were {was}, and are now sorted by {self.grid.headers[self.index]!r}.")
        spacing = self._spacing(values)
        if self.table_format.frequency == "rows":
            timeline = self._timeline(spacing, spacing.values)
            counted = [float(row) for row in range(1, len(values) + 1)]
            return Arrangement(replace(timeline, positions=counted, position_step=1.0), self.order)
        if spacing.kind == "number" and self.continuous:
            return Arrangement(self._timeline(spacing, spacing.values), self.order)
        if spacing.slots is None or self._too_sparse(spacing):
            return Arrangement(self._irregular_timeline(replace(spacing, slots=None)), self.order)
        if spacing.kind == "trading day":
            self._note_trading_days(spacing)
            return Arrangement(self._timeline(spacing, spacing.values), self.order)
        return self._filled(replace(spacing, slots=spacing.slots.astype(np.int64)))

    def _spacing(self, values: np.ndarray) -> Spacing:
        period, step = self.table_format.period, self.table_format.numeric_step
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

    def _too_sparse(self, spacing: Spacing) -> bool:
        """Filling more periods than there are rows needs the user's word: it may be a mistyped year."""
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
            f"{_ROWS_MEND}.",
        )

    def _filled(self, spacing: Spacing) -> Arrangement:
        timeline = self._timeline(spacing, spacing.every_slot())
        rows = np.full(len(timeline.labels), ABSENT)
        rows[spacing.slots] = self.order
        if (absent := np.flatnonzero(rows == ABSENT)).size:
            listed = ", ".join(timeline.labels[slot] for slot in absent[:3]) + ", ..." * (absent.size > 3)
            count = "1 absent period is" if absent.size == 1 else f"{absent.size:,} absent periods are"
            self._note(f"{count} filled in as missing ({listed}); {_ROWS_MEND}.")
        return Arrangement(timeline, rows)

    def _timeline(self, spacing: Spacing, values: np.ndarray) -> Timeline:
        numeric = spacing.kind == "number"
        return Timeline(
            labels=time_labels(values, spacing.kind, utc=self.times.utc),
            positions=(values if numeric else np.arange(1.0, len(values) + 1)).tolist(),
            kind=spacing.kind,
            step=float(spacing.step if numeric or spacing.kind in CALENDAR_KINDS else spacing.step / SECOND),
            position_step=spacing.step if numeric else 1.0,
            regular=spacing.slots is not None,
            weekmask=spacing.weekmask,
        )

    def _irregular_timeline(self, spacing: Spacing) -> Timeline:
        timeline = self._timeline(spacing, spacing.values)
        if self.continuous:
            self._note("the dates are unevenly spaced, so time is counted in days, from 1 at the first row.")
        else:
            self._note(
                "the times are unevenly spaced, but the model takes the rows as equally spaced. "
                "If they have a period, name it in data.frequency to fill the absent ones."
            )
        if spacing.kind == "number":
            return timeline
        dates = spacing.values.astype("datetime64[us]")
        days = (dates - dates[0]) / np.timedelta64(1, "D")
        step_in_days = timeline.step * (365.25 / 12 if spacing.kind in CALENDAR_KINDS else 1 / 86_400)
        return replace(timeline, positions=(days + 1).tolist(), position_step=step_in_days)

    def _note_trading_days(self, spacing: Spacing) -> None:
        remark = 'the dates are trading days, taken as consecutive; data.frequency = "day" fills the others.'
        days = spacing.values.astype("datetime64[D]")
        gaps = np.diff(days).astype(np.int64)
        if gaps.max() > 10:
            remark += f" The longest gap is {gaps.max()} days, after {days[gaps.argmax()]}."
        self._note(remark)

    def _refuse_duplicates(self, keys: np.ndarray, what: str) -> None:
        if (repeats := np.flatnonzero(keys[1:] == keys[:-1])).size:
            earlier = self.grid.row_numbers[self.order[repeats[0]]]
            raise self._error(
                int(repeats[0]) + 1,
                f"is a duplicate: {self.grid.row_word} {earlier} has the same {what}. "
                "Keep one row for each, by deleting or combining the others.",
            )

    def _note(self, remark: str) -> None:
        self.grid.notes.append(f"{self.grid.name}: {remark}")

    def _error(self, rank: int, reason: str) -> InputError:
        row = self.order[rank]
        cell = self.grid.column(self.index)[row]
        return InputError(f"{self.grid.cell_place(row, self.index)}: {quoted(cell)} {reason}")
