"""Splits CSV, TSV and other delimited text into rows of cells."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import islice, pairwise

from ismcmc.base.errors import InputError
from ismcmc.reading.grid import Grid, Request
from ismcmc.reading.header import SEARCHED_ROWS, filled_cells, holds_value, names_found
from ismcmc.reading.layout import header_position, lay_out
from ismcmc.reading.table_format import TableFormat

_DELIMITERS = (",", ";", "\t", "|", " ")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's convention


def delimited_grid(text: str, name: str, request: Request, table_format: TableFormat) -> Grid:
    # Python's csv module on Windows writes \r\r\n to a file opened without newline="".
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{name} is empty. Export the data again.")
    delimiter = table_format.separator
    if declared := _DECLARED_DELIMITER.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    lines = io.StringIO(text).readlines()
    if delimiter is None:
        sample = lines[: (table_format.header_row or 0) + SEARCHED_ROWS]
        delimiter = max(_candidates(sample), key=lambda mark: _fit(sample, mark, request, table_format))
    rows, row_numbers = _split(lines, delimiter, name)
    grid = lay_out(name, rows, row_numbers, request, table_format, delimiter)
    if len(grid.headers) == 1 and table_format.separator is None and table_format.decimal_mark is None:
        _refuse_row_numbers(grid)
    if len(rows) < len(lines):
        _note_swallowed_rows(grid, rows, row_numbers)
    return grid


def _candidates(sample: list[str]) -> list[str]:
    """The delimiters that occur, and one that does not, which stands for a file of one column."""
    text = "".join(sample)
    absent = [mark for mark in _DELIMITERS if mark not in text]
    return [mark for mark in _DELIMITERS if mark not in absent[1:]]


def _trimmed(lines: list[str], delimiter: str) -> list[str]:
    return [line.replace("\t", " ").strip() + "\n" for line in lines] if delimiter == " " else lines


def _fit(sample: list[str], delimiter: str, request: Request, table_format: TableFormat) -> tuple[int, ...]:
    """Ranks a delimiter: by the wanted names it finds, values below them, rows that match, then width."""
    try:
        rows = list(csv.reader(_trimmed(sample, delimiter), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return (-1,)
    header = header_position(rows, range(1, len(rows) + 1), request, table_format)
    if header is None:
        return (0,)
    width = len(rows[header])
    body = list(islice(filter(filled_cells, rows[header + 1 :]), 50))
    widths = [len(row) for row in body]
    matches = widths.count(width) >= len(widths) / 2
    if width == 1:
        matches = all(count == 1 for count in widths)
    elif delimiter == " " and not matches:
        return (-1,)
    # Headers and dates hold spaces, so a space is the last resort.
    found = names_found(rows[header], request.names)
    return found, any(map(holds_value, body[:10])), matches, width > 1 and delimiter != " ", width


def _split(lines: list[str], delimiter: str, name: str) -> tuple[list[list[str]], Sequence[int]]:
    """The rows, and the line on which each begins."""
    lines = _trimmed(lines, delimiter)
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        if len(rows) == len(lines):
            return rows, range(1, len(rows) + 1)
    except csv.Error:
        pass
    # A cell spans lines. Only strict parsing tells that from a quote left open, which swallows rows.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, starts = [], [1]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num + 1)
    except csv.Error as error:
        raise InputError(
            f"{name}, line {starts[-1]} cannot be split into cells ({error}). "
            "Look for a quotation mark that is not closed."
        ) from None
    return rows, starts[:-1]


def _refuse_row_numbers(grid: Grid) -> None:
    """R writes row numbers with no header of their own, and `1,5` then looks like a decimal."""
    cells = [str(cell) for cell in grid.column(0)]
    first = 0 if cells[0].startswith("0,") else 1
    if len(cells) > 1 and all(cell.startswith(f"{row},") for row, cell in enumerate(cells, first)):
        raise InputError(
            f"{grid.place(0)}: {cells[0]!r} could be a row number and a value, or a number with a decimal "
            'comma. Give the row numbers a header, or set data.decimal = ",".'
        )


def _note_swallowed_rows(grid: Grid, rows: list[list[str]], row_numbers: Sequence[int]) -> None:
    """Two stray quotation marks are valid CSV, and make one cell of the rows between them."""
    for row, (start, following) in zip(rows, pairwise([*row_numbers, 0]), strict=True):
        if following != start + 1 and any(
            "\n" in cell and cell.count(grid.delimiter or ",") >= len(grid.headers) - 1 for cell in row
        ):
            grid.notes.append(
                f"{grid.name}, line {start}: a quoted cell runs over several lines. "
                "If those lines are rows of data, remove the quotation marks."
            )
            return
