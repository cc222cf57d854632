"""Expands a column of categories into indicator columns, called COLUMN_LEVEL, for each level but the first."""

import itertools
from collections.abc import Sequence

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.tables.cells import cell_text, is_number, missing_spellings
from ismcmc.tables.date_spellings import is_date
from ismcmc.tables.grid import Grid
from ismcmc.tables.number_columns import read_numbers
from ismcmc.tables.table_format import TableFormat

_MOST_LEVELS = 1000  # each level costs a column and a coefficient; a round figure by judgement


def level_columns(column: str, levels: Sequence[str]) -> list[str]:
    """Return the names of the indicator columns. The first level is the baseline, and has none."""
    return [f"{column}_{level}" for level in levels[1:]]


def _labels(grid: Grid, index: int, table_format: TableFormat) -> list[str]:
    """Return each row's category as text, or "" where it is missing.

    "None" is a level like any other, unless `data.missing` lists it. The numbers 1 and 1.0 are the same level.
    """
    missing = missing_spellings(table_format)
    if "none" not in {word.lower() for word in table_format.missing or ()}:
        missing = missing - {"none"}
    texts = ["" if text.lower() in missing else text for text in map(cell_text, grid.cells(index))]
    if all(is_number(text) for text in set(texts) - {""}):
        return [
            "" if np.isnan(value) else cell_text(value) for value in read_numbers(grid, index, table_format).tolist()
        ]
    return texts


def holds_text(grid: Grid, index: int, table_format: TableFormat) -> bool:
    """Whether a column holds some text, and no number, date or cell that begins like a number.

    The test is strict so that one mistyped cell does not turn a measurement into categories.
    """
    if isinstance(cells := grid.column(index), np.ndarray):
        return False
    missing = missing_spellings(table_format)
    values = [cell for cell in set(cells) if cell_text(cell).lower() not in missing]
    is_measured = (is_number(cell) or is_date(cell) or cell_text(cell).lstrip("+-$€£")[:1].isdigit() for cell in values)
    return bool(values) and not any(is_measured)


def find_levels(grid: Grid, index: int, table_format: TableFormat) -> list[str]:
    """Return a column's levels, sorted by value if all are numbers and otherwise alphabetically."""
    labels = _labels(grid, index, table_format)
    header = grid.headers[index]
    found = set(labels) - {""}
    is_numeric = all(map(is_number, found))
    levels = sorted(found, key=lambda level: (float(level) if is_numeric else 0, level.casefold(), level))
    for one, other in itertools.pairwise(levels):
        if one.casefold() == other.casefold():
            raise grid.error(labels.index(other), index, f"differs from {one!r} only in its case. Spell it in one way.")
    if not 2 <= len(levels) <= min(max(len(labels) / 2, 3), _MOST_LEVELS):
        raise InputError(
            f"{grid.name}: column {header!r} has {len(levels):,} different value(s) in {len(labels):,} rows, which "
            f"is too {'few' if len(levels) < 2 else 'many'} for categories. Take it out of data.covariates."
        )
    grid.note(f"{header!r} has {len(levels)} categories. Each coefficient is a difference from {levels[0]!r}.")
    return levels


def read_levels(
    grid: Grid, index: int, table_format: TableFormat, name: str, levels: list[str]
) -> dict[str, np.ndarray]:
    """Return the (row,) indicator of each level but the first, by name, with NaN where the category is missing."""
    labels = np.array(_labels(grid, index, table_format), object)
    if (unknown := np.flatnonzero(~np.isin(labels, np.array(["", *levels], object)))).size:
        hint = suggestion(labels[unknown[0]], levels)
        raise grid.error(unknown[0], index, f"is no category of the data, so its effect is unknown. {hint}")
    indicators = (np.where(labels == "", np.nan, labels == level) for level in levels[1:])
    return dict(zip(level_columns(name, levels), indicators, strict=True))
