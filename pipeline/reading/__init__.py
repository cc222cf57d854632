"""Reads users' data tables, as people save them, into columns of numbers on a timeline.

    files ─▶ Grid ─▶ selecting (one series) ─▶ times ─▶ Table

`surveying` looks at a grid whose columns are not known yet, and `future` reads a table for a forecast.
"""

from ismcmc.base.decoding import decode_text
from ismcmc.reading.categories import level_columns
from ismcmc.reading.future import Future, future_by_group, read_future
from ismcmc.reading.grid import Needs
from ismcmc.reading.holidays import HOLIDAY, holiday_columns, holidays_at, with_holidays
from ismcmc.reading.selecting import LongTableError
from ismcmc.reading.surveying import Survey, survey
from ismcmc.reading.table import Groups, Table, read_groups, read_table, table_from_frame
from ismcmc.reading.table_format import TableFormat
from ismcmc.reading.times.finding import row_at
from ismcmc.reading.times.timeline import Timeline, numbered_timeline

__all__ = [
    "HOLIDAY",
    "Future",
    "Groups",
    "LongTableError",
    "Needs",
    "Survey",
    "Table",
    "TableFormat",
    "Timeline",
    "decode_text",
    "future_by_group",
    "holiday_columns",
    "holidays_at",
    "level_columns",
    "numbered_timeline",
    "read_future",
    "read_groups",
    "read_table",
    "row_at",
    "survey",
    "table_from_frame",
    "with_holidays",
]
