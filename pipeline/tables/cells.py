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
    """Return the pattern of a number with this decimal mark, and with `group`, space or ' between thousands."""
    grouped = rf"[1-9]\d{{0,2}}([{group} '])\d{{3}}(?:\1\d{{3}})*"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""  # Indian grouping, as in 12,34,567
    return re.compile(
        rf"[-+]?(?:(?:\d+(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?"
        rf"|(?:{grouped}{lakhs})(?:[{decimal}]\d*)?)"
    )


NUMBER_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def missing_spellings(table_format: TableFormat) -> frozenset[str]:
    """Return the texts that mean a missing value, in lower case: the usual ones and `data.missing`."""
    return _MISSING | {word.strip().lower() for word in table_format.missing or ()}


def as_cell(value: object) -> Cell:
    """Convert a value from a workbook or a data frame to a cell. None becomes ""."""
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
    """Return the cell as stripped text. A float has up to 15 digits, so 1.0 becomes "1"."""
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()


def quoted(cell: Cell) -> str:
    """Return the cell in quotes and cut to 60 characters, for a message."""
    text = cell_text(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def bare_number(text: str) -> str:
    """Return the text with a plain sign and digits and no currency symbol. Its separators are left as they are.

    The accountants' forms (12) and 12- become -12, and true and false become 1 and 0.
    """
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
    """Whether the cell is a float, or text that is a number with either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, float)
    bare = bare_number(cell.strip())
    return any(pattern.fullmatch(bare) for pattern in NUMBER_BY_DECIMAL_MARK.values())
