"""Splits CSV, TSV and other delimited text into rows of cells."""

import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise, takewhile
from typing import Any

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.base.settings import MOST_ROWS
from ismcmc.tables.files.column_names import naming_remedy
from ismcmc.tables.files.header_search import SEARCHED_ROWS, header_position, holds_value, names_found
from ismcmc.tables.files.layout import lay_out
from ismcmc.tables.files.raw_rows import RawRows, filled_cells
from ismcmc.tables.grid import Grid, Request, check_length
from ismcmc.tables.table_format import TableFormat

_DELIMITERS = (",", ";", "\t", "|", " ")
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)  # Excel's convention
#: A comment begins with #, % or //. A spreadsheet's error, such as #N/A, and a rank, such as #1, are no comments.
_COMMENT = re.compile(r"^ *(?:#+(?![0-9]|N/?A|NV|DIV/0|VALUE!|REF!|NAME[?]|NUM!|NULL!)|%|//)", re.MULTILINE)
# Both limits are round figures by judgement.
_MOST_COLUMNS = 20_000  # a longer line is refused before it is split, which would be slow
_ROWS_TO_VALUES = 30  # a delimiter scores if it finds a value within so many rows below the header


def delimited_grid(text: str, name: str, request: Request, table_format: TableFormat) -> Grid:
    """Return the table in delimited text. Unless the delimiter is stated, the best-scoring one is used."""
    # Python's csv module on Windows writes \r\r\n to a file opened without newline="".
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{name} is empty. Export the data again.")
    delimiter = table_format.separator
    if declared := _DECLARED_DELIMITER.match(text):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    count = text.count("\n")
    check_length(name, count - min(text.count("\n\n"), MOST_ROWS))
    lines = io.StringIO(text).readlines()
    longest = max(lines, key=len)
    if max(longest.count(mark) for mark in ",;\t|") > _MOST_COLUMNS or len(longest) > 100 * _MOST_COLUMNS:
        raise InputError(f"{name} has a line too long for {_MOST_COLUMNS:,} columns. Give each time a line of its own.")
    comments = _comments(lines) if _COMMENT.search(text) else []
    if delimiter is None:
        sample = lines[: (table_format.header_row or 0) + SEARCHED_ROWS + min(len(comments), 2000)]
        delimiter = max(
            _candidates(sample), key=lambda mark: _delimiter_score(sample, comments, mark, request, table_format)
        )
    kept, numbers = _uncommented(lines, comments, delimiter, request, table_format)
    rows, row_numbers = _split(kept, numbers, delimiter, name)
    grid = lay_out(RawRows(name, rows, row_numbers, delimiter, []), request, table_format)
    if len(grid.headers) == 1 and table_format.separator is None and table_format.decimal_mark is None:
        _refuse_row_numbers(grid)
    if len(rows) < len(kept):
        _note_swallowed_rows(grid, rows, row_numbers)
    elif delimiter == " " and table_format.columns is None:
        _refuse_shifted_names(grid, kept[header_position(rows, row_numbers, request, table_format) or 0], lines)
    if comments:
        among = sorted({at + 1 for at in comments if at >= grid.row_numbers[0]}.difference(numbers))
        if among:
            grid.note(
                f"comment lines among or below the data are skipped ({len(among)}, the first being line {among[0]})."
            )
    return grid


def _comments(lines: list[str]) -> list[int]:
    """Return the positions of the comment lines. A line inside a quoted cell is no comment."""
    found = []
    in_quotes = False
    for at, line in enumerate(lines):
        if not in_quotes and _COMMENT.match(line):
            found.append(at)
        elif '"' in line and line.count('"') % 2 == 1:
            in_quotes = not in_quotes
    return found


def _is_row(cells: list[str], width: int) -> bool:
    """Whether the cells of a line that begins like a comment look like a row of data with `width` columns."""
    return len(cells) == width and (holds_value(cells) or (width == 1 and cells[0] != "#"))


def _uncommented(
    lines: list[str], comments: list[int], delimiter: str, request: Request, table_format: TableFormat
) -> tuple[list[str], Sequence[int]]:
    """Return the lines without the comments, and their numbers in the file, from 1.

    Some programs write the header as a comment. So if the other lines have no header, the last comments above them are
    kept, provided that they have as many cells as the first row.
    """
    if not comments:
        return lines, range(1, len(lines) + 1)
    lines = list(lines)
    dropped = set(comments)

    def cells(line: str) -> list[str]:
        return next(_reader([line[:100_000]], delimiter), [])

    body = list(islice((at for at, line in enumerate(lines) if at not in dropped and line.strip()), 10))
    first = cells(lines[body[0]]) if body else []
    lacks_names = request.names and not any(names_found(cells(lines[at]), request.names) for at in body)
    above = [at for at in comments if body and at < body[0] and re.search(r"\w", lines[at])]
    width = max((len(cells(lines[at])) for at in body), default=0)
    for at in takewhile(lambda at: at < len(lines), comments):  # `lines` may be only the top of the file
        # Below the header, a row that has all its cells and begins like "#a" or "% change" is data.
        if body and at > body[0] and not re.match(r" *#+\s+\S", lines[at]) and _is_row(cells(lines[at]), width):
            dropped.remove(at)
        elif delimiter == " ":
            # Blank out the comment mark, so that it is not a cell if this line turns out to be the header.
            lines[at] = _COMMENT.sub(lambda mark: " " * len(mark[0]), lines[at]).replace(", ", "  ")
    if table_format.columns is None and (holds_value(first) or lacks_names):
        fitting = takewhile(lambda at: len(cells(lines[at])) == len(first), reversed(above))
        dropped.difference_update(islice(fitting, 1 if len(first) < 3 else 3))
    kept = [at for at in range(len(lines)) if at not in dropped or at + 1 == table_format.header_row]
    return [lines[at] for at in kept], [at + 1 for at in kept]


def _candidates(sample: list[str]) -> list[str]:
    """The delimiters that occur, and one that does not, which stands for a file of one column."""
    text = "".join(sample)
    absent = [mark for mark in _DELIMITERS if mark not in text]
    return [mark for mark in _DELIMITERS if mark not in absent[1:]]


def _reader(lines: list[str], delimiter: str, strict: bool = False) -> Any:
    """Return a csv reader of the lines. With a space as the delimiter, any run of spaces and tabs is one."""
    trimmed = [line.replace("\t", " ").strip() + "\n" for line in lines] if delimiter == " " else lines
    return csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter_score(
    sample: list[str], comments: list[int], delimiter: str, request: Request, table_format: TableFormat
) -> tuple[int, ...]:
    """Return a score that is higher for a likelier delimiter. Scores are compared as tuples.

    In order, they count: the wanted names in the header; whether values follow it; whether the rows are as wide as it;
    whether there are several columns, split by other than spaces; whether there is a header; and the width.
    """
    try:
        kept, numbers = _uncommented(sample, comments, delimiter, request, table_format)
        rows = list(_reader(kept, delimiter))
    except csv.Error:
        return (-1,)
    header = header_position(rows, numbers[: len(rows)], request, table_format)
    body = list(islice(filter(filled_cells, rows[0 if header is None else header + 1 :]), 50))
    names = table_format.columns or ([] if header is None else rows[header])
    widths = [len(row) for row in body]
    width = len(names) or max(widths, default=0)
    has_values = any(map(holds_value, body[:_ROWS_TO_VALUES]))
    matches = widths.count(width) >= len(widths) / 2
    if width == 1:
        matches = all(count == 1 for count in widths)
    elif delimiter == " " and not matches:
        return 0, has_values and min(widths) > 1
    # Headers and dates hold spaces, so a space is the last resort.
    return names_found(names, request.names), has_values, matches, width > 1 and delimiter != " ", bool(names), width


def _split(
    lines: list[str], numbers: Sequence[int], delimiter: str, name: str
) -> tuple[list[list[str]], Sequence[int]]:
    """The rows, and the line on which each begins."""
    with suppress(csv.Error):
        if len(rows := list(_reader(lines, delimiter))) == len(lines):
            return rows, numbers
    # A cell spans lines. Only strict parsing tells that from a quote left open, which swallows rows.
    reader = _reader(lines, delimiter, strict=True)
    rows = []
    starts = [0]
    try:
        for row in reader:
            rows.append(row)
            starts.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"{name}, line {numbers[starts[-1]]} cannot be split into cells ({error}). "
            "Look for a quotation mark that is not closed."
        ) from None
    return rows, [numbers[start] for start in starts[:-1]]


def _refuse_shifted_names(grid: Grid, header: str, lines: list[str]) -> None:
    """Refuse text aligned with spaces whose names do not stand over their columns.

    If one name has two words and another column has no name, the count of names is right but they are shifted.
    """

    def spans(line: str) -> np.ndarray:
        """Return (word, 2): where each word starts and ends."""
        return np.array([word.span() for word in re.finditer(r"\S+", line.expandtabs())]).reshape(-1, 2)

    names = spans(header)
    rows = [spans(lines[number - 1]) for number in grid.row_numbers[:50]]
    rows = [row for row in rows if len(row) == len(names)]
    if '"' in header or "  " not in header.rstrip() or not rows:
        return
    starts = np.min(rows, axis=0)[:, 0]
    ends = np.max(rows, axis=0)[:, 1]
    overlaps = (names[:, :1] < ends) & (names[:, 1:] > starts)  # (name, column)
    is_aligned = (starts[1:] > ends[:-1]).all() and overlaps[-1, -1]
    joins_next_word = np.append(names[1:, 0] - names[:-1, 1] == 1, False)
    has_unnamed_column = not overlaps.any(axis=0).all()
    is_misplaced = (overlaps.any(axis=1) | joins_next_word) & ~overlaps.diagonal()
    if is_aligned and has_unnamed_column and is_misplaced.any():
        raise InputError(
            f"{grid.name}: the names in the header do not stand over their columns, so they cannot be lined up. "
            f"{naming_remedy(len(names))}."
        )


def _refuse_row_numbers(grid: Grid) -> None:
    """Refuse a single column that may be two: R writes row numbers with no header, so `1,5` is ambiguous."""
    cells = [str(cell) for cell in grid.column(0)]
    first = 0 if cells[0].startswith("0,") else 1
    if len(cells) > 1 and all(cell.startswith(f"{row},") for row, cell in enumerate(cells, first)):
        raise InputError(
            f"{grid.place(0)}: {cells[0]!r} could be a row number and a value, or a number with a decimal "
            'comma. Give the row numbers a header, or set data.decimal = ",".'
        )


def _note_swallowed_rows(grid: Grid, rows: list[list[str]], row_numbers: Sequence[int]) -> None:
    """Add a note if a quoted cell seems to hold whole rows, as between two stray quotation marks."""
    for row, (start, following) in zip(rows, pairwise([*row_numbers, 0]), strict=True):
        if following != start + 1 and any(
            "\n" in cell and cell.count(grid.delimiter or ",") >= len(grid.headers) - 1 for cell in row
        ):
            grid.notes.append(
                f"{grid.name}, line {start}: a quoted cell runs over several lines. "
                "If those lines are rows of data, remove the quotation marks."
            )
            return
