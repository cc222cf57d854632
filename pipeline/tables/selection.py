"""Selects the rows of one series, and refuses to read several series as one.

A *long table* stacks several series, with a column of labels that says which one each row belongs to. The thresholds by
which one is recognised are round figures chosen by judgement.
"""

import functools
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.tables.cells import cell_text
from ismcmc.tables.date_spellings import readings
from ismcmc.tables.grid import Grid, find_column, header_key
from ismcmc.tables.header_words import names_series, names_time, part_named
from ismcmc.tables.table_format import TableFormat


class LongTableError(InputError):
    """The table holds several series, where one was expected."""

    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = columns  # the headers of the columns that tell the series apart


def _labels(grid: Grid, index: int) -> list[str]:
    return list(map(cell_text, grid.cells(index)))


def chosen_rows(grid: Grid, table_format: TableFormat) -> Grid:
    """Return the rows that `data.where` keeps. An exact match wins over one in another case or spacing."""
    for column, value in table_format.conditions:
        labels = _labels(grid, find_column(grid.headers, column, grid.name))
        if value in labels:
            matching = {value}
        else:
            matching = {label for label in set(labels) if header_key(label) == header_key(value)}
        if not matching:
            hint = suggestion(value, [label[:60] for label in dict.fromkeys(labels)][:300])
            raise InputError(f"{grid.name} has no row with {value!r} in column {column!r} (data.where). {hint[:400]}")
        grid = grid.taking([row for row, label in enumerate(labels) if label in matching])
    return grid


def split_by(grid: Grid, column: str) -> dict[str, Grid]:
    """Return a grid for each label in `column`, in order of first appearance. An empty or NaN cell is label ""."""
    index = find_column(grid.headers, column, grid.name)
    rows = defaultdict(list)
    whole = replace(grid, column=functools.cache(grid.column))

    @functools.cache
    def in_whole_table(detect: Callable[[list[str]], str | None], index: int) -> str | None:
        cells = set(whole.cells(index)) if index < len(whole.headers) else ()
        return detect(sorted(cell for cell in cells if isinstance(cell, str)))

    for row, cell in enumerate(whole.cells(index)):
        is_nan = cell != cell
        rows["" if is_nan else cell_text(cell)].append(row)
    grid = replace(
        whole, in_whole_table=in_whole_table, time_index=None if grid.time_index == index else grid.time_index
    )
    return {label: replace(grid.taking(own), notes=[]) for label, own in rows.items()}


def one_frequency(grid: Grid, index: int, table_format: TableFormat) -> Grid | None:
    """If a time column mixes years, quarters or months, return the rows of the kind in `data.frequency`.

    Returns None if it has only one kind. Rows whose time cannot be read are kept, so that reading them names the fault.
    """

    def kind(text: str) -> str | None:
        parts = next(iter(readings(text).values()), None)
        if re.fullmatch(r"[12]\d{3}", text):
            return "year"
        if parts is None:
            return None
        return parts.period or "day"

    kinds = list(map(kind, _labels(grid, index)))
    counts = Counter(filter(None, kinds))
    if sum(count > 1 for count in counts.values()) < 2:
        return None
    if (unit := table_format.unit or "") not in counts:
        listed = [f"{count:,} {name}s" for name, count in counts.items()]
        raise InputError(
            f"{grid.name}: column {grid.headers[index]!r} mixes {', '.join(listed[:-1])} and {listed[-1]}. Choose the "
            f'rows of one kind, as with data.frequency = "{counts.most_common(1)[0][0]}".'
        )
    grid.note(f"only the {counts[unit]:,} rows with a {unit} are read.")
    return grid.taking([row for row, name in enumerate(kinds) if name in (unit, None)])


def separating_columns(grid: Grid, times: np.ndarray) -> list[int]:
    """If many of the (row,) `times` repeat, return the one or two columns that label the series.

    They must give nearly every row its own pair of series and time. Returns [] if few times repeat, or no columns do
    that.
    """
    _, slots, counts = np.unique(times, return_inverse=True, return_counts=True)
    if (counts > 1).sum() < max(2, 0.05 * len(counts)):
        return []
    most_series = 3 * counts.max()  # more than the rows at any one time, since series may cover different spans
    codes = {}  # by candidate column: each row's label as an integer
    for index, header in enumerate(grid.headers):
        if header and 1 < len(set(labels := _labels(grid, index))) <= min(most_series, len(times) / 2):
            codes[index] = np.unique(labels, return_inverse=True)[1]
    # Columns that are named like labels are tried first, and then those with the fewest labels.
    order = sorted(codes, key=lambda index: (not names_series(grid.headers[index]), codes[index].max()))[:12]
    for columns in itertools.chain(itertools.combinations(order, 1), itertools.combinations(order, 2)):
        series = codes[columns[0]] * len(times) + codes[columns[-1]]
        if len(np.unique(series)) > most_series:
            continue
        series_and_time = series * len(counts) + slots
        if len(np.unique(series_and_time)) >= 0.99 * len(times):
            return list(columns)
    return []


def _long_table(grid: Grid, columns: Sequence[int], other_remedy: str) -> InputError:
    """Return the error for a long table whose series are labelled by these columns."""
    headers = [grid.headers[index] for index in columns]
    labels = list(dict.fromkeys(_labels(grid, columns[0])))
    examples = ", ".join(repr(label[:40]) for label in labels[:3])
    if len(labels) > 3:
        examples += ", ..."
    conditions = ", ".join(f'"{grid.headers[index]}={_labels(grid, index)[0]}"' for index in columns)
    each = f' Or fit each by itself, with data.group = "{headers[0]}".' if len(headers) == 1 else ""
    return LongTableError(
        f"{grid.name} is a long table of several series, told apart by {' and '.join(map(repr, headers))} "
        f"({examples}). Choose one with data.where = [{conditions}].{each}{other_remedy}",
        headers,
    )


def refuse_joined(
    grid: Grid, times: np.ndarray | None, used: Collection[int], is_timed: bool, is_one_series: bool
) -> None:
    """Raise an error if the grid seems to hold several series, which would be read as one.

    The signs are `times` that repeat, or a column that is named like a label and is not `used` by the model. `is_timed`
    says that the model reads these times. `is_one_series` says that the rows are known to belong together, as with
    `data.frequency = "rows"`; then only repeats in times that the model reads are refused.
    """
    other_remedy = ' If it is one series, set data.frequency = "rows".'
    if times is not None and (is_timed or not is_one_series) and (columns := separating_columns(grid, times)):
        header = grid.headers[columns[0]]
        if not (part_named(header) or names_time(header)):
            raise _long_table(grid, columns, "" if is_timed else other_remedy)
        if is_timed:
            raise InputError(f"{grid.name}: its times come again for each {header!r}. List that in data.time too.")
    if is_one_series:
        return
    for index, header in enumerate(grid.headers):
        if index in used or not names_series(header):
            continue
        names, codes = np.unique(_labels(grid, index), return_inverse=True)
        if 1 < (names != "").sum() <= len(codes) / 3:
            # Labels that follow one another in time, each once, may be phases of a single series.
            if times is None or np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")])) >= len(names):
                raise _long_table(grid, [index], f"{other_remedy[:-1]}, or delete that column.")
            grid.note(
                f"{header!r} changes along the rows, which are read as one series. data.where chooses some, and "
                "data.group fits each."
            )
