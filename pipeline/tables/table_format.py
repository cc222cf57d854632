"""The `data.*` config keys that say how a table is written."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal

from ismcmc.base.errors import InputError, suggestion

SECONDS_PER_DAY = 86_400
# The length of each named period, longest first: in months for those of the calendar, and otherwise in seconds.
PERIOD_MONTHS = {"year": 12, "quarter": 3, "month": 1}
PERIOD_SECONDS = {"week": 7 * SECONDS_PER_DAY, "day": SECONDS_PER_DAY, "hour": 3600, "minute": 60, "second": 1}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_COUNTED_PERIOD = re.compile(rf"(?:([1-9]\d{{0,3}}) *)?({'|'.join([*PERIOD_MONTHS, *PERIOD_SECONDS])})s?")


@dataclass(frozen=True)
class TableFormat:
    """How a table is written. Each field is the config key `data.<field>`; None means detect it."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    frequency: str | None = None
    header_row: int | None = None
    missing: list[str] | None = None
    columns: list[str] | None = None
    where: str | list[str] | None = None
    weeks: Literal["iso", "mmwr"] | None = None

    def __post_init__(self) -> None:
        for key in ("encoding", "delimiter", "decimal", "thousands", "date_format", "sheet", "frequency"):
            if not isinstance(getattr(self, key), str | None):
                raise self._error(key, "must be text. Put it in quotes.")
        if self.header_row is not None and (type(self.header_row) is not int or self.header_row < 1):
            raise self._error("header_row", "must be a whole number, counted from 1.")
        if self.missing is not None and not (
            isinstance(self.missing, list | tuple) and all(isinstance(word, str) for word in self.missing)
        ):
            raise self._error("missing", 'must be a list of texts, such as ["-999", "unknown"].')
        if not all(column for column, _ in self.conditions):
            raise self._error("where", 'must name a column and a value, such as "region=North".')
        self._check_marks()
        self._check_encoding()
        self._check_date_format()
        if self.frequency not in (None, "rows") and self.period is None and self.numeric_step is None:
            hint = suggestion(str(self.frequency), ["rows", *PERIOD_MONTHS, *PERIOD_SECONDS])
            raise self._error("frequency", f"is neither a period nor a positive number. {hint}")

    @property
    def separator(self) -> str | None:
        """The delimiter as one character."""
        return None if self.delimiter is None else _DELIMITER_NAMES.get(self.delimiter, self.delimiter)

    @property
    def decimal_mark(self) -> str | None:
        """The decimal mark, given or implied by the thousands separator."""
        return self.decimal or {",": ".", ".": ","}.get(self.thousands or "")

    @property
    def period(self) -> tuple[int, str] | None:
        """The frequency as a count and a unit: (15, "minute") for "15 minutes"."""
        match = _COUNTED_PERIOD.fullmatch((self.frequency or "").strip().lower())
        return (int(match[1] or 1), match[2]) if match else None

    @property
    def unit(self) -> str | None:
        """The frequency's unit, such as "minute" for "15 minutes"; None if the frequency is no period."""
        return self.period[1] if self.period else None

    @property
    def conditions(self) -> list[tuple[str, str]]:
        """`where` as (column, value) pairs. The column is "" for a text with no "="."""
        parts = [text.partition("=") for text in ([self.where] if isinstance(self.where, str) else self.where or [])]
        return [(column.strip() if equals else "", value.strip()) for column, equals, value in parts]

    @property
    def numeric_step(self) -> float | None:
        """The frequency, where it is the step of numeric times."""
        try:
            step = float(self.frequency or "")
        except ValueError:
            return None
        return step if 0 < step < math.inf else None

    def _check_marks(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n\0'):
            raise self._error("delimiter", 'must be one character, such as "," or ";", or "tab" or "space".')
        if self.decimal not in (None, ".", ","):
            raise self._error("decimal", 'must be "." or ",".')
        if self.thousands not in (None, "", ",", ".", " ", "'"):
            raise self._error("thousands", 'must be ",", ".", " ", "\'", or "" for none.')
        if self.decimal is not None and self.decimal == self.thousands:
            raise self._error("thousands", "must differ from data.decimal.")

    def _check_encoding(self) -> None:
        try:
            if self.encoding is not None:
                "a".encode(self.encoding)
        except (LookupError, ValueError):
            raise self._error(
                "encoding", 'is not a known encoding. Examples: "utf-8", "cp1250", "shift_jis".'
            ) from None

    def _check_date_format(self) -> None:
        if self.date_format is None:
            return
        try:
            example = datetime(2001, 2, 3, tzinfo=UTC).strftime(self.date_format)
            holds_year = datetime.strptime(example, self.date_format).year == 2001
        except (ValueError, re.error):
            holds_year = False
        if not holds_year:
            raise self._error("date_format", 'must be a strptime pattern with a year, such as "%d/%m/%Y".')

    def _error(self, key: str, reason: str) -> InputError:
        return InputError(f"data.{key} = {getattr(self, key)!r} {reason}")


DETECT = TableFormat()  # states nothing, so everything is detected
