"""Looks over a table whose columns are not known yet."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.reading.cells import Cell, is_number, missing_spellings
from ismcmc.reading.date_spellings import is_date
from ismcmc.reading.files import file_grid
from ismcmc.reading.grid import Grid, Request
from ismcmc.reading.table_format import DETECT, TableFormat
from ismcmc.reading.time_column import read_times

_TIME_HEADER = re.compile(
    r"^t$|(?<![a-z])(?:time|timestamp|date|datetime|year|quarter|month|week|day|hour|period"
    r"|datum|zeit|jahr|monat|fecha|année|mois)(?![a-z])",
    re.IGNORECASE,
)
_SAMPLED_CELLS = 500


@dataclass(frozen=True)
class Survey:
    numeric: list[str]  # the headers of the columns of numbers, without the time column
    time: str | None  # the likeliest time column


def survey(path: Path, table_format: TableFormat = DETECT) -> Survey:
    """Goes by most of a column's cells, so that reading it then names a bad cell instead of hiding it."""
    grid = file_grid(Path(path), Request(), table_format)
    missing = missing_spellings(table_format)
    numeric, dated = [], []
    for index, header in enumerate(grid.headers):
        column = grid.column(index)
        if not header:
            continue
        if isinstance(column, np.ndarray):
            if column.dtype.kind == "M":
                dated.append(index)
            elif not np.isnan(column).all():
                numeric.append(index)
            continue
        cells: list[Cell] = [cell for cell in column if str(cell).lower() not in missing][:_SAMPLED_CELLS]
        if sum(map(is_date, cells)) > len(cells) / 2:
            dated.append(index)
        elif sum(map(is_number, cells)) > len(cells) / 2:
            numeric.append(index)
    time = grid.time_index
    if time is None:
        time = dated[0] if dated else _other_time(grid, numeric, table_format)
    return Survey(
        [grid.headers[index] for index in numeric if index != time],
        None if time is None else grid.headers[time],
    )


def _other_time(grid: Grid, numeric: list[int], table_format: TableFormat) -> int | None:
    """A column in strict order that is named like a time, or that comes first and counts by one."""
    for index, header in enumerate(grid.headers):
        named = _TIME_HEADER.search(header) or (table_format.date_format and index not in numeric)
        if not header or not (named or index == 0) or numeric == [index]:
            continue
        try:
            gaps = np.diff(read_times(grid, index, table_format).values).astype(np.float64)
        except InputError:
            continue
        if ((gaps > 0).all() or (gaps < 0).all()) if named else (gaps.size > 1 and (gaps == 1).all()):
            return index
    return None
