"""Finds the header among the first rows of a text file or a sheet.

The counts of rows and cells in these heuristics are round figures chosen by judgement.
"""

import itertools
import re
from collections.abc import Sequence

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import cell_text, is_number, missing_spellings
from ismcmc.tables.date_spellings import is_date
from ismcmc.tables.files.raw_rows import Row, filled_cells
from ismcmc.tables.grid import Request, header_key
from ismcmc.tables.header_words import names_time, part_named
from ismcmc.tables.table_format import DETECT, TableFormat

SEARCHED_ROWS = 200  # more would allow a longer preamble, but each delimiter and sheet is scored on so many rows
#: A unit in brackets, such as "(mm)", or a column's format in an RDB file, such as "10n".
UNIT = re.compile(r"[(\[].*[)\]]|\d+[sdn]")
_MISSING = missing_spellings(DETECT)


def holds_value(row: Row) -> bool:
    """Whether any cell of the row is a number or a date."""
    return any(is_number(cell) or is_date(cell) for cell in filled_cells(row))


def names_found(row: Row, names: Sequence[str]) -> int:
    """Return how many of `names` are among the row's cells, compared by `header_key`."""
    if not names:
        return 0
    keys = {header_key(cell_text(cell)) for cell in row}
    return sum(header_key(name) in keys for name in names)


def header_position(
    rows: Sequence[Row], row_numbers: Sequence[int], request: Request, table_format: TableFormat
) -> int | None:
    """Return the position of the header in `rows`, or None if none is found.

    It is −1 where `data.columns` names the columns of a table that begins with its values.
    """
    if table_format.header_row is not None:
        return row_numbers.index(table_format.header_row) if table_format.header_row in row_numbers else None
    if table_format.columns is None:
        return _find_header(rows, request.names)
    header = _find_header(rows, ())
    is_data = header is None or any(cell_text(cell).lower() in _MISSING for cell in filled_cells(rows[header]))
    return -1 if is_data else header


def _begins_with_time(row: Row) -> bool:
    return names_time(text := cell_text(row[0])) or bool(part_named(text))


def _find_header(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """Return the position of the row with most of `names` or, if no row has any, with the most words."""
    rows = rows[:SEARCHED_ROWS]
    scores = [names_found(row, names) for row in rows]
    is_named = any(scores)
    if not is_named:
        scores = _counts_of_words(rows)
    best = max(scores, default=0)
    if not best:
        return None
    tied = [at for at, score in enumerate(scores) if score == best]
    timed = [at for at in tied if _begins_with_time(rows[at]) and best > 1]
    if timed and not is_named:
        # Take the top of the last run of such rows. The rows below it in that run hold its units.
        return next(at for at in reversed(timed) if at - 1 not in timed)
    header = tied[0]
    # A title or a row of group names may score as well as the header below it.
    for below in tied[1:]:
        is_title = len(filled_cells(rows[header])) == 1 < len(filled_cells(rows[below]))
        if not holds_value(rows[below]) and (is_title or not any(map(holds_value, rows[header + 1 : below]))):
            header = below
    if is_named:
        return header
    return _top_of_remarks(rows, header)


def _top_of_remarks(rows: Sequence[Row], header: int) -> int:
    """Return `header`, or the top of the block if that row is one of several with remarks on each column.

    A block of remarks, with rows such as "Unit, %", has the columns' names in its first full row.
    """
    top = header
    while top and len(rows[top - 1]) == len(rows[top]) and _is_remark(rows[top - 1]):
        top -= 1
    top = next(at for at in range(top, header + 1) if at == header or all(map(cell_text, rows[at][1:])))
    return top if header - top >= 2 and not holds_value(rows[top]) else header


def _is_remark(row: Row) -> bool:
    """Whether the row is not blank and has no digit in its first cell, where a row of data has its time."""
    return bool(filled_cells(row)) and not any(map(str.isdigit, cell_text(row[0])))


def _counts_of_words(rows: Sequence[Row]) -> list[int]:
    """Return, for each row above the last value, how many of its cells could be names of columns."""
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
    # A row with more words than the table has columns is a sentence, and counts as one word.
    widths = [len(row) for row in rows if holds_value(row)][-20:]
    counts = [count if count <= max(widths, default=count) else 1 for count in counts]
    # Words below the last value are footnotes.
    last_value = next((at for at in reversed(range(len(rows))) if holds_value(rows[at])), len(rows))
    return counts[:last_value]


def _could_be_header(text: str) -> bool:
    return text.lower() not in _MISSING and not text.startswith(("```", "(", "[")) and not UNIT.fullmatch(text)


def refuse_wide(name: str, rows: Sequence[Row]) -> None:
    """Refuse a table whose times run across the columns: its first row of values is a run of years or dates."""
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
