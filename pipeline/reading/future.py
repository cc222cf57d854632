"""Reads the table of a forecast: its times, and its covariates, exposures and trials."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reading.files.frames import frame_grid
from ismcmc.reading.files.header import names_found
from ismcmc.reading.files.opening import file_grid
from ismcmc.reading.grid import Grid, Request, find_column
from ismcmc.reading.header_words import names_time
from ismcmc.reading.number_columns import read_numbers
from ismcmc.reading.selecting import chosen_rows, refuse_joined
from ismcmc.reading.surveying import Columns
from ismcmc.reading.table import timed_rows
from ismcmc.reading.table_format import TableFormat
from ismcmc.reading.times.ahead import Ahead, at_times, consecutive
from ismcmc.reading.times.time_column import Times
from ismcmc.reading.times.timeline import CALENDAR_KINDS, Timeline, numbered_timeline


class Future(NamedTuple):
    ahead: Ahead
    columns: dict[str, np.ndarray]  # for each row to report
    places: list[str]


def _format(timeline: Timeline, table_format: TableFormat) -> TableFormat:
    """The file need not be laid out as the data were. What its few times cannot settle, the timeline does."""
    frequency, weeks = timeline.kind if timeline.kind in CALENDAR_KINDS else None, None
    if timeline.kind == "number":
        frequency = "1"
    elif timeline.kind != "instant" and timeline.step == 86_400:
        frequency = "day"
    elif timeline.kind == "date" and timeline.step == 7 * 86_400:
        frequency, weeks = "week", "mmwr" if timeline.last.tolist().weekday() >= 5 else "iso"
    return replace(table_format, sheet=None, header_row=None, columns=None, frequency=frequency, weeks=weeks)  # type: ignore[arg-type]


def _grid(source: Any, request: Request, table_format: TableFormat, horizon: int) -> Grid:
    if isinstance(source, str | os.PathLike):
        with suppress(InputError):  # it may have no time
            return file_grid(Path(source), request, table_format)
        return file_grid(Path(source), Request(request.columns), table_format)
    import pandas as pd

    try:
        is_constant = isinstance(source, Mapping) and not any(map(pd.api.types.is_list_like, source.values()))
        frame = pd.DataFrame(source, range(horizon) if is_constant else None)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"future must be a path, a DataFrame, or a dict of numbers or equally long lists: {error}"
        ) from None
    return frame_grid(frame, "the future table")


def _times(grid: Grid, request: Request, table_format: TableFormat, timeline: Timeline) -> tuple[Grid, Times | None]:
    """From the data's own time columns, or else from whatever holds times of their kind."""
    if request.times and names_found(grid.headers, request.times) == len(request.times):
        indices = [find_column(grid.headers, name, grid.name) for name in request.times]
    elif not request.times and timeline == numbered_timeline(len(timeline.labels)):
        return grid, None
    else:
        columns = Columns(grid, replace(table_format, date_format=None))
        indices = columns.time()
        is_used = names_found([grid.headers[index] for index in indices], request.columns)
        is_counter = indices and (values := columns.values(indices)) is not None and values.dtype.kind != "M"
        if (
            not indices
            or is_used
            or (is_counter and grid.time_index is None and not names_time(grid.headers[indices[0]]))
        ):
            return grid, None
        if is_counter and timeline.kind not in ("number", "year"):
            return grid, None
    try:
        grid, _, times = timed_rows(grid, indices, table_format)
    except InputError:
        if table_format.date_format is None:
            raise
        grid, _, times = timed_rows(grid, indices, replace(table_format, date_format=None))
    refuse_joined(grid, times.instants, (), True, True)
    return grid, times


def read_future(
    source: Any,
    columns: Sequence[str],
    time: str | Sequence[str] | None,
    table_format: TableFormat,
    timeline: Timeline,
    horizon: int,
    continuous: bool,
) -> Future:
    """`source` is a path, whatever makes a DataFrame, or None. With no times, its first rows are the coming ones."""
    if source is None:
        return Future(consecutive(timeline, horizon), {}, [])
    continuous = continuous and table_format.frequency != "rows"
    request, table_format = Request(columns, time), _format(timeline, table_format)
    grid = _grid(source, request, table_format, horizon)
    kept = [f"{name}={value}" for name, value in table_format.conditions if names_found(grid.headers, [name])]
    grid, times = _times(chosen_rows(grid, replace(table_format, where=kept)), request, table_format, timeline)
    if times is None and columns and len(grid.row_numbers) < horizon:
        raise InputError(f"{grid.name} has {len(grid.row_numbers)} row(s), and the horizon is {horizon}. Add rows.")
    ahead = consecutive(timeline, horizon) if times is None else at_times(timeline, times, horizon, continuous)
    values = {name: read_numbers(grid, find_column(grid.headers, name, grid.name), table_format) for name in columns}
    places = list(map(grid.place, ahead.sources)) if columns else []
    return Future(ahead, {name: column[ahead.sources] for name, column in values.items()}, places)
