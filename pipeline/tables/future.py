"""Reads the table of a forecast: its times, and its covariates, exposures and trials."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.categories import read_levels
from ismcmc.tables.cells import cell_text
from ismcmc.tables.date_spellings import is_date
from ismcmc.tables.files.formats import file_grid
from ismcmc.tables.files.frames import frame_grid
from ismcmc.tables.files.header_search import names_found
from ismcmc.tables.grid import Grid, Request, find_column, header_key
from ismcmc.tables.header_words import names_time, part_named
from ismcmc.tables.number_columns import read_numbers
from ismcmc.tables.selection import chosen_rows, refuse_joined, split_by
from ismcmc.tables.surveys import Columns
from ismcmc.tables.table import timed_rows
from ismcmc.tables.table_format import SECONDS_PER_DAY, TableFormat
from ismcmc.tables.times.forecast_times import Ahead, at_times, consecutive
from ismcmc.tables.times.time_column import Times
from ismcmc.tables.times.timeline import CALENDAR_KINDS, Timeline, numbered_timeline


class Future(NamedTuple):
    """The rows of a forecast: their times, and the values that the model needs at them."""

    ahead: Ahead  # the times to report, and the model's steps that lead to them
    columns: dict[str, np.ndarray]  # each is (reported row,)
    places: list[str]  # where each reported row came from, for messages; empty if no column is read
    notes: list[str]  # what was done to the table, for the user to see


def _future_format(timeline: Timeline, table_format: TableFormat) -> TableFormat:
    """Return the data's format, adapted to a future table.

    That table need not be laid out as the data were, so the sheet, header row and column names are detected anew. It
    may have too few times to show their frequency, so that is taken from the data's timeline.
    """
    frequency = timeline.kind if timeline.kind in CALENDAR_KINDS else None
    weeks = None
    if timeline.kind == "number":
        frequency = "1"
    elif timeline.kind != "instant" and timeline.step == SECONDS_PER_DAY:
        frequency = "day"
    elif timeline.kind == "date" and timeline.step == 7 * SECONDS_PER_DAY:
        frequency = "week"
        # MMWR weeks begin on a Sunday and end on a Saturday.
        weeks = "mmwr" if timeline.last.tolist().weekday() >= 5 else "iso"
    return replace(table_format, sheet=None, header_row=None, columns=None, frequency=frequency, weeks=weeks)  # type: ignore[arg-type]


def _grid(source: Any, request: Request, table_format: TableFormat, coming: Timeline) -> Grid:
    """Return the grid of a path, a DataFrame or a dict. A dict of single numbers is repeated at each `coming` time."""
    if isinstance(source, Grid):
        return source
    if isinstance(source, str | os.PathLike):
        with suppress(InputError):  # the table need not have the data's time column
            return file_grid(Path(source), request, table_format)
        return file_grid(Path(source), Request(request.columns), table_format)
    import pandas as pd

    try:
        is_constant = isinstance(source, Mapping) and not any(map(pd.api.types.is_list_like, source.values()))
        frame = pd.DataFrame(source, range(len(coming.labels)) if is_constant else None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"future must be a path, a DataFrame, or a dict of numbers or equally long lists: {error}"
        ) from None
    if frame.index.name is None and frame.index.nlevels == 1 and len(frame):
        labels = frame.index.astype(str)
        is_time = all(map(is_date, labels)) or set(labels) == set(coming.labels)
        frame = frame.rename_axis("time") if is_time and "time" not in frame.columns else frame
    return frame_grid(frame, "the future table")


def _time_columns(grid: Grid, request: Request, table_format: TableFormat, timeline: Timeline) -> list[int]:
    """Return the positions of the future table's time columns, or [] if its rows are to be taken in order.

    They are the columns named as the data's time, or else whichever hold times of the same kind as the data's.
    """
    found = names_found(grid.headers, request.times)
    if found and (found == len(request.times) or not names_found(request.columns, request.times)):
        return [find_column(grid.headers, name, grid.name) for name in request.times]
    if not request.times and timeline == numbered_timeline(len(timeline.labels)):
        return []
    columns = Columns(grid, replace(table_format, date_format=None), in_any_order=True)
    indices = columns.time()
    headers = [grid.headers[index] for index in indices]
    if not indices or names_found(headers, request.columns):
        return []
    values = columns.values(indices)
    if values is None or values.dtype.kind == "M":
        fits = timeline.kind != "number"
    else:
        fits = timeline.kind in ("number", "year") and (
            names_time(headers[0]) or part_named(headers[0]) == "year" or grid.time_index is not None
        )
    if not fits:
        grid.note(f"{headers[0]!r} holds no times like the data's, so the rows are taken in order.")
    return indices if fits else []


def _times(grid: Grid, indices: list[int], table_format: TableFormat) -> tuple[Grid, Times]:
    """Return the rows that are read and their times. If the data's `date_format` fails, the spelling is detected."""
    try:
        grid, _, times = timed_rows(grid, indices, table_format)
    except InputError as error:
        if table_format.date_format is not None:
            return _times(grid, indices, replace(table_format, date_format=None))
        # A message that advises a data.* key is of no help here, since those keys describe the data.
        remedy = " In a future table, write dates as 2024-01-31." if "data." in str(error) else ""
        raise InputError(f"{error}{remedy}") from None
    return grid, times


def future_by_group(
    source: Any, group: str, labels: Collection[str], used: Collection[str], table_format: TableFormat
) -> Callable[[str], Any]:
    """Return a function from a series' label to its part of `source`, in a form that `read_future` takes.

    The labels are in the column `group`, or in one called "group". A table with neither serves every series whole.
    `used` names the columns that the model reads, which cannot hold the labels.
    """
    if source is None:
        return lambda label: None
    layout = replace(table_format, sheet=None, header_row=None, columns=None)
    grid = _grid(source, Request(), layout, numbered_timeline(1))
    taken = set(map(header_key, used))
    unused = {header_key(header): index for index, header in enumerate(grid.headers) if header_key(header) not in taken}
    column = next((name for name in (group, "group") if header_key(name) in unused), None)
    if column is None:
        for index in unused.values():
            labels_found = set(labels).intersection(map(cell_text, grid.cells(index)))
            if len(labels_found) > 1 and not names_time(grid.headers[index]):
                raise InputError(
                    f"{grid.name}: column {grid.headers[index]!r} seems to hold the labels of the series. Call it "
                    f"{group!r}, or delete it if every series has the same rows."
                )
        return lambda label: source
    parts = split_by(grid, column)

    def part(label: str) -> Grid:
        if label not in parts:
            raise InputError(f"{grid.name} has no row with {label!r} in column {column!r}. Add its rows.")
        return parts[label]

    return part


def read_future(
    source: Any,
    columns: Sequence[str],
    time: str | Sequence[str] | None,
    table_format: TableFormat,
    timeline: Timeline,
    horizon: int,
    continuous: bool,
    levels: Mapping[str, list[str]] | None = None,
) -> Future:
    """Return the `horizon` rows that follow the data's `timeline`, with the values of `columns` in them.

    `source` is a path, a `Grid`, anything that makes a DataFrame, or None for no table. If it has no times, its first
    rows are taken as the coming ones. `continuous` says that the model is in continuous time, and `levels` holds the
    data's levels for each column of categories.
    """
    if source is None:
        return Future(consecutive(timeline, horizon), {}, [], [])
    by_rows = table_format.frequency == "rows"
    request = Request(columns, time)
    table_format = _future_format(timeline, table_format)
    grid = _grid(source, request, table_format, timeline.future(horizon))
    kept = [f"{name}={value}" for name, value in table_format.conditions if names_found(grid.headers, [name])]
    grid = chosen_rows(grid, replace(table_format, where=kept))
    times = None
    if indices := _time_columns(grid, request, table_format, timeline):
        grid, times = _times(grid, indices, table_format)
    used = [find_column(grid.headers, name, grid.name) for name in columns]
    refuse_joined(grid, times.instants if times else None, used, is_timed=True, is_one_series=times is not None)
    if times is None and columns and len(grid.row_numbers) < horizon:
        raise InputError(f"{grid.name} has {len(grid.row_numbers)} row(s), and the horizon is {horizon}. Add rows.")
    if times is None:
        ahead = consecutive(timeline, horizon)
    else:
        ahead = at_times(timeline, times, horizon, continuous=continuous, by_rows=by_rows)
    values: dict[str, np.ndarray] = {}
    for name, index in zip(columns, used, strict=True):
        if levels and name in levels:
            values |= read_levels(grid, index, table_format, name, levels[name])
        else:
            values[name] = read_numbers(grid, index, table_format)
    places = list(map(grid.place, ahead.sources)) if columns else []
    return Future(ahead, {name: column[ahead.sources] for name, column in values.items()}, places, grid.notes)
