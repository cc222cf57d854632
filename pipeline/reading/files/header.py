"""Finds the header among the first rows of a text file or a sheet."""

import itertools
from collections.abc import Sequence

from ismcmc.base.errors import InputError
from ismcmc.reading.cells import cell_text, is_number, missing_spellings
from ismcmc.reading.date_spellings import is_date
from ismcmc.reading.files.page import Row, filled_cells
from ismcmc.reading.grid import Request, header_key
from ismcmc.reading.header_words import names_time, part_named
from ismcmc.reading.table_format import DETECT, TableFormat

SEARCHED_ROWS = 200
_MISSING = missing_spellings(DETECT)


def holds_value(row: Row) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in filled_cells(row))


def names_found(row: Row, names: Sequence[str]) -> int:
    if not names:
        return 0
    keys = {header_key(cell_text(cell)) for cell in row}
    return sum(header_key(name) in keys for name in names)


def header_position(
    rows: Sequence[Row], row_numbers: Sequence[int], request: Request, table_format: TableFormat
) -> int | None:
    """−1 where `data.columns` names the columns of a table that begins with its values."""
    if table_format.header_row is not None:
        return row_numbers.index(table_format.header_row) if table_format.header_row in row_numbers else None
    if table_format.columns is None:
        return _find_header(rows, request.names)
    header = _find_header(rows, ())
    return -1 if header is None else header


def _begins_with_time(row: Row) -> bool:
    return names_time(text := cell_text(row[0])) or bool(part_named(text))


def _find_header(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """The position of the row with most of `names` or, with none of them, of the fullest row of words."""
    rows = rows[:SEARCHED_ROWS]
    scores = [names_found(row, names) for row in rows]
    if not any(scores):
        scores = _counts_of_words(rows)
    best = max(scores, default=0)
    if best == 0:
        return None
    header = first = scores.index(best)
    # A title or a row of group names may score as well as the header below it.
    for below in range(header + 1, len(scores)):
        if scores[below] == best and not holds_value(rows[below]):
            is_title = len(filled_cells(rows[header])) == 1 < len(filled_cells(rows[below]))
            if is_title or not any(map(holds_value, rows[header + 1 : below])):
                header = below
    if (
        not names
        and _begins_with_time(rows[first])
        and len(filled_cells(rows[first])) >= len(filled_cells(rows[header]))
    ):
        return first  # the rows below it are its units
    # A list of remarks such as "Unit, %" is no header, unless it ends in one.
    is_list = scores[first:header].count(best) > 2 and all(map(filled_cells, rows[first:header]))
    return first if is_list and not _begins_with_time(rows[header]) else header


def _counts_of_words(rows: Sequence[Row]) -> list[int]:
    counts = [0] * len(rows)
    rows_with_values = 0
    for position, row in enumerate(rows):
        if holds_value(row):
            rows_with_values += 1
            if rows_with_values > 20:
                break
        else:
            rows_with_values = 0
            counts[position] = sum(_could_be_header(cell_text(cell)) for cell in row)
    # A sentence has more words than the table has columns.
    widths = [len(row) for row in rows if holds_value(row)][-20:]
    counts = [count if count <= max(widths, default=count) else 1 for count in counts]
    # Words below the last value are footnotes.
    last_value = next((at for at in reversed(range(len(rows))) if holds_value(rows[at])), len(rows))
    return counts[:last_value]


def _could_be_header(text: str) -> bool:
    return text.lower() not in _MISSING and not text.startswith(("```", "(", "["))


def refuse_wide(name: str, rows: Sequence[Row]) -> None:
    """A table whose first row of values is a run of years or dates."""
    for row in rows[:SEARCHED_ROWS]:
        texts = [cell_text(cell) for cell in filled_cells(row[:100])][-12:]
        years = [int(text[:4]) for text in texts if text[:4].isdecimal() and text[4:5] in ("", " ")]
        in_years = (
            len(years) >= 5 and 1700 < years[0] < 2200 and {b - a for a, b in itertools.pairwise(years)} in ({1}, {-1})
        )
        if in_years or len({text for text in texts if is_date(text) and not is_number(text)}) >= 8:
            raise InputError(
                f"{name}: the times run across the columns ({texts[-2]}, {texts[-1]}). Transpose the table, so that "
                "each time has a row and each series a column."
            )
        if sum(map(is_number, texts)) > 2:
            return
