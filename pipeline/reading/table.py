"""Reads the wanted columns of a file or a data frame onto their timeline."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reading.arranging import ABSENT, arrange
from ismcmc.reading.date_spellings import is_date
from ismcmc.reading.files import file_grid
from ismcmc.reading.frames import frame_grid
from ismcmc.reading.grid import Grid, Request, find_column
from ismcmc.reading.number_columns import read_numbers
from ismcmc.reading.table_format import DETECT, TableFormat
from ismcmc.reading.time_column import read_times
from ismcmc.reading.timeline import Timeline, numbered_timeline

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Table:
    columns: dict[str, np.ndarray]  # float64 with NaN for missing, under the names as asked for
    timeline: Timeline
    places: list[str]  # where each row came from, for messages
    notes: list[str]  # what was done to the data, for the user to see


def read_table(
    path: Path,
    columns: Sequence[str],
    time: str | None,
    table_format: TableFormat = DETECT,
    *,
    continuous: bool = False,
) -> Table:
    """Reads a delimited text, xlsx or Parquet file. With `continuous`, uneven times are legitimate."""
    request = Request(columns, time)
    return _table(file_grid(Path(path), request, table_format), request, table_format, continuous)


def table_from_frame(
    frame: "pd.DataFrame",
    columns: Sequence[str],
    time: str | None,
    table_format: TableFormat = DETECT,
    *,
    continuous: bool = False,
) -> Table:
    """As `read_table`. With no `time`, an index of dates or a named numeric index is the time."""
    return _table(frame_grid(frame, "the data frame"), Request(columns, time), table_format, continuous)


def _table(grid: Grid, request: Request, table_format: TableFormat, continuous: bool) -> Table:
    indices = {name: find_column(grid.headers, name, grid.name) for name in request.columns}
    time = grid.time_index if request.time is None else find_column(grid.headers, request.time, grid.name)
    arrangement = None if time is None else arrange(grid, time, table_format, continuous=continuous)
    columns = {name: read_numbers(grid, index, table_format) for name, index in indices.items()}
    for name, values in columns.items():
        if np.isnan(values).all():
            raise InputError(f"{grid.name}: column {name!r} has no values. Fill it in, or name another.")
    prefix = f"{grid.name}, {grid.row_word} "
    places = [f"{prefix}{number}" for number in grid.row_numbers]
    if arrangement is None:
        if table_format.frequency not in (None, "rows"):
            raise InputError("data.frequency needs a time column. Name it in data.time.")
        _note_unlabelled_total(grid, columns)
        _note_unused_dates(grid, table_format)
        return Table(columns, numbered_timeline(len(places)), places, grid.notes)
    rows, timeline = arrangement.rows, arrangement.timeline
    return Table(
        {name: np.where(rows == ABSENT, np.nan, values[rows]) for name, values in columns.items()},
        timeline,
        [
            f"{grid.name}, the absent period {label}" if row == ABSENT else places[row]
            for row, label in zip(rows.tolist(), timeline.labels, strict=True)
        ],
        grid.notes,
    )


def _note_unlabelled_total(grid: Grid, columns: dict[str, np.ndarray]) -> None:
    for name, values in columns.items():
        above = np.nan_to_num(values[:-1])
        if np.count_nonzero(above) >= 3 and values[-1] and np.isclose(above.sum(), values[-1], 1e-5, 0):
            grid.notes.append(
                f"{grid.place(-1)}: {name!r} is the sum of the rows above. It is read as data; "
                "delete the row if it is a total."
            )
            return


def _note_unused_dates(grid: Grid, table_format: TableFormat) -> None:
    """Dates that run backwards in the first column, where the user has named no time."""
    first = grid.column(0)
    if first.dtype.kind != "M" if isinstance(first, np.ndarray) else not is_date(first[0]):
        return
    with suppress(InputError):
        times = read_times(replace(grid, notes=[]), 0, table_format).values
        if (times[1:] < times[:-1]).any():
            grid.notes.append(
                f"{grid.name}: the rows are taken as they stand, though {grid.headers[0]!r} is not in time "
                "order. Name it in data.time to sort them."
            )
