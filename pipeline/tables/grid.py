"""The cells of a table under their headers, whichever kind of file they came from."""

import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.settings import MOST_ROWS
from ismcmc.tables.cells import Cell, quoted

Column = list[Cell] | np.ndarray  # an array holds floats, or dates without a time zone


class Needs(NamedTuple):
    """What a model asks of its rows."""

    continuous: bool = False  # it follows the rows' own times, so uneven ones are legitimate
    periods: Sequence[float] = ()  # the rows in each of its seasons
    one_series: bool = True  # False where its rows are not steps in time
    may_be_text: Collection[str] = ()  # the columns that are categories if they hold no number
    categories: Collection[str] = ()  # those that are categories whatever they hold


@dataclass(frozen=True)
class Request:
    """The columns that the caller wants, which also help to find the header."""

    columns: Sequence[str] = ()
    time: str | Sequence[str] | None = None

    @property
    def times(self) -> list[str]:
        """The names of the time columns, as a list that may be empty."""
        return [self.time] if isinstance(self.time, str) else list(self.time or ())

    @property
    def names(self) -> list[str]:
        """The names of all the wanted columns, with the time's last."""
        return [*self.columns, *self.times]


@dataclass(frozen=True)
class Grid:
    """A table's cells, not yet interpreted. Its methods take a `row` and a column's `index`, both counted from 0."""

    name: str  # of the file or frame, for messages
    headers: list[str]
    column: Callable[[int], Column]  # builds the column at an index, so that unused ones cost nothing
    row_numbers: Sequence[int]  # each row's number in the file, from 1
    row_word: str = "row"  # what messages call a row; "line" in a text file
    delimiter: str | None = None
    time_index: int | None = None  # the column that a data frame's index became, if that is a time
    notes: list[str] = field(default_factory=list)  # for the user; grids derived from this one share the list
    #: One series of a long table may be too short to show its decimal mark or its order of day and month.
    #: `in_whole_table(detect, index)` applies `detect` to the distinct texts of that column in all the series.
    #: For any other grid it returns None.
    in_whole_table: Callable[[Callable[[list[str]], str | None], int], str | None] = lambda detect, index: None

    def place(self, row: int) -> str:
        """Return where a row is, for a message, such as "data.csv, line 12"."""
        return f"{self.name}, {self.row_word} {self.row_numbers[row]}"

    def cell_place(self, row: int, index: int) -> str:
        """Return where a cell is, for a message: the row's place and the column's header."""
        return f"{self.place(row)}, column {self.headers[index]!r}"

    def cells(self, index: int) -> list[Cell]:
        """Return a column as a list, even if it is held as an array."""
        column = self.column(index)
        return column.tolist() if isinstance(column, np.ndarray) else column

    def error(self, row: int, index: int, reason: str) -> InputError:
        """Return an error that gives a cell's place and content, followed by `reason`."""
        return InputError(f"{self.cell_place(row, index)}: {quoted(self.cells(index)[row])} {reason}")

    def note(self, remark: str) -> None:
        """Add a note for the user, unless it is there already."""
        if (text := f"{self.name}: {remark}") not in self.notes:
            self.notes.append(text)

    def taking(self, rows: Sequence[int]) -> "Grid":
        """Return a grid of only these rows, in this order."""

        def column(index: int) -> Column:
            whole = self.column(index)
            return whole[list(rows)] if isinstance(whole, np.ndarray) else [whole[row] for row in rows]

        return replace(self, column=column, row_numbers=[self.row_numbers[row] for row in rows])

    def adding(self, header: str, cells: Column) -> "Grid":
        """Return a grid with one more column at the end."""
        count = len(self.headers)
        return replace(self, headers=[*self.headers, header], column=lambda i: cells if i == count else self.column(i))


def check_length(name: str, rows: int) -> None:
    """Refuse a table that is far too long, before its rows take up memory.

    A margin allows for titles and footnotes. The exact limit is checked when the model is made.
    """
    if rows > MOST_ROWS + 1000:
        raise InputError(f"{name} has {rows:,} rows, and the limit is {MOST_ROWS:,}. Aggregate them, or fit a part.")


def header_key(header: str) -> str:
    """Return the form in which headers are compared: without case, spacing, Unicode form or a leading "#"."""
    words = unicodedata.normalize("NFKC", header).replace("\ufeff", "").casefold().split()
    if not words:
        return ""
    return " ".join(words).removeprefix("#").lstrip() or "#"  # a header that is only "#" keeps it


def find_column(headers: Sequence[str], wanted: str, file_name: str) -> int:
    """The position of the one column called `wanted`. An exact match wins over one in another case."""
    found = [index for index, header in enumerate(headers) if header == wanted.strip()]
    if not found:
        found = [index for index, header in enumerate(headers) if header_key(header) == header_key(wanted)]
    if len(found) > 1:
        raise InputError(
            f"{file_name}: columns {found[0] + 1} and {found[1] + 1} are both called {wanted!r}. Rename one, "
            "or name all the columns in data.columns."
        )
    if not found:
        named = [header[:60] for header in headers if header]
        message = f"{file_name} has no column {wanted!r}. {suggestion(wanted, named)}"
        if not wanted.isascii() and not "".join(named).isascii():
            message += " If these names look garbled, set data.encoding."
        raise InputError(message)
    return found[0]
