"""Reads a column of cells as numbers, and decides whether its decimal mark is a point or a comma."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import (
    DASHES,
    NUMBER_BY_DECIMAL_MARK,
    Cell,
    bare_number,
    is_number,
    missing_spellings,
    quoted,
)
from ismcmc.tables.grid import Grid
from ismcmc.tables.table_format import TableFormat

_PLAIN_CHARACTERS = re.compile(r"[-+0-9eE.,]*")
#: A number such as 1,234 or 1.234, whose mark could be the decimal one or a thousands separator.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}


def read_numbers(grid: Grid, index: int, table_format: TableFormat) -> np.ndarray:
    """Return the column as (row,) floats, with NaN for a missing value. Any other non-number is refused."""
    cells = grid.column(index)
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind == "M":
            raise InputError(f"{grid.name}: column {grid.headers[index]!r} holds dates, not numbers.")
        values = cells.copy()
    else:
        values = _NumberColumn(grid, index, cells, table_format).values()
    for code in table_format.missing or ():
        with suppress(ValueError):  # the code -999 also stands for -999.0
            if not _AMBIGUOUS.fullmatch(code):
                values[values == float(code.replace(",", "."))] = np.nan
    if (infinite := np.flatnonzero(np.isinf(values))).size:
        raise grid.error(infinite[0], index, "is infinite. Correct it, or write NA if the value is missing.")
    return values


class _NumberColumn:
    """Converts a list of cells to floats, parsing each distinct text once."""

    def __init__(self, grid: Grid, index: int, cells: list[Cell], table_format: TableFormat) -> None:
        self.grid = grid
        self.index = index
        self.cells = cells
        self.table_format = table_format
        self.missing = missing_spellings(table_format)

    def values(self) -> np.ndarray:
        """Return the (row,) floats, with NaN for a missing value."""
        distinct = dict.fromkeys(self.cells)
        for cell in distinct:
            if isinstance(cell, datetime):
                raise self._error(cell, "is a date, not a number. Retype it in a cell formatted as a number.")
        texts = [cell for cell in distinct if isinstance(cell, str) and cell.lower() not in self.missing]
        value_of = dict(zip(texts, self._plain(texts) or self._formatted(texts), strict=True))
        for dash in sorted(DASHES.intersection(distinct).difference(self.table_format.missing or ())):
            self._note(dash, "is read as a missing value. If it means zero, write 0.")
        return np.array(
            [value_of.get(cell, np.nan) if isinstance(cell, str) else cell for cell in self.cells],
            dtype=np.float64,
        )

    def _plain(self, texts: list[str]) -> list[float] | None:
        """Parse the texts quickly if they are bare numbers with at most a clear decimal mark; else None."""
        joined = "".join(texts)
        marks = [mark for mark in ".," if mark in joined]
        if len(marks) > 1 or not _PLAIN_CHARACTERS.fullmatch(joined):
            return None
        if marks and marks[0] != self.table_format.decimal_mark:
            clear = any(marks[0] in text and not _AMBIGUOUS.fullmatch(text) for text in texts)
            if self.table_format.decimal_mark or not clear:
                return None
        try:
            return [float(text.replace(",", ".")) for text in texts]
        except ValueError:
            return None

    def _formatted(self, texts: list[str]) -> list[float]:
        """Parse texts that may have thousands separators, currency symbols or brackets."""
        bare = {text: bare_number(text) for text in texts}
        mark = self.table_format.decimal_mark or self._detect_mark(bare)
        pattern = NUMBER_BY_DECIMAL_MARK[mark]
        group = _OTHER_MARK[mark]
        ungrouped = self.table_format.thousands not in (None, group)
        for text, number in bare.items():
            if not pattern.fullmatch(number) or (ungrouped and group in number):
                raise self._error(text, _why_no_number(text, mark))
        if bracketed := next((text for text in texts if text.startswith("(")), None):
            self._note(bracketed, "and other numbers in brackets are read as negative.")
        to_python = str.maketrans(mark, ".", group + " '")
        return [float(number.translate(to_python)) for number in bare.values()]

    def _detect_mark(self, bare: dict[str, str]) -> str:
        """Return the column's decimal mark. `bare` maps each text to its `bare_number`.

        We look for an unambiguous number in this column, and then in the same column of a long table's other series.
        Failing that, we go by the file's delimiter and its other columns. If nothing decides, the user must.
        """
        examples = _unambiguous_examples(bare)
        if len(examples) == 2:
            first, second = examples.values()
            row = self.grid.row_numbers[self.cells.index(first)]
            raise self._error(
                second,
                f"has another decimal mark than {first!r} in {self.grid.row_word} {row}. Write the column in one way.",
            )
        if examples:
            return next(iter(examples))
        ambiguous = [text for text, number in bare.items() if _AMBIGUOUS.fullmatch(number)]
        if not ambiguous:
            return "."
        if shown := self.grid.in_whole_table(_only_mark, self.index):
            return shown
        other_marks = self._marks_in_other_columns()
        only_points = not any("," in text for text in ambiguous)
        if only_points and self._points_are_usual(list(bare.values())):
            if "," not in other_marks:
                return "."
        elif len(other_marks) == 1:
            ((mark, header),) = other_marks.items()
            self._note(ambiguous[0], f"is read with a decimal {_MARK_NAMES[mark]}, as column {header!r} has.")
            return mark
        number = bare[ambiguous[0]]
        mark = number[-4]
        if self.table_format.thousands is not None:
            return mark  # the thousands separator is known, and it is not this mark
        raise self._error(
            ambiguous[0],
            f"could be {number.replace(mark, '')} or {number.replace(mark, '.')}, and nothing in the file "
            f'settles it. Set data.thousands = "{mark}" for the first, or data.decimal = "{mark}" for the '
            "second.",
        )

    def _points_are_usual(self, numbers: list[str]) -> bool:
        """Whether 1.234 may be read with a decimal point, with no unambiguous number to show it.

        It may not between semicolons or tabs, which programs write in locales with a decimal comma.
        """
        if self.grid.delimiter is None or len(self.grid.headers) == 1:
            # A column with both 1.250 and 987 has thousands separators: a program that padded the decimals of the
            # first would have written 987.000.
            padded = any("." in number and number.endswith("0") for number in numbers)
            return not (padded and any(len(number) == 3 and number.isdigit() for number in numbers))
        return self.grid.delimiter in ", "

    def _marks_in_other_columns(self) -> dict[str, str]:
        """The decimal marks that the other columns of numbers show, each with one such column's header."""
        marks: dict[str, str] = {}
        for index, header in enumerate(self.grid.headers):
            cells = [] if index == self.index else self.grid.column(index)[:1000]
            texts = [cell for cell in cells if isinstance(cell, str) and cell.lower() not in self.missing]
            months = all(re.fullmatch(r"\d\d?\.\d{4}|\d{4}\.\d\d?", text) for text in texts)
            if not months and all(map(is_number, texts)):
                marks |= dict.fromkeys(_unambiguous_examples({text: bare_number(text) for text in texts}), header)
        return marks

    def _about(self, cell: Cell, remark: str) -> str:
        return f"{self.grid.cell_place(self.cells.index(cell), self.index)}: {quoted(cell)} {remark}"

    def _note(self, cell: Cell, remark: str) -> None:
        self.grid.notes.append(self._about(cell, remark))

    def _error(self, cell: Cell, reason: str) -> InputError:
        return InputError(self._about(cell, reason))


def _unambiguous_examples(bare: dict[str, str]) -> dict[str, str]:
    """Return, by decimal mark, the first text that is a number with that mark and not with the other."""
    examples: dict[str, str] = {}
    for text, number in bare.items():
        fitting = [mark for mark, pattern in NUMBER_BY_DECIMAL_MARK.items() if pattern.fullmatch(number)]
        if len(fitting) == 1:
            examples.setdefault(fitting[0], text)
    return examples


def _only_mark(texts: list[str]) -> str | None:
    """Return the decimal mark that the texts show, or None if they show neither or both."""
    marks = list(_unambiguous_examples({text: bare_number(text) for text in texts}))
    return marks[0] if len(marks) == 1 else None


def _why_no_number(text: str, mark: str) -> str:
    """Return the end of the message for a text that cannot be read with this decimal mark."""
    if is_number(text):
        return f"is not a number with a decimal {_MARK_NAMES[mark]}. Check data.decimal and data.thousands."
    if bare_number(text).lstrip("+-") in ("inf", "infinity", "∞"):
        return "is infinite. Correct it, or write NA if the value is missing."
    if text.startswith("="):
        return "is a formula with no saved result. Open the file in a spreadsheet program and save it."
    if text.endswith("%"):
        return "is a percentage. Write the column as plain numbers, on the scale that you mean."
    return "is not a number. Correct it or, if it means a missing value, list it in data.missing."
