"""What one cell holds: a number, a missing value or other text."""

import numbers
import re
import unicodedata
from datetime import date, datetime
from decimal import Decimal

from ismcmc.tables.table_format import TableFormat

Cell = str | float | datetime

# Statistical tables print a dash for zero as often as for an unknown value.
DASHES = frozenset({"-", "--", "–", "—"})
_MISSING = DASHES | {
    *("", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "\\n"),
    *("missing", "nd", "n.d.", ".", "..", "...", "…", "?", ":", "#nv", "---", "***", "****"),
}
_TRUTH_VALUES = {"true": "1", "false": "0"}
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    return re.compile(
        rf"[-+]?(?:(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
        rf"|(?:{grouped}{lakhs})(?:[{decimal}]\d*)?)"
    )


NUMBER_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def missing_spellings(table_format: TableFormat) -> frozenset[str]:
    """The texts that mean a missing value, in lower case."""
    return _MISSING | {word.strip().lower() for word in table_format.missing or ()}


def as_cell(value: object) -> Cell:
    """A value from a workbook or a data frame as a cell."""
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    return str(value).strip()


def cell_text(cell: Cell) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def quoted(cell: Cell) -> str:
    """The cell as a message shows it."""
    text = cell_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def bare_number(text: str) -> str:
    """Rewrites the sign, digits and currency of a number plainly, and leaves its separators."""
    if not text.isascii():
        # NFKC would also turn a footnote mark, as in 12², into a digit.
        text = "".join(
            unicodedata.normalize("NFKC", letter) if letter.isspace() or "！" <= letter <= "～" else letter
            for letter in text
        )
        text = text.replace("−", "-").replace("–", "-").replace("’", "'")
    text = text.lower()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    if "$" in text or not text.isascii():
        text = _CURRENCY.sub(r"\1", text)
    return _TRUTH_VALUES.get(text, text)


def is_number(cell: Cell) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, float)
    bare = bare_number(cell.strip())
    return any(pattern.fullmatch(bare) for pattern in NUMBER_BY_DECIMAL_MARK.values())
