"""The rows of a text file or a sheet, before it is known which of them are the table."""

from collections.abc import Sequence
from typing import NamedTuple

from ismcmc.tables.cells import Cell, quoted

Row = Sequence[Cell]


class RawRows(NamedTuple):
    """All the rows of a text file or a sheet. Its methods take `at`, a position in `rows`."""

    name: str
    rows: Sequence[Row]
    row_numbers: Sequence[int]  # each row's number in the file, from 1
    delimiter: str | None  # a sheet has none
    notes: list[str]

    @property
    def row_word(self) -> str:
        """What messages call a row: "row" in a sheet, and "line" in a text file."""
        return "row" if self.delimiter is None else "line"

    def place(self, at: int) -> str:
        """Return where a row is, for a message, such as "data.csv, line 12"."""
        return f"{self.name}, {self.row_word} {self.row_numbers[at]}"

    def cell(self, at: int, index: int) -> Cell:
        """Return the row's cell in column `index`, or "" if the row is too short to have one."""
        return self.rows[at][index] if index < len(self.rows[at]) else ""

    def skip(self, at: int, what: str) -> None:
        """Add a note that the row was skipped as `what`, such as "a footnote"."""
        self.notes.append(
            f"{self.place(at)}: skipped {what}, which begins with {quoted(filled_cells(self.rows[at])[0])}."
        )


def filled_cells(row: Row) -> list[Cell]:
    """Return the cells that are not empty or white space."""
    return [cell for cell in row if not isinstance(cell, str) or cell.strip()]


def is_blank(row: Row) -> bool:
    """Whether every cell is empty or white space."""
    for cell in row:  # noqa: SIM110 (a generator for each of a million rows is slow)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True
