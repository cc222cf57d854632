"""The cells of a table under their headers, whichever kind of file they came from."""

import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ismcmc.base.errors import InputError, suggestion
from ismcmc.reading.cells import Cell

Column = list[Cell] | np.ndarray  # an array holds floats, or dates without a time zone


@dataclass(frozen=True)
class Request:
    """The columns that the caller wants, which also help to find the header."""

    columns: Sequence[str] = ()
    time: str | None = None

    @property
    def names(self) -> list[str]:
        return [*self.columns] if self.time is None else [*self.columns, self.time]


@dataclass(frozen=True)
class Grid:
    name: str
    headers: list[str]
    column: Callable[[int], Column]
    row_numbers: Sequence[int]
    row_word: str = "row"
    delimiter: str | None = None
    time_index: int | None = None  # the column that a data frame's index became, if that is a time
    notes: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.row_numbers[row]}"

    def cell_place(self, row: int, index: int) -> str:
        return f"{self.place(row)}, column {self.headers[index]!r}"


def header_key(header: str) -> str:
    """A header without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", header).replace("\ufeff", "").casefold().split())


def find_column(headers: Sequence[str], wanted: str, file_name: str) -> int:
    """The position of the one column called `wanted`. An exact match wins over one in another case."""
    found = [index for index, header in enumerate(headers) if header == wanted.strip()] or [
        index for index, header in enumerate(headers) if header_key(header) == header_key(wanted)
    ]
    if len(found) > 1:
        raise InputError(
            f"{file_name}: columns {found[0] + 1} and {found[1] + 1} are both called {wanted!r}. Rename one."
        )
    if not found:
        named = [header[:60] for header in headers if header]
        message = f"{file_name} has no column {wanted!r}. {suggestion(wanted, named)}"
        if not wanted.isascii() and not "".join(named).isascii():
            message += " If these names look garbled, set data.encoding."
        raise InputError(message)
    return found[0]
