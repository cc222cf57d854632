"""Tables as CSV and Parquet files."""

import re
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from ismcmc.base.errors import InputError, suggestion
from ismcmc.groups.results import GroupedResult, stacked
from ismcmc.results.forecast import hindcast
from ismcmc.results.frames import estimates_frame, states_frame, weighted_draws
from ismcmc.results.result import Result
from ismcmc.storage.output import check_place, write_file

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# Some spreadsheets split at semicolons or tabs, so a cell can also begin after one of those.
_FORMULA_START = re.compile(r"(?:^|(?<=[;\t\r\n]))(?=\s*[=+\-@])")


def _number_text(value: float) -> str:
    return str(value).removesuffix(".0")


def _csv_cell(value: Any) -> Any:
    """A cell made safe for a spreadsheet: whatever could start a formula gets an apostrophe, which marks text."""
    if isinstance(value, str):
        return value if _NUMBER.fullmatch(value) else _FORMULA_START.sub("'", value).replace("\r", " ")
    return _number_text(value) if isinstance(value, float) and pd.notna(value) else value


def _csv(frame: pd.DataFrame) -> bytes:
    cells = frame.apply(lambda column: column if column.dtype.kind in "biufM" else column.map(_csv_cell))
    header = [_csv_cell(str(name)) for name in frame.columns]
    return cells.to_csv(index=False, header=header, float_format=_number_text, lineterminator="\n").encode()


def _parquet(frame: pd.DataFrame) -> bytes:
    plain = frame.rename(columns=str)
    plain.attrs = {}
    return plain.to_parquet(index=False)


def _encoder(out: Path, store: Path | None) -> Callable[[pd.DataFrame], bytes]:
    """The function that encodes a table for the ending of `out`. An unknown ending or a bad place is refused."""
    encoders = {".csv": _csv, ".parquet": _parquet}
    if out.suffix.lower() not in encoders:
        raise InputError(f"{out}: the ending chooses the format. End the name in .csv or .parquet.")
    check_place(out, store)
    return encoders[out.suffix.lower()]


def _with_period_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with its periods as text, since only pandas can read them back from Parquet."""
    periods = [name for name, dtype in frame.dtypes.items() if isinstance(dtype, pd.PeriodDtype)]
    return frame.astype(dict.fromkeys(periods, str))


def write_table(frame: pd.DataFrame, out: Path, store: Path | None = None) -> Path:
    """Write the columns, without the index, in the format of the file's ending, and return the path.

    `out` must lie outside `store`.
    """
    return write_file(_encoder(out, store)(_with_period_labels(frame)), out)


def _unused(name: str, taken: Collection[str]) -> str:
    """The name, with as many trailing underscores as make it differ from those `taken`."""
    return _unused(f"{name}_", taken) if name in taken else name


def _draws(result: Result) -> pd.DataFrame:
    draws = weighted_draws(result, states=False, thin=1)
    names = ["draw", "chain", "holding", "weight", *draws.data_vars]
    return pd.DataFrame({name: draws[name].to_numpy() for name in names})


_TABLES: dict[str, Callable[[Result], pd.DataFrame]] = {
    "summary": lambda result: estimates_frame(result.summary()["estimates"]).reset_index(),
    "states": lambda result: states_frame(result).reset_index(),
    "draws": _draws,
    "fitted": lambda result: hindcast(result, seed=0).frame().reset_index(),
}


def with_posterior_column(frame: pd.DataFrame, result: Result) -> pd.DataFrame:
    """The table with a last column, `posterior`, of "exact" or "approximate", so that even a copied row says which."""
    column = _unused("posterior", list(frame.columns))
    return frame.assign(**{column: "exact" if result.reducer.is_exact else "approximate"})


def _exporter(out: Path, store: Path | None, table: str) -> Callable[[Result], pd.DataFrame]:
    """The function that makes the named table of a result. A wrong name or file is refused first, before any work."""
    if table not in _TABLES:
        raise InputError(f"There is no table {table!r}. {suggestion(table, _TABLES)}")
    _encoder(out, store)
    return lambda result: with_posterior_column(_TABLES[table](result), result)


def export(result: Result, out: Path, table: str) -> Path:
    """Write the table "summary", "states", "draws" or "fitted" of a result, and return the path."""
    return write_table(_exporter(out, result.store.folder, table)(result), out, result.store.folder)


def write_stacked(frames: Mapping[str, pd.DataFrame], failed: Mapping[str, str], out: Path, store: Path) -> Path:
    """Write the tables of many series as one, with the group's label in the first column, and return the path."""
    frame = stacked({label: _with_period_labels(part) for label, part in frames.items()}, failed)
    frame.insert(0, _unused("group", list(frame.columns)), frame.index.get_level_values(0))
    if "time" in frame and frame["time"].dtype == object:  # the series' times are of several kinds
        frame["time"] = frame["time"].astype(str)
    return write_table(frame, out, store)


def export_groups(grouped: GroupedResult, out: Path, table: str) -> dict[str, str]:
    """Write the named table of every series into one file. Returns the reason for each label that is left out."""
    frames, failed = grouped.each(_exporter(out, grouped.store.path, table))
    write_stacked(frames, failed, out, grouped.store.path)
    return failed
