"""Reads pandas data frames, and Parquet files through them."""

from typing import TYPE_CHECKING

import numpy as np

from ismcmc.base.errors import InputError
from ismcmc.tables.cells import as_cell
from ismcmc.tables.grid import Column, Grid, check_length

if TYPE_CHECKING:
    import pandas as pd


def parquet_grid(raw: bytes, name: str) -> Grid:
    """Return the table in the bytes of a Parquet file. `name` is for messages."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        check_length(name, file.metadata.num_rows)
        frame = file.read().to_pandas()
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{name} cannot be read as Parquet ({error}). Export it again.") from None
    return frame_grid(frame, name)


def frame_grid(frame: "pd.DataFrame", name: str) -> Grid:
    """Return a grid of the frame's columns, followed by the levels of its index that are named or hold dates."""
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The data must be a pandas DataFrame, not a {type(frame).__name__}.")
    if len(frame) == 0:
        raise InputError(f"{name} has no rows of data.")
    check_length(name, len(frame))
    headers = [str(header).strip() for header in frame.columns]
    series = [frame.iloc[:, index] for index in range(len(headers))]
    time_index = None
    for level in map(frame.index.get_level_values, range(frame.index.nlevels)):
        dated = level.inferred_type in ("datetime64", "datetime", "date", "period")
        named = level.name is not None
        if not (dated or named):
            continue
        if frame.index.nlevels == 1 and (dated or level.dtype.kind in "iuf"):
            time_index = len(headers)
        header = str(level.name).strip() if named else "index"
        headers.append(f"{header} (index)" if header in headers else header)
        series.append(pd.Series(level))
    row_numbers = range(1, len(frame) + 1)
    return Grid(name, headers, lambda index: _column(series[index]), row_numbers, time_index=time_index)


def _column(series: "pd.Series") -> Column:
    """Convert a series to an array of floats or of dates without a zone if it can be, and otherwise to cells."""
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        # Months and quarters go by their names, which a single date or a fiscal year would lose.
        by_name = series.dtype.name.startswith(("period[M]", "period[Q-"))
        series = series.astype(str) if by_name else series.dt.start_time
    if series.dtype.kind in "iu" and (series.dropna().astype(float).abs() >= 1e15).any():  # an id keeps its digits
        return ["" if pd.isna(value) else str(value) for value in series.astype(object)]
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind == "M":
        return series.to_numpy().astype("datetime64[us]")
    return ["" if absent else as_cell(value) for value, absent in zip(series, series.isna(), strict=True)]
