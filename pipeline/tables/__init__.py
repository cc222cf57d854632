"""Reads users' data tables, as people save them, into columns of numbers on a timeline.

    files ─▶ Grid ─▶ selection (one series) ─▶ times ─▶ Table

A `Grid` is the cells under their headers, not yet interpreted. A `Table` is the wanted columns as floats, in time
order. `surveys` guesses the roles of a grid's columns, and `future` reads the table of a forecast.
"""

from ismcmc.base.text_encoding import decode_text
from ismcmc.tables.categories import level_columns
from ismcmc.tables.future import Future, future_by_group, read_future
from ismcmc.tables.grid import Needs
from ismcmc.tables.holidays import HOLIDAY, holiday_columns, holidays_at, with_holidays
from ismcmc.tables.selection import LongTableError
from ismcmc.tables.surveys import Survey, survey
from ismcmc.tables.table import Groups, Table, read_groups, read_table, table_from_frame
from ismcmc.tables.table_format import TableFormat
from ismcmc.tables.times.lookup import row_at
from ismcmc.tables.times.timeline import Timeline, numbered_timeline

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
