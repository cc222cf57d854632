"""Keeps the rows of one series, and refuses a table in which several would be joined."""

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
    def __init__(self, message: str, columns: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.columns = columns  # that tell its series apart


def _labels(grid: Grid, index: int) -> list[str]:
    return list(map(cell_text, grid.cells(index)))


def chosen_rows(grid: Grid, table_format: TableFormat) -> Grid:
    """Those that `data.where` keeps."""
    for column, value in table_format.conditions:
        labels = _labels(grid, find_column(grid.headers, column, grid.name))
        matching = {value} & {*labels} or {label for label in set(labels) if header_key(label) == header_key(value)}
        if not matching:
            hint = suggestion(value, [label[:60] for label in dict.fromkeys(labels)][:300])
            raise InputError(f"{grid.name} has no row with {value!r} in column {column!r} (data.where). {hint[:400]}")
        grid = grid.taking([row for row, label in enumerate(labels) if label in matching])
    return grid


def split_by(grid: Grid, column: str) -> dict[str, Grid]:
    """The rows of each label, in the order in which the labels first come."""
    index = find_column(grid.headers, column, grid.name)
    rows = defaultdict(list)
    whole = replace(grid, column=functools.cache(grid.column))

    @functools.cache
    def elsewhere(settle: Callable[[list[str]], str | None], index: int) -> str | None:
        cells = set(whole.cells(index)) if index < len(whole.headers) else ()
        return settle(sorted(cell for cell in cells if isinstance(cell, str)))

    for row, cell in enumerate(whole.cells(index)):
        rows[cell_text(cell) if cell == cell else ""].append(row)
    grid = replace(whole, elsewhere=elsewhere, time_index=None if grid.time_index == index else grid.time_index)
    return {label: replace(grid.taking(own), notes=[]) for label, own in rows.items()}


def one_frequency(grid: Grid, index: int, table_format: TableFormat) -> Grid | None:
    """Where a column mixes years, quarters and months, the rows of `data.frequency`. None where it does not."""

    def kind(text: str) -> str | None:
        parts = next(iter(readings(text).values()), None)
        return "year" if re.fullmatch(r"[12]\d{3}", text) else parts and (parts.period or "day")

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
    """Where many times come again, the one or two columns that tell their rows apart."""
    _, slots, counts = np.unique(times, return_inverse=True, return_counts=True)
    if (counts > 1).sum() < max(2, 0.05 * len(counts)):
        return []
    codes = {}
    for index, header in enumerate(grid.headers):
        if header and 1 < len(set(labels := _labels(grid, index))) <= min(3 * counts.max(), len(times) / 2):
            codes[index] = np.unique(labels, return_inverse=True)[1]
    order = sorted(codes, key=lambda index: (not names_series(grid.headers[index]), codes[index].max()))[:12]
    for columns in itertools.chain(itertools.combinations(order, 1), itertools.combinations(order, 2)):
        series = codes[columns[0]] * len(times) + codes[columns[-1]]
        if len(np.unique(series)) <= 3 * counts.max() and len(np.unique(series * len(counts) + slots)) >= 0.99 * len(
            times
        ):
            return list(columns)
    return []


def _long_table(grid: Grid, columns: Sequence[int], other_mend: str) -> InputError:
    headers = [grid.headers[index] for index in columns]
    labels = list(dict.fromkeys(_labels(grid, columns[0])))
    conditions = ", ".join(f'"{grid.headers[index]}={_labels(grid, index)[0]}"' for index in columns)
    each = f' Or fit each by itself, with data.group = "{headers[0]}".' * (len(headers) == 1)
    return LongTableError(
        f"{grid.name} is a long table of several series, told apart by {' and '.join(map(repr, headers))} "
        f"({', '.join(repr(label[:40]) for label in labels[:3])}{', ...' * (len(labels) > 3)}). Choose one with "
        f"data.where = [{conditions}].{each}{other_mend}",
        headers,
    )


def refuse_joined(
    grid: Grid, times: np.ndarray | None, used: Collection[int], is_timed: bool, is_settled: bool
) -> None:
    """`is_timed` if the model reads those times, and `is_settled` if the user has said how the rows follow."""
    other_mend = ' If it is one series, set data.frequency = "rows".'
    if times is not None and (is_timed or not is_settled) and (columns := separating_columns(grid, times)):
        header = grid.headers[columns[0]]
        if not (part_named(header) or names_time(header)):
            raise _long_table(grid, columns, "" if is_timed else other_mend)
        if is_timed:
            raise InputError(f"{grid.name}: its times come again for each {header!r}. List that in data.time too.")
    for index, header in enumerate([] if is_settled else grid.headers):
        if index in used or not names_series(header):
            continue
        names, codes = np.unique(_labels(grid, index), return_inverse=True)
        if 1 < (names != "").sum() <= len(codes) / 3:
            if times is None or np.count_nonzero(np.diff(codes[np.argsort(times, kind="stable")])) >= len(names):
                raise _long_table(grid, [index], f"{other_mend[:-1]}, or delete that column.")
            grid.note(
                f"{header!r} changes along the rows, which are read as one series. data.where chooses some, and "
                "data.group fits each."
            )
