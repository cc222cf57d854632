"""Looks over a table whose columns are not known yet."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.categories import holds_text
from ismcmc.tables.cells import cell_text, is_number, missing_spellings
from ismcmc.tables.date_spellings import is_date, month_named
from ismcmc.tables.files.formats import file_grid
from ismcmc.tables.grid import Grid, Request
from ismcmc.tables.header_words import names_calendar, names_identifier, names_series, names_time, part_named
from ismcmc.tables.number_columns import read_numbers
from ismcmc.tables.selection import chosen_rows, separating_columns
from ismcmc.tables.table_format import DETECT, TableFormat
from ismcmc.tables.times.parts import RANGES, joined_times, part_spelled

_SAMPLED_CELLS = 500
_FORMS = [
    ("date",),
    ("year", "month", "day"),
    ("year", "day"),
    ("year", "week"),
    ("year", "month"),
    ("year", "quarter"),
]


@dataclass(frozen=True)
class Survey:
    numeric: list[str]  # the columns of numbers, but for times and identifiers; the likeliest y first
    time: str | list[str] | None  # the likeliest time
    months_across: bool = False  # whether each month has a column
    texts: list[str] = field(default_factory=list)  # the columns that may be categories


def survey(path: Path, table_format: TableFormat = DETECT) -> Survey:
    grid = chosen_rows(file_grid(Path(path), Request(), table_format), table_format)
    columns = Columns(grid, table_format)
    time = columns.time()
    numeric = [index for index in columns.numeric if index not in time]
    measured = [index for index in numeric if not columns.is_label(index, alone=len(columns.numeric) == 1)]
    names = [grid.headers[index] for index in time]
    return Survey(
        [grid.headers[index] for index in sorted(measured, key=columns.is_unlikely)],
        names[0] if len(names) == 1 else names or None,
        len({month_named(grid.headers[index]) for index in numeric} - {None}) == 12,
        [
            header
            for index, header in enumerate(grid.headers)
            if index not in time
            and 2 <= len(set(columns.samples[index])) <= 12
            and holds_text(grid, index, table_format)
        ],
    )


class Columns:
    """Goes by most of a column's cells, so that reading it then names a bad cell instead of hiding it."""

    def __init__(self, grid: Grid, table_format: TableFormat, in_any_order: bool = False) -> None:
        self.grid = replace(grid, notes=[])
        self.table_format = table_format
        self._in_any_order = in_any_order
        missing = missing_spellings(table_format)
        stride = len(grid.row_numbers) // _SAMPLED_CELLS + 1
        self.samples: dict[int, list[str]] = {}
        self.numeric: list[int] = []
        self.parts: dict[str, list[int]] = {}  # of the time
        for index, header in enumerate(grid.headers):
            cells = [cell for cell in grid.cells(index) if str(cell).lower() not in missing] if header else []
            cells = cells[::stride] if len(cells) > _SAMPLED_CELLS else cells
            self.samples[index] = texts = list(map(cell_text, cells))
            part: str | None
            if sum(map(is_date, cells)) > len(cells) / 2:
                part = "date"
            elif sum(map(is_number, cells)) > len(cells) / 2:
                self.numeric.append(index)
                part = self._numbered_part(index)
            else:
                part = part_spelled(texts[0]) if texts and all(map(part_spelled, texts[:12])) else None
            if part:
                self.parts.setdefault(part, []).append(index)

    def _numbered_part(self, index: int) -> str | None:
        header = self.grid.headers[index]
        texts = self.samples[index]
        part = "minute" if header == "mm" and "month" in self.parts else part_named(header)
        if part == "minute" and "hour" not in self.parts:
            return None
        numbers = [float(text) for text in texts if text.removesuffix(".0").isdecimal()]
        if len(numbers) < 0.9 * len(texts):
            return None
        if names_time(header) and all(len(text) == 8 for text in texts):
            return "date"
        return part if part and RANGES[part][0] <= min(numbers) and max(numbers) <= RANGES[part][1] + 1 else None

    def is_label(self, index: int, alone: bool) -> bool:
        """Whether a column of numbers is a time, a counter or an identifier."""
        header = self.grid.headers[index]
        if any(index in indices for part, indices in self.parts.items() if part != "hour"):
            return True
        with suppress(InputError):
            values = read_numbers(self.grid, index, self.table_format)
            steps = np.diff(values)
            whole = not (values % 1).any()
            rises = len(steps) >= 9 and (steps >= 0).all() and steps.any()
            is_even = rises and np.ptp(steps[steps > 0]) < 0.15 * steps.max()
            in_years = is_even and values[0] > 1700 and values[-1] < 2200 and steps.max() <= 1
            counts = is_even and whole and (steps == 1).all() and not alone
            is_key = names_identifier(header) or (
                names_series(header) and (rises or len(set(values)) <= len(values) / 3)
            )
            is_key = whole and (is_key or (index in self.parts.get("hour", ()) and values.max() <= 24))
            return bool(in_years or counts or is_key or (is_even and names_time(header)))
        return False

    def is_unlikely(self, index: int) -> bool:
        """As the series to model."""
        return len(set(self.samples[index])) == 1 or names_calendar(self.grid.headers[index])

    def values(self, indices: list[int]) -> np.ndarray | None:
        with suppress(InputError):
            return joined_times(self.grid, indices, self.table_format)[2].instants
        return None

    def _candidates(self) -> Iterator[list[int]]:
        found = False
        for form in _FORMS:
            for first in self.parts.get(form[0], []) if self.parts.keys() >= set(form) else []:
                found = True
                yield (indices := [first, *(self.parts[part][0] for part in form[1:])])
                clock = takewhile(self.parts.__contains__, ("hour", "minute") if form[-1] in ("date", "day") else ())
                for part in clock:
                    yield (indices := [*indices, self.parts[part][0]])
        for index, header in enumerate(self.grid.headers):
            named = names_time(header) or part_named(header) == "year"
            named = named or bool(self.table_format.date_format and index not in self.numeric)
            is_free = self._in_any_order or self.numeric != [index]
            if header and (named or index == 0) and is_free and self._runs_on(index, named, alone=not found):
                yield [index]

    def _runs_on(self, index: int, named: bool, alone: bool) -> bool:
        """Dates and what is named like a time have to be in order or in a long table, and the rest to count by one."""
        if (values := self.values([index])) is None:
            return named and all(len(text) >= 6 and text.isdecimal() for text in self.samples[index])
        gaps = np.diff(values).astype(np.float64)
        if not named and values.dtype.kind != "M":
            return bool(gaps.size > 1 and (gaps == 1).all())
        if self._in_any_order or (gaps > 0).all() or (gaps < 0).all():
            return True
        columns = separating_columns(self.grid, values) if alone else []
        # Months 1 to 12 come again each year, and any column that is the same all year tells the years apart.
        is_cycle = part_named(self.grid.headers[index]) not in (None, "year") and len(np.unique(values)) <= 12
        return bool(columns) and not (
            is_cycle and columns[0] in self.numeric and not names_series(self.grid.headers[columns[0]])
        )

    def time(self) -> list[int]:
        """The first candidate that gives each row its own time, or else the one that comes nearest."""
        if self.grid.time_index is not None:
            return [self.grid.time_index]
        best = list[int]()
        most = -1
        for indices in self._candidates():
            # By its cells, so that one that cannot be read still beats a coarser one, and reading it names the fault.
            count = len(set(zip(*map(self.grid.cells, indices), strict=True)))
            if count == len(self.grid.row_numbers):
                return indices
            if count > most:
                best = indices
                most = count
        return best
