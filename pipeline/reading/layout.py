"""Tells the data rows of a text file or a sheet from titles, units, blank rows, totals and footnotes."""

import re
from collections.abc import Sequence

from ismcmc.base.errors import InputError
from ismcmc.reading.cells import Cell, cell_text, is_number, missing_spellings, quoted
from ismcmc.reading.date_spellings import is_date
from ismcmc.reading.grid import Column, Grid, Request, find_column
from ismcmc.reading.header import Row, filled_cells, find_header, holds_value
from ismcmc.reading.table_format import TableFormat

_TOTAL = re.compile(
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|summa|somme|gesamt|insgesamt|average|mean)\b.*",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"```|#+(?: |$)|[*†]+ ?[^\W\d]|©|(?:sources?|notes?|quelle) ?:", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]")


def lay_out(
    name: str,
    rows: Sequence[Row],
    row_numbers: Sequence[int],
    request: Request,
    table_format: TableFormat,
    delimiter: str | None = None,
) -> Grid:
    """The table within `rows`. A sheet has no delimiter."""
    return _Layout(name, rows, row_numbers, request, table_format, delimiter).grid()


def header_position(
    rows: Sequence[Row], row_numbers: Sequence[int], request: Request, table_format: TableFormat
) -> int | None:
    if table_format.header_row is None:
        return find_header(rows, request.names)
    return row_numbers.index(table_format.header_row) if table_format.header_row in row_numbers else None


class _Layout:
    def __init__(
        self,
        name: str,
        rows: Sequence[Row],
        row_numbers: Sequence[int],
        request: Request,
        table_format: TableFormat,
        delimiter: str | None,
    ) -> None:
        self.name, self.rows, self.row_numbers, self.delimiter = name, rows, row_numbers, delimiter
        self.row_word = "row" if delimiter is None else "line"
        self.missing = missing_spellings(table_format)
        self.notes: list[str] = []
        header = header_position(rows, row_numbers, request, table_format)
        if header is None or not filled_cells(rows[header]):
            if table_format.header_row is not None:
                raise InputError(
                    f"{name} has no header on {self.row_word} {table_format.header_row}. Correct data.header_row."
                )
            raise InputError(f"{name} has no header. Put the column names above the values, or set data.header_row.")
        self.header = header
        if table_format.header_row is None and sum(map(holds_value, rows[:header])) > 2:
            self.notes.append(
                f"{self._place(header)} is taken as the header, and the values above it are not read. "
                "data.header_row sets another."
            )
        self.headers = [cell_text(cell) for cell in rows[header]]
        self.named = [index for index, text in enumerate(self.headers) if text]
        self.wanted = [find_column(self.headers, column, name) for column in request.columns]
        self.time = None if request.time is None else find_column(self.headers, request.time, name)

    def grid(self) -> Grid:
        filled = [at for at in range(self.header + 1, len(self.rows)) if not _is_blank(self.rows[at])]
        start = self.header + 1
        if len(filled) > 1 and self._is_units(self.rows[filled[0]], self.rows[filled[1]]):
            self._skip(filled[0], "a row of units")
            start = filled.pop(0) + 1
        footer = self._drop_footer(filled)
        if not filled:
            raise InputError(f"{self.name} has a header but no rows of data. Export it again with its rows.")
        self._check_widths(filled)
        kept = filled
        if self.time is None:
            self._refuse_subtotals(filled)
            kept = sorted(filled + self._blank_observations(filled, start, footer))
        width = len(self.headers)
        body = [self.rows[at] for at in kept]
        if min(map(len, body)) < width:
            body = [[*row, *[""] * (width - len(row))] for row in body]

        def column(index: int) -> Column:
            return [cell.strip() if isinstance(cell := row[index], str) else cell for row in body]

        numbers = [self.row_numbers[at] for at in kept]
        return Grid(self.name, self.headers, column, numbers, self.row_word, self.delimiter, notes=self.notes)

    def _place(self, at: int) -> str:
        return f"{self.name}, {self.row_word} {self.row_numbers[at]}"

    def _cell(self, at: int, index: int) -> Cell:
        return self.rows[at][index] if index < len(self.rows[at]) else ""

    def _skip(self, at: int, what: str) -> None:
        first = quoted(filled_cells(self.rows[at])[0])
        self.notes.append(f"{self._place(at)}: skipped {what}, which begins with {first}.")

    def _is_units(self, row: Row, below: Row) -> bool:
        if holds_value(row):
            return False
        words = [text for text in map(cell_text, row) if text.lower() not in self.missing]
        if words and all(_UNIT.fullmatch(word) for word in words):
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

    def _drop_footer(self, filled: list[int]) -> bool:
        """Takes totals and footnotes off the end of `filled`, and says whether there were any."""
        count = len(filled)
        while len(filled) > 1:
            last = filled[-1]
            if self._total_label(last, filled[0]) is not None:
                self._skip(last, "a summary row")
            elif self._is_footnote(last, filled[0]):
                self._skip(last, "a footnote")
            else:
                break
            filled.pop()
        return len(filled) < count

    def _total_label(self, at: int, first: int) -> str | None:
        """The cell that marks a summary: the row's first, or one where a time or number belongs."""
        leading = True
        for index, cell in enumerate(self.rows[at]):
            text = cell_text(cell)
            if _TOTAL.fullmatch(text):
                above = self._cell(first, index)
                if (leading or holds_value([above])) and not _TOTAL.fullmatch(cell_text(above)):
                    return text
            leading = leading and not text
        return None

    def _is_footnote(self, at: int, first: int) -> bool:
        cells = filled_cells(self.rows[at])
        text = cell_text(cells[0])
        if _FOOTNOTE.match(text) and not _FOOTNOTE.match(cell_text(filled_cells(self.rows[first])[0])):
            return True
        if holds_value(cells) or text.lower() in self.missing or not re.search(r"[^\W\d]{3}", text):
            return False
        if len(self.named) == 1:
            return " " in text and _is_blank(self.rows[at - 1])
        margin = self.named[0]
        if cell_text(self._cell(at, margin)) != text:
            return False
        return holds_value([self._cell(first, margin)]) and (len(cells) == 1 or " " in text)

    def _refuse_subtotals(self, filled: list[int]) -> None:
        """A time column refuses these by itself. Without one they would pass for observations."""
        margin = self.named[0] if self.headers[0] else 0
        if margin in self.wanted:
            return
        for at in filled:
            label = self._cell(at, margin)
            if isinstance(label, str) and _TOTAL.match(label.lstrip()) and self._total_label(at, filled[0]):
                raise InputError(f"{self._place(at)}: {quoted(label)} marks a summary among the data. Delete the row.")

    def _check_widths(self, filled: list[int]) -> None:
        """A delimiter too many or too few moves values into the wrong column."""
        if self.delimiter is None:
            return
        width = self.named[-1] + 1
        uneven = [at for at in filled if len(self.rows[at]) != width]
        if not uneven:
            return
        last_value = max(
            (index for at in filled[:100] for index, cell in enumerate(self.rows[at]) if is_number(cell)),
            default=0,
        )
        needed = min(width, max([last_value, *self.wanted]) + 1)
        for at in uneven:
            row = self.rows[at]
            counts = f"{self._place(at)} has {len(row)} cells where the header has {width}."
            extra = filled_cells(row[width:])
            if extra and (len(row) > len(self.headers) or (self.delimiter == "," and holds_value(extra))):
                raise InputError(
                    f"{counts} Name every column, put quotes around a value that holds {self.delimiter!r}, "
                    "or set data.delimiter."
                )
            time_alone = self.time == 0 and len(row) == 1
            if len(row) < needed and not time_alone:
                raise InputError(
                    f"{counts} It begins with {quoted(row[0])}. Write NA for each missing value, "
                    "or delete the line if it is not data."
                )

    def _blank_observations(self, filled: list[int], start: int, footer: bool) -> list[int]:
        """With no time column, the blank rows that stand for an observation, which must keep its place."""
        one_column = len(self.named) == 1
        end = filled[-1] + 1
        if one_column and self.delimiter and not footer:
            # pandas writes a missing value in a one-column file as "", also on the last line.
            while end < len(self.rows) and list(self.rows[end]) == [""]:
                end += 1
        blank = sorted(set(range(start, end)).difference(filled))
        if not blank:
            return []
        if one_column:
            kept = blank
        elif any(
            index not in self.wanted and all(self._cell(at, index) != "" for at in filled)
            for index in range(self.named[0] + 1)
        ):
            kept = []  # every observation has a label, and these rows have none
        else:
            kept = [at for at in blank if len(self.rows[at]) > 1 or self.delimiter is None]
        skipped = sorted(set(blank).difference(kept))
        for group, fate in ((kept, "read as missing values"), (skipped, "skipped")):
            if group:
                self.notes.append(
                    f"{self.name}: empty {self.row_word}s among the data are {fate} ({len(group)}, the first "
                    f"being {self.row_word} {self.row_numbers[group[0]]})."
                )
        return kept


def _is_blank(row: Row) -> bool:
    for cell in row:  # noqa: SIM110 (a generator for each of a million rows is slow)
        if not isinstance(cell, str) or cell.strip():
            return False
    return True
