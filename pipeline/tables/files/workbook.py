"""Reads the sheet of an xlsx workbook that holds the table."""

import io
import itertools
import warnings
from datetime import datetime, timedelta
from typing import Any

from ismcmc.base.errors import InputError, suggestion
from ismcmc.tables.cells import Cell, as_cell, is_number
from ismcmc.tables.files.header_search import SEARCHED_ROWS, header_position, names_found
from ismcmc.tables.files.layout import lay_out
from ismcmc.tables.files.raw_rows import RawRows
from ismcmc.tables.grid import Grid, Request, header_key
from ismcmc.tables.table_format import TableFormat

_MARGIN = 256  # a cell beyond a gap of so many columns is no part of the table; a round figure by judgement


def workbook_grid(raw: bytes, name: str, request: Request, table_format: TableFormat) -> Grid:
    """Return the table in the bytes of an xlsx workbook. `name` is for messages."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which hold no data
            book = _open(raw, saved_values=True)
            sheet = _choose_sheet(book.worksheets, name, request, table_format)
            rows, valueless = _read_rows(sheet)
            if valueless:
                _show_formulas(_open(raw, saved_values=False)[sheet.title], rows, valueless)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in zipfile, the XML parser or openpyxl
        raise InputError(
            f"{name} cannot be read as an xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if len(book.worksheets) > 1:
        name = f"{name}, sheet {sheet.title!r}"
    return lay_out(RawRows(name, rows, range(1, len(rows) + 1), None, []), request, table_format)


def _open(raw: bytes, *, saved_values: bool) -> Any:
    """Open the workbook. A formula's cell holds its saved result with `saved_values`, and otherwise its text."""
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=saved_values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too small a range, which would cut the table
    return book


def _choose_sheet(sheets: list[Any], name: str, request: Request, table_format: TableFormat) -> Any:
    """Return the sheet that `data.sheet` names, or else the visible one that best matches the request."""
    if table_format.sheet is not None:
        for sheet in sheets:
            if header_key(sheet.title) == header_key(table_format.sheet):
                return sheet
        hint = suggestion(table_format.sheet, [sheet.title for sheet in sheets])
        raise InputError(f"{name} has no sheet {table_format.sheet!r} (data.sheet). {hint}")
    sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    if len(sheets) == 1:
        return sheets[0]
    scores = [_sheet_score(sheet, request, table_format) for sheet in sheets]
    best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores) == (len(request.names), True):
        titles = ", ".join(repr(sheet.title) for sheet in best)
        raise InputError(f"{name}: the table could be on any of the sheets {titles}. Name one in data.sheet.")
    return best[0]


def _sheet_score(sheet: Any, request: Request, table_format: TableFormat) -> tuple[int, bool]:
    """How many of the wanted names a sheet has, and whether there are numbers below them."""
    rows, _ = _read_rows(sheet, (table_format.header_row or 0) + SEARCHED_ROWS)
    header = header_position(rows, range(1, len(rows) + 1), request, table_format)
    if header is None:
        return 0, False
    has_numbers = any(is_number(cell) for row in rows[header + 1 :] for cell in row)
    return names_found(table_format.columns or rows[header], request.names), has_numbers


def _width(sheet: Any) -> int:
    """Return the number of columns in the table, judged from its first rows.

    The sheet's own width will not do: one formatted cell in column XFD would make every row that long.
    """
    used: set[int] = set()
    for row in sheet.iter_rows(max_row=5 * SEARCHED_ROWS, values_only=True):
        filled = (index for index, value in enumerate(row, 1) if value is not None)
        used.update(itertools.islice(filled, len(row) - row.count(None)))
    ends = (last for last, following in itertools.pairwise(sorted(used)) if following - last > _MARGIN)
    return next(ends, max(used, default=1))


def _read_rows(sheet: Any, limit: int | None = None) -> tuple[list[list[Cell]], set[tuple[int, int]]]:
    """The rows, and the positions of cells that the file lists without a value."""
    rows: list[list[Cell]] = []
    valueless = set()
    previous = None
    for row in sheet.iter_rows(max_row=limit, max_col=_width(sheet)):
        if row is previous:  # openpyxl gives one object for all the rows that the file leaves out
            rows.append(rows[-1])
            continue
        previous = row
        rows.append([_without_drift(as_cell(cell.value)) for cell in row])
        valueless |= {
            (cell.row - 1, cell.column - 1)
            for cell in row
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        }
    return rows, valueless


def _show_formulas(sheet: Any, rows: list[list[Cell]], valueless: set[tuple[int, int]]) -> None:
    """Puts in the text of formulas that were never calculated, so that they do not pass for missing."""
    for row, values in enumerate(
        sheet.iter_rows(max_row=max(valueless)[0] + 1, max_col=len(rows[0]), values_only=True)
    ):
        for index, formula in enumerate(values):
            if formula is not None and (row, index) in valueless:
                rows[row][index] = formula if isinstance(formula, str) else "=..."


def _without_drift(cell: Cell) -> Cell:
    """Round a time up if it is just short of a whole second.

    Times are stored as fractions of a day, so a filled-down 10:00 can come back as 09:59:59.999.
    """
    if isinstance(cell, datetime) and cell.microsecond >= 995_000:
        return cell.replace(microsecond=0) + timedelta(seconds=1)
    return cell
