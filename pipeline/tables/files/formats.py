"""Opens a data file and picks its reader by the content, since extensions often mislead."""

from pathlib import Path

from ismcmc.base.errors import InputError, suggestion
from ismcmc.base.text_encoding import decode_text
from ismcmc.tables.files.delimited import delimited_grid
from ismcmc.tables.files.frames import parquet_grid
from ismcmc.tables.files.workbook import workbook_grid
from ismcmc.tables.grid import Grid, Request
from ismcmc.tables.table_format import TableFormat

#: The first bytes of formats that are not read, each with the end of its message.
_UNREAD_FORMS = {
    b"\xd0\xcf\x11\xe0": "is an old xls workbook, or has a password. Save it as plain xlsx or as CSV.",
    b"\x1f\x8b": "is compressed with gzip. Unpack it first.",
    b"<!DOCTYPE": "is a web page, not a table. Download the raw file, or export the table as CSV.",
    **dict.fromkeys((b'{"', b"{\n", b"[{", b"[\n"), "is JSON. Export the table as CSV, xlsx or Parquet."),
    b"%PDF": "is a PDF document. Export the table as CSV, xlsx or Parquet.",
}


def file_grid(path: Path, request: Request, table_format: TableFormat) -> Grid:
    """Return the table in a delimited text, xlsx or Parquet file."""
    try:
        return _grid(_read_bytes(path), path.name, request, table_format)
    except MemoryError:
        pass  # raise outside this block, so that the traceback lets go of the rows' memory
    raise InputError(f"{path.name} is too large for this machine's memory. Export only the rows and columns to fit.")


def _grid(raw: bytes, name: str, request: Request, table_format: TableFormat) -> Grid:
    if raw.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is
        return workbook_grid(raw, name, request, table_format)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw):
        return parquet_grid(raw, name)
    for signature, reason in _UNREAD_FORMS.items():
        if raw.startswith(signature):
            raise InputError(f"{name} {reason}")
    return delimited_grid(decode_text(raw, name, table_format.encoding), name, request, table_format)


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a CSV, TSV, xlsx or Parquet file.")
        return path.read_bytes()
    except FileNotFoundError:
        hint = suggestion(path.name, [neighbour.name for neighbour in path.parent.glob("*.*")])
        remedy = hint if hint.startswith("Did you mean") else "Check the path."
        raise InputError(f"The data file {path} does not exist. {remedy}") from None
    except OSError as error:
        raise InputError(f"The data file {path} cannot be read: {error.strerror}.") from None
