"""Finds the header among the first rows of a text file or a sheet."""

from collections.abc import Sequence

from ismcmc.reading.cells import Cell, cell_text, is_number, missing_spellings
from ismcmc.reading.date_spellings import is_date
from ismcmc.reading.grid import header_key
from ismcmc.reading.table_format import DETECT

Row = Sequence[Cell]
SEARCHED_ROWS = 200
_MISSING = missing_spellings(DETECT)


def filled_cells(row: Row) -> list[Cell]:
    return [cell for cell in row if not isinstance(cell, str) or cell.strip()]


def holds_value(row: Row) -> bool:
    return any(is_number(cell) or is_date(cell) for cell in filled_cells(row))


def names_found(row: Row, names: Sequence[str]) -> int:
    if not names:
        return 0
    keys = {header_key(cell_text(cell)) for cell in row}
    return sum(header_key(name) in keys for name in names)


def find_header(rows: Sequence[Row], names: Sequence[str]) -> int | None:
    """The position of the row with most of `names` or, with none of them, of the fullest row of words."""
    rows = rows[:SEARCHED_ROWS]
    scores = [names_found(row, names) for row in rows]
    if not any(scores):
        scores = _counts_of_words(rows)
    best = max(scores, default=0)
    if best == 0:
        return None
    header = scores.index(best)
    # A title or a row of group names may score as well as the header below it.
    for below in range(header + 1, len(scores)):
        if scores[below] == best and not holds_value(rows[below]):
            is_title = len(filled_cells(rows[header])) == 1 < len(filled_cells(rows[below]))
            if is_title or not any(map(holds_value, rows[header + 1 : below])):
                header = below
    return header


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
    # Words below the last value are footnotes.
    last_value = next((at for at in reversed(range(len(rows))) if holds_value(rows[at])), len(rows))
    return counts[:last_value]


def _could_be_header(text: str) -> bool:
    return text.lower() not in _MISSING and not text.startswith(("# ", "```", "(", "["))
