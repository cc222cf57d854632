"""Tells the data rows of a text file or a sheet from blank rows, totals and footnotes."""

import re

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import cell_text, is_number, missing_spellings, quoted
from ismcmc.tables.files.column_names import heading, naming_remedy
from ismcmc.tables.files.header_search import holds_value
from ismcmc.tables.files.raw_rows import RawRows, filled_cells, is_blank
from ismcmc.tables.grid import Column, Grid, Request, find_column
from ismcmc.tables.table_format import TableFormat

_TOTAL = re.compile(
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|summa|somme|gesamt|insgesamt|average|mean)\b.*",
    re.IGNORECASE,
)
_FOOTNOTE = re.compile(r"```|#+(?: |$)|[*†]+ ?[^\W\d]|©|(?:sources?|notes?|quelle) ?:", re.IGNORECASE)


def lay_out(raw: RawRows, request: Request, table_format: TableFormat) -> Grid:
    """Return the table among the raw rows: its header and its rows of data, without totals and footnotes."""
    return _Layout(raw, request, table_format).grid()


class _Layout:
    """Finds and checks the rows of data. `at` is a position in the raw rows, and `first` that of the first data row."""

    def __init__(self, raw: RawRows, request: Request, table_format: TableFormat) -> None:
        self.raw = raw
        self.missing = missing_spellings(table_format)
        self.name = raw.name
        self.rows = raw.rows
        self.row_numbers = raw.row_numbers
        self.delimiter = raw.delimiter
        self.notes = raw.notes
        self.row_word = raw.row_word
        self.is_stated = table_format.columns is not None
        self.headers, self.filled, self.start = heading(raw, request, table_format)
        # Positions of columns: those with a name, those that the model reads, and the first of the time's.
        self.named = [index for index, text in enumerate(self.headers) if text] or [0]
        self.wanted = [find_column(self.headers, column, self.name) for column in request.columns]
        times = [find_column(self.headers, column, self.name) for column in request.times]
        self.time = times[0] if times else None

    def grid(self) -> Grid:
        """Check the rows below the header, and return those that are data, padded to the header's width."""
        filled = self.filled
        footer = self._drop_footer(filled)
        if not filled:
            raise InputError(f"{self.name} has a header but no rows of data. Export it again with its rows.")
        self._refuse_second_table(filled)
        self._check_widths(filled)
        self._refuse_strays(filled)
        kept = filled
        if self.time is None:
            self._refuse_subtotals(filled)
            kept = sorted(filled + self._blank_observations(filled, self.start, footer))
        width = len(self.headers)
        body = [self.rows[at] for at in kept]
        if min(map(len, body)) < width:
            body = [[*row, *[""] * (width - len(row))] for row in body]

        def column(index: int) -> Column:
            return [cell.strip() if isinstance(cell := row[index], str) else cell for row in body]

        numbers = [self.row_numbers[at] for at in kept]
        return Grid(self.name, self.headers, column, numbers, self.row_word, self.delimiter, notes=self.notes)

    def _drop_footer(self, filled: list[int]) -> bool:
        """Takes totals and footnotes off the end of `filled`, and says whether there were any."""
        count = len(filled)
        while len(filled) > 1:
            last = filled[-1]
            if self._total_label(last, filled[0]) is not None:
                self.raw.skip(last, "a summary row")
            elif self._is_footnote(last, filled[0]):
                self.raw.skip(last, "a footnote")
            else:
                break
            filled.pop()
        return len(filled) < count

    def _total_label(self, at: int, first: int) -> str | None:
        """Return the word, such as "Total", that marks the row as a summary, or None.

        It must be the row's first filled cell, or stand where the first row of data has a time or a number.
        """
        leading = True
        for index, cell in enumerate(self.rows[at]):
            text = cell_text(cell)
            if _TOTAL.fullmatch(text):
                above = self.raw.cell(first, index)
                if (leading or holds_value([above])) and not _TOTAL.fullmatch(cell_text(above)):
                    return text
            leading = leading and not text
        return None

    def _is_footnote(self, at: int, first: int) -> bool:
        """Whether the row begins like a footnote, or is prose where the data have their values."""
        cells = filled_cells(self.rows[at])
        text = cell_text(cells[0])
        if _FOOTNOTE.match(text) and not _FOOTNOTE.match(cell_text(filled_cells(self.rows[first])[0])):
            return True
        if holds_value(cells) or text.lower() in self.missing or not re.search(r"[^\W\d]{3}", text):
            return False
        if len(self.named) == 1:
            return " " in text and is_blank(self.rows[at - 1])
        label_column = self.named[0]
        if cell_text(self.raw.cell(at, label_column)) != text:
            return False
        return holds_value([self.raw.cell(first, label_column)]) and (len(cells) == 1 or " " in text)

    def _refuse_subtotals(self, filled: list[int]) -> None:
        """Refuse a summary row among the data, which with no time column would pass for an observation."""
        label_column = self.named[0] if self.headers[0] else 0
        if label_column in self.wanted:
            return
        for at in filled:
            label = self.raw.cell(at, label_column)
            if isinstance(label, str) and _TOTAL.match(label.lstrip()) and self._total_label(at, filled[0]):
                raise InputError(
                    f"{self.raw.place(at)}: {quoted(label)} marks a summary among the data. Delete the row."
                )

    def _refuse_second_table(self, filled: list[int]) -> None:
        """Refuse a row that repeats the header."""
        last = self.headers[self.named[-1]]
        if len(self.named) == 1:
            return
        for at in filled:
            if last in self.rows[at] and set(self.headers[1:]) <= set(map(cell_text, self.rows[at])) | {""}:
                raise InputError(f"{self.raw.place(at)} has the header again. Keep one table in the file.")

    def _refuse_strays(self, filled: list[int]) -> None:
        """Refuse a cell far below the table, which would stretch the series down to it."""
        for count in range(max(len(filled) - 20, 1), len(filled)):
            if (gap := filled[count] - filled[count - 1] - 1) > max(count, 100):
                stray = quoted(filled_cells(self.rows[filled[count]])[0])
                raise InputError(
                    f"{self.raw.place(filled[count])}: {stray} stands alone, {gap:,} empty {self.row_word}s below the "
                    "table. Delete it or, if those are missing values, write NA in them."
                )

    def _check_widths(self, filled: list[int]) -> None:
        """Refuse a line with too many or too few cells, which would put values in the wrong column."""
        if self.delimiter is None:
            return
        width = len(self.headers) if self.is_stated else self.named[-1] + 1
        uneven = [at for at in filled if len(self.rows[at]) != width]
        if not uneven:
            return
        if len(uneven) == len(filled) and (self.delimiter == " " or self.is_stated):
            count = len(self.rows[filled[0]])
            source = "data.columns" if self.is_stated else "the header"
            raise InputError(
                f"{self.raw.place(filled[0])} has {count} cells where {source} "
                f"has {width} names, so they cannot be lined up. {naming_remedy(count)}."
            )
        last_value = max(
            (index for at in filled[:100] for index, cell in enumerate(self.rows[at]) if is_number(cell)),
            default=0,
        )
        needed = min(width, max([last_value, *self.wanted]) + 1)
        for at in uneven:
            row = self.rows[at]
            counts = f"{self.raw.place(at)} has {len(row)} cells where the header has {width}."
            extra = filled_cells(row[width:])
            if extra and (len(row) > len(self.headers) or (self.delimiter == "," and holds_value(extra))):
                raise InputError(
                    f"{counts} It ends with {quoted(extra[-1])}. Name every column, put quotes around a value that "
                    f"holds {self.delimiter!r}, or set data.delimiter or data.columns."
                )
            time_alone = self.time == 0 and len(row) == 1
            if len(row) < needed and not time_alone:
                raise InputError(
                    f"{counts} It begins with {quoted(row[0])}. Write NA for each missing value, "
                    "or delete the line if it is not data."
                )

    def _blank_observations(self, filled: list[int], start: int, footer: bool) -> list[int]:
        """Return the positions of the blank rows that stand for missing observations.

        With no time column, dropping one would shift all later times. `start` is the position just after the header,
        and `footer` says that totals or footnotes were dropped.
        """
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
            index not in self.wanted and all(self.raw.cell(at, index) != "" for at in filled)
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
