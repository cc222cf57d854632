"""Reads a table's header, which may span several rows, into one name for each column."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import cell_text, is_number, missing_spellings
from ismcmc.tables.date_spellings import is_date
from ismcmc.tables.files.header_search import (
    SEARCHED_ROWS,
    UNIT,
    header_position,
    holds_value,
    names_found,
    refuse_wide,
)
from ismcmc.tables.files.raw_rows import RawRows, Row, filled_cells, is_blank
from ismcmc.tables.grid import Request, header_key
from ismcmc.tables.header_words import names_time
from ismcmc.tables.table_format import TableFormat

_MOST_DESCRIPTIONS = 30  # the most rows of units and remarks below the main row; a round figure by judgement


class Heading(NamedTuple):
    """The names of the columns, and where the rows below the header are."""

    names: list[str]
    filled: list[int]  # the positions of the rows below the header that are not blank
    end: int  # the position just after the header's last row


def naming_remedy(count: int) -> str:
    """Return the advice, for a message, to name a table's `count` columns in the config."""
    return f'Name its {count} columns in data.columns, as in ["year", "month", "value"]'


def heading(raw: RawRows, request: Request, table_format: TableFormat) -> Heading:
    """Find the header's main row, and return its names, completed from the rows just above and below it."""
    rows = raw.rows
    main = _main_row(raw, request, table_format)
    names = table_format.columns or list(map(cell_text, rows[main]))
    filled = [at for at in range(main + 1, len(rows)) if not is_blank(rows[at])]
    below = _Descriptions(raw, names, filled, request, table_format).take()
    if table_format.columns is None:
        nearest_first = reversed(range(max(main - 4, 0), main))
        is_index = not any(names[1:])  # pandas' row for the index's name. The names above it may be numbers
        above = takewhile(
            lambda at: filled_cells(rows[at][1:]) and (is_index or not holds_value(rows[at])), nearest_first
        )
        # Between spaces an empty cell leaves no trace, so a shorter row cannot be lined up.
        block = [at for at in sorted([*above, main, *below]) if raw.delimiter != " " or len(rows[at]) == len(names)]
        names = _column_names([rows[at] for at in block], block.index(main), request.names)
        first = cell_text(raw.cell(filled[0], 0)) if filled else ""
        if not names[0] and (is_date(first) or re.fullmatch(r"[12]\d{3}(?:\d\d)*", first)):
            names[0] = "index"
    return Heading(list(names), filled, max([main, *below]) + 1)


def _main_row(raw: RawRows, request: Request, table_format: TableFormat) -> int:
    """Return the position of the header's main row, or −1 if `data.columns` stands in for an absent header."""
    rows = raw.rows
    stated = table_format.header_row
    main = header_position(rows, raw.row_numbers, request, table_format)
    if stated is not None and (main is None or not (table_format.columns or filled_cells(rows[main]))):
        raise InputError(f"{raw.name} has no header on {raw.row_word} {stated}. Correct data.header_row.")
    is_known = main is not None and request.names and names_found(rows[main], request.names)
    if not (is_known or table_format.columns):
        refuse_wide(raw.name, rows)
    if main is None:
        count = len(next(filter(holds_value, rows[:SEARCHED_ROWS]), ()))
        remedy = naming_remedy(count) if count > 1 else 'Name its column with data.columns = ["y"]'
        raise InputError(
            f"{raw.name} has no header that lines up with its values. {remedy}, or put the names in one row above them."
        )
    if stated is None and sum(map(holds_value, rows[: max(main, 0)])) > 2:
        raw.notes.append(
            f"{raw.place(main)} is taken as the header, and the values above it are not read. "
            "data.header_row sets another."
        )
    return main


class _Descriptions:
    """The rest of the header, below its main row: units, codes, and remarks on each column."""

    def __init__(
        self, raw: RawRows, names: list[str], filled: list[int], request: Request, table_format: TableFormat
    ) -> None:
        def found(wanted: Sequence[str]) -> list[int]:
            return [index for index, name in enumerate(names) if names_found([name], wanted)]

        self.raw = raw
        self.rows = raw.rows
        self.filled = filled
        self.missing = missing_spellings(table_format)
        self.headers = names
        self.named = [index for index, name in enumerate(names) if name] or [0]
        self.wanted = found(request.columns)
        self.time = next(iter(found(request.times)), None)

    def take(self) -> list[int]:
        """Remove the header's remaining rows from the front of `filled`, and return their positions."""
        taken: list[int] = []
        while len(self.filled) > 1 and len(taken) < _MOST_DESCRIPTIONS:
            is_units = not taken and self._is_units(self.rows[self.filled[0]], self.rows[self.filled[1]])
            if not (is_units or self._is_description(is_first=not taken)):
                break
            taken.append(self.filled.pop(0))
        if taken:
            self.raw.skip(
                taken[0], "a row of units" if len(taken) == 1 else f"the rest of the header, {len(taken)} rows"
            )
        return taken

    def _is_units(self, row: Row, below: Row) -> bool:
        """Whether `row` holds units, and is not a first observation. `below` is the next filled row."""
        if holds_value(row):
            return False
        words = [text for text in map(cell_text, row) if text.lower() not in self.missing]
        if words and all(UNIT.fullmatch(word) for word in words):
            return True
        if re.search(r"\d", "".join(words)):
            return False
        label = self.named[0]
        lacks_label = label not in self.wanted and not filled_cells(row[: label + 1])
        if self.time is not None or (lacks_label and any(map(is_date, below[: label + 1]))):
            return True
        # With no time, a first observation that is missing must keep its place.
        wanted = [cell_text(row[index]) for index in self.wanted if index < len(row)]
        return len(words) > 1 and not any(text.lower() in self.missing for text in wanted)

    def _is_description(self, is_first: bool) -> bool:
        """Whether the next row has a word, or nothing, where the rows below have their time."""
        time_column = self.time or 0
        row = self.rows[self.filled[0]]
        labels = [cell_text(self.raw.cell(at, time_column)) for at in self.filled[:80]]
        label, following = labels[:2]
        if time_column in self.wanted or len(self.headers) == 1 or re.search(r"\d", label):
            return False
        is_word = label.lower() not in self.missing
        if any(map(is_number, row)):  # it may be a first observation whose time is mistyped
            has_remarks = is_word and not (is_first and re.search(r"\d", following))
        else:
            words = sum(cell_text(cell).lower() not in self.missing for cell in row)
            # A full first row whose only word is its label may be a missing observation, so it needs a second word.
            may_be_observation = is_word and is_first and len(row) >= len(self.headers) and not names_time(label)
            has_remarks = words >= (2 if may_be_observation else 1)
        later = labels[1:][-3:]
        times = [is_date(text) or (is_number(text) and (self.time is not None or len(text) >= 4)) for text in later]
        return has_remarks and 2 * sum(times) > len(later)


def _unmerged(row: list[str]) -> list[str]:
    """Fill each empty cell from its left, since a merged cell has its text in its first column alone."""
    texts: list[str] = []
    for cell in row:
        texts.append(texts[-1] if texts and not cell else cell)
    return texts


def _column_names(block: Sequence[Row], main: int, wanted: Sequence[str]) -> list[str]:
    """Return one name for each column, from the `block` of rows that make the header.

    The names are those of row `main`. An empty or repeated one is taken from a row that tells those columns apart, or
    else joined from the top three rows. A `wanted` name that stands over just one column, in any row, names that
    column.
    """
    width = len(block[main])
    rows = [[*map(cell_text, row[:width]), *[""] * (width - len(row))] for row in block]
    for at, row in enumerate(rows[:-1]):
        # A row has merged cells if it has a gap between two texts, and the row below it is full.
        is_merged = re.search("x +x", "".join("x" if cell else " " for cell in row)) and all(rows[at + 1][1:])
        if at < main or is_merged:
            rows[at] = _unmerged(row)
    names = list(rows[main])
    unclear = [index for index, name in enumerate(names) if not name or names.count(name) > 1] if len(rows) > 1 else []
    distinct = (row for row in rows if all(row[i] and row.count(row[i]) == 1 for i in unclear if i))
    better = next(distinct, None)
    if not better:
        better = [" ".join(filter(None, stack[:3])) for stack in zip(*rows, strict=True)]
    for index in unclear:
        names[index] = better[index]
    if len(rows) > 1 and rows[-1][0] and not any(rows[-1][1:]) and names_time(rows[-1][0]):
        names[0] = rows[-1][0]  # pandas gives the name of the index a row of its own
    for name in wanted:
        columns = {index for row in rows for index, cell in enumerate(row) if header_key(cell) == header_key(name)}
        if len(columns) == 1 and not names_found(names, [name]):
            names[columns.pop()] = name
    return names
