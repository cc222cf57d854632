"""Guesses the roles of a table's columns: which hold the time, the measurements and the categories.

The thresholds here are round figures chosen by judgement.
"""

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

_SAMPLED_CELLS = 500  # the most cells by which a column is judged; more would be surer, but slower
_MOST_OFFERED_LEVELS = 12  # a column with more distinct texts is not suggested as categories
#: The combinations of columns that make a date, in order of preference.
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
    """What the columns of a table seem to hold, by their headers. `ismcmc init` makes its guesses from this."""

    numeric: list[str]  # the columns of numbers, but for times and identifiers; the likeliest y first
    time: str | list[str] | None  # the likeliest time
    months_across: bool = False  # whether each month has a column
    texts: list[str] = field(default_factory=list)  # the columns that may be categories


def survey(path: Path, table_format: TableFormat = DETECT) -> Survey:
    """Read a file, and return the likely roles of its columns in the rows that `data.where` keeps."""
    grid = chosen_rows(file_grid(Path(path), Request(), table_format), table_format)
    columns = Columns(grid, table_format)
    time = columns.time()
    numeric = [index for index in columns.numeric if index not in time]
    measured = [index for index in numeric if not columns.is_label(index, alone=len(columns.numeric) == 1)]
    time_names = [grid.headers[index] for index in time]
    months = {month_named(grid.headers[index]) for index in numeric} - {None}
    return Survey(
        numeric=[grid.headers[index] for index in sorted(measured, key=columns.is_unlikely)],
        time=time_names[0] if len(time_names) == 1 else time_names or None,
        months_across=len(months) == 12,
        texts=[
            header
            for index, header in enumerate(grid.headers)
            if index not in time
            and 2 <= len(set(columns.samples[index])) <= _MOST_OFFERED_LEVELS
            and holds_text(grid, index, table_format)
        ],
    )


class Columns:
    """Classifies the columns of a grid as dates, parts of a time, numbers or text.

    A column is classified by the majority of its cells. So one with a bad cell keeps its role, and reading it later
    names that cell. With `in_any_order`, a time column need not be sorted.
    """

    def __init__(self, grid: Grid, table_format: TableFormat, in_any_order: bool = False) -> None:
        self.grid = replace(grid, notes=[])
        self.table_format = table_format
        self._in_any_order = in_any_order
        missing = missing_spellings(table_format)
        stride = len(grid.row_numbers) // _SAMPLED_CELLS + 1
        self.samples: dict[int, list[str]] = {}  # by column: evenly spaced cells that are not missing, as text
        self.numeric: list[int] = []  # the columns that mostly hold numbers
        self.parts: dict[str, list[int]] = {}  # by part of a time, such as "year": the columns that may hold it
        for index, header in enumerate(grid.headers):
            cells = [cell for cell in grid.cells(index) if str(cell).lower() not in missing] if header else []
            cells = cells[::stride] if len(cells) > _SAMPLED_CELLS else cells
            texts = list(map(cell_text, cells))
            self.samples[index] = texts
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
        """Return the part of a time that a column of numbers holds, by its header and its range, or None."""
        header = self.grid.headers[index]
        texts = self.samples[index]
        part = "minute" if header == "mm" and "month" in self.parts else part_named(header)
        if part == "minute" and "hour" not in self.parts:
            return None
        numbers = [float(text) for text in texts if text.removesuffix(".0").isdecimal()]
        if len(numbers) < 0.9 * len(texts):
            return None
        if names_time(header) and all(len(text) == 8 for text in texts):  # YYYYMMDD
            return "date"
        return part if part and RANGES[part][0] <= min(numbers) and max(numbers) <= RANGES[part][1] + 1 else None

    def is_label(self, index: int, alone: bool) -> bool:
        """Whether a column of numbers is a time, a row counter or an identifier, and so no measurement.

        `alone` says that it is the only column of numbers, which is then not taken for a row counter.
        """
        header = self.grid.headers[index]
        if any(index in indices for part, indices in self.parts.items() if part != "hour"):
            return True
        with suppress(InputError):
            values = read_numbers(self.grid, index, self.table_format)
            steps = np.diff(values)
            whole = not (values % 1).any()
            rises = len(steps) >= 9 and (steps >= 0).all() and steps.any()
            rises_evenly = rises and np.ptp(steps[steps > 0]) < 0.15 * steps.max()
            in_years = rises_evenly and values[0] > 1700 and values[-1] < 2200 and steps.max() <= 1
            is_counter = rises_evenly and whole and (steps == 1).all() and not alone
            is_identifier = names_identifier(header) or (
                names_series(header) and (rises or len(set(values)) <= len(values) / 3)
            )
            is_key = whole and (is_identifier or (index in self.parts.get("hour", ()) and values.max() <= 24))
            return bool(in_years or is_counter or is_key or (rises_evenly and names_time(header)))
        return False

    def is_unlikely(self, index: int) -> bool:
        """Whether a column is unlikely to be y, being constant or named like a calendar covariate."""
        return len(set(self.samples[index])) == 1 or names_calendar(self.grid.headers[index])

    def values(self, indices: list[int]) -> np.ndarray | None:
        """Return the (row,) times that these columns make together, or None if they cannot be read."""
        with suppress(InputError):
            return joined_times(self.grid, indices, self.table_format)[2].instants
        return None

    def _candidates(self) -> Iterator[list[int]]:
        """Yield the lists of columns that may make the time, in order of preference."""
        found = False
        for form in _FORMS:
            if not self.parts.keys() >= set(form):
                continue
            for first in self.parts[form[0]]:
                found = True
                indices = [first, *(self.parts[part][0] for part in form[1:])]
                yield indices
                clock_parts = ("hour", "minute") if form[-1] in ("date", "day") else ()
                for part in takewhile(lambda part: part in self.parts, clock_parts):
                    indices = [*indices, self.parts[part][0]]
                    yield indices
        for index, header in enumerate(self.grid.headers):
            named = names_time(header) or part_named(header) == "year"
            named = named or bool(self.table_format.date_format and index not in self.numeric)
            is_free = self._in_any_order or self.numeric != [index]  # the only column of numbers is needed for y
            if header and (named or index == 0) and is_free and self._could_be_time(index, named, alone=not found):
                yield [index]

    def _could_be_time(self, index: int, named: bool, alone: bool) -> bool:
        """Whether the values of one column behave like times.

        Dates, and a column that is `named` like a time, must be sorted, or else repeat as in a long table. Repeats
        count only if the column is `alone`: no combination in `_FORMS` was found. Any other column must go up by one in
        each row.
        """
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
        """Return the positions of the columns that make the time, or [] if none do.

        They are the first candidate that gives each row its own time, or else the one with the most distinct times.
        """
        if self.grid.time_index is not None:
            return [self.grid.time_index]
        best = list[int]()
        most = -1
        for indices in self._candidates():
            # We count cells, not parsed times, so that a candidate with a bad cell still beats a coarser one.
            # Reading it then names that cell.
            count = len(set(zip(*map(self.grid.cells, indices), strict=True)))
            if count == len(self.grid.row_numbers):
                return indices
            if count > most:
                best = indices
                most = count
        return best
