"""Reads the wanted columns of a file or a data frame onto their timeline."""

import functools
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.categories import find_levels, holds_text, read_levels
from ismcmc.tables.files.formats import file_grid
from ismcmc.tables.files.frames import frame_grid
from ismcmc.tables.grid import Grid, Needs, Request, find_column, header_key
from ismcmc.tables.number_columns import read_numbers
from ismcmc.tables.selection import chosen_rows, one_frequency, refuse_joined, split_by
from ismcmc.tables.surveys import Columns
from ismcmc.tables.table_format import DETECT, TableFormat
from ismcmc.tables.times.order import ABSENT, arrange
from ismcmc.tables.times.parts import joined_times
from ismcmc.tables.times.time_column import Times
from ismcmc.tables.times.timeline import Timeline, numbered_timeline

if TYPE_CHECKING:
    import pandas as pd

TimeColumns = str | Sequence[str] | None
_DEFAULT_NEEDS = Needs()


@dataclass(frozen=True)
class Table:
    """The columns that a model reads, as (row,) arrays on one timeline. Rows are in time order if there is a time."""

    columns: dict[str, np.ndarray]  # float64 with NaN for missing, under the names as asked for
    timeline: Timeline
    places: list[str]  # where each row came from, for messages
    notes: list[str]  # what was done to the data, for the user to see
    levels: dict[str, list[str]] = field(default_factory=dict)  # by column of categories; `columns` has indicators


def read_table(
    path: Path,
    columns: Sequence[str],
    time: TimeColumns,
    table_format: TableFormat = DETECT,
    needs: Needs = _DEFAULT_NEEDS,
) -> Table:
    """Read `columns` from a delimited text, xlsx or Parquet file, and return them in the order of `time`."""
    request = Request(columns, time)
    return _table(file_grid(Path(path), request, table_format), request, table_format, needs)


def table_from_frame(
    frame: "pd.DataFrame",
    columns: Sequence[str],
    time: TimeColumns,
    table_format: TableFormat = DETECT,
    needs: Needs = _DEFAULT_NEEDS,
) -> Table:
    """As `read_table`. With no `time`, an index of dates or a named numeric index is the time."""
    return _table(frame_grid(frame, "the data frame"), Request(columns, time), table_format, needs)


class Groups(NamedTuple):
    """The series of a long table, by label."""

    tables: dict[str, Callable[[], Table]]  # each is read when it is called, so that a bad one spoils no other
    notes: list[str]


def read_groups(
    source: "Path | pd.DataFrame",
    group: str,
    columns: Sequence[str],
    time: TimeColumns,
    table_format: TableFormat = DETECT,
    needs: Needs = _DEFAULT_NEEDS,
) -> Groups:
    """Split a long table by the labels in the column `group`, and return a reader for each series."""
    request = Request(columns, time)
    wanted = Request([*columns, group], time)
    grid = file_grid(source, wanted, table_format) if isinstance(source, Path) else frame_grid(source, "the data frame")
    for name in request.names:
        if find_column(grid.headers, name, grid.name) == find_column(grid.headers, group, grid.name):
            raise InputError(f"data.group names {group!r}, which the model also reads. Within a series it is constant.")
    parts = split_by(chosen_rows(grid, table_format), group)
    table_format = replace(table_format, where=None)

    def table(label: str) -> Table:
        if not label:
            raise InputError(
                f"{parts[label].place(0)}: column {group!r} is empty. Give each row the label of its series."
            )
        return _table(replace(parts[label], notes=[]), request, table_format, needs)

    if alike := [label for label, count in Counter(map(header_key, parts)).items() if count > 1]:
        grid.note(
            f"some labels differ only in case or spacing, as {alike[0]!r} does. They are taken for different series."
        )
    return Groups({label: functools.partial(table, label) for label in parts}, grid.notes)


def timed_rows(grid: Grid, time: list[int], table_format: TableFormat) -> tuple[Grid, int, Times]:
    """Return what `joined_times` does. If the column mixes frequencies, keep only the rows of the stated one."""
    try:
        return joined_times(grid, time, table_format)
    except InputError:
        if len(time) > 1 or not (fewer := one_frequency(grid, time[0], table_format)):
            raise
    return joined_times(fewer, time, table_format)


def _columns(
    grid: Grid, indices: dict[str, int], table_format: TableFormat, needs: Needs
) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """Return the (row,) values by name, with categories expanded, and the levels of each column of categories."""
    columns = dict[str, np.ndarray]()
    levels = dict[str, list[str]]()
    for name, index in indices.items():
        if name in needs.categories or (name in needs.may_be_text and holds_text(grid, index, table_format)):
            levels[name] = find_levels(grid, index, table_format)
            found = read_levels(grid, index, table_format, name, levels[name])
            if taken := sorted(found.keys() & {*columns, *indices}):
                raise InputError(
                    f"{grid.name}: a category of {name!r} needs the name {taken[0]!r}. Rename that column."
                )
            columns |= found
            continue
        try:
            columns[name] = read_numbers(grid, index, table_format)
        except InputError as error:
            message = str(error)
            if name in needs.may_be_text and "is not a number." in message:
                message += " If the column holds categories, list it in data.categories."
            raise InputError(message) from None
    return columns, levels


def _check_unused_time(grid: Grid, used: Collection[int], table_format: TableFormat) -> None:
    """Where no time is named, refuse a long table, and add a note if a likely time column is out of order."""
    surveyed = Columns(grid, table_format)
    time = surveyed.time()
    values = surveyed.values(time) if time else None
    refuse_joined(grid, values, used, is_timed=False, is_one_series=False)
    if values is not None and (values[1:] < values[:-1]).any():
        names = " + ".join(grid.headers[index] for index in time)
        grid.note(
            f"the rows are taken as they stand, though {names!r} is not in time order. Name it in data.time to "
            "sort them."
        )


def _table(grid: Grid, request: Request, table_format: TableFormat, needs: Needs) -> Table:
    """Select the grid's rows, read its times and columns, and sort them, with NaN in each absent period."""
    grid = chosen_rows(grid, table_format)
    arrangement = None
    indices = {name: find_column(grid.headers, name, grid.name) for name in request.columns}
    time = [find_column(grid.headers, name, grid.name) for name in request.times]
    is_one_series = table_format.frequency == "rows" or not needs.one_series
    if not time and grid.time_index is not None:
        time = [grid.time_index]
    if time:
        grid, index, times = timed_rows(grid, time, table_format)
        refuse_joined(grid, times.instants, indices.values(), is_timed=True, is_one_series=is_one_series)
        arrangement = arrange(grid, index, times, table_format, needs)
    elif table_format.frequency is None and not is_one_series and len(grid.headers) > len(indices):
        _check_unused_time(grid, indices.values(), table_format)
    columns, levels = _columns(grid, indices, table_format, needs)
    for name, values in columns.items():
        if np.isnan(values).all():
            raise InputError(f"{grid.name}: column {name!r} has no values. Fill it in, or name another.")
    prefix = f"{grid.name}, {grid.row_word} "
    places = [f"{prefix}{number}" for number in grid.row_numbers]
    if arrangement is None:
        if table_format.frequency not in (None, "rows"):
            raise InputError("data.frequency needs a time column. Name it in data.time.")
        _note_unlabelled_total(grid, columns)
        return Table(columns, numbered_timeline(len(places)), places, grid.notes, levels)
    rows = arrangement.rows
    timeline = arrangement.timeline
    return Table(
        {name: np.where(rows == ABSENT, np.nan, values[rows]) for name, values in columns.items()},
        timeline,
        [
            f"{grid.name}, the absent period {label}" if row == ABSENT else places[row]
            for row, label in zip(rows.tolist(), timeline.labels, strict=True)
        ],
        grid.notes,
        levels,
    )


def _note_unlabelled_total(grid: Grid, columns: dict[str, np.ndarray]) -> None:
    """Add a note if a column's last value is the sum of those above it, since it may be a total."""
    for name, values in columns.items():
        above = np.nan_to_num(values[:-1])
        if np.count_nonzero(above) >= 3 and values[-1] and np.isclose(above.sum(), values[-1], rtol=1e-5, atol=0):
            grid.notes.append(
                f"{grid.place(-1)}: {name!r} is the sum of the rows above. It is read as data; "
                "delete the row if it is a total."
            )
            return
