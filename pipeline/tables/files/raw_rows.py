"""The rows of a text file or a sheet, before it is known which of them are the table."""

from collections.abc import Sequence
from typing import NamedTuple

from ismcmc.tables.cells import Cell, quoted

Row = Sequence[Cell]


class Page(NamedTuple):
    name: str
    rows: Sequence[Row]
    row_numbers: Sequence[int]
    delimiter: str | None  # a sheet has none
    notes: list[str]

    @property
    def row_word(self) -> str:
        return "row" if self.delimiter is None else "line"

    def place(self, at: int) -> str:
        return f"{self.name}, {self.row_word} {self.row_numbers[at]}"

    def cell(self, at: int, index: int) -> Cell:
        return self.rows[at][index] if index < len(self.rows[at]) else ""

    def skip(self, at: int, what: str) -> None:
        self.notes.append(
            f"{self.place(at)}: skipped {what}, which begins with {quoted(filled_cells(self.rows[at])[0])}."
        )


def filled_cells(row: Row) -> list[Cell]:
    return [cell for cell in row if not isinstance(cell, str) or cell.strip()]


def is_blank(row: Row) -> bool:
    for cell in row:  # noqa: SIM110 (a generator for each of a million rows is slow)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True
