"""Reads users' data tables, as people save them, into columns of numbers on a timeline."""

from ismcmc.base.decoding import decode_text
from ismcmc.reading.surveying import Survey, survey
from ismcmc.reading.table import Table, read_table, table_from_frame
from ismcmc.reading.table_format import TableFormat
from ismcmc.reading.timeline import Timeline, numbered_timeline

__all__ = [
    "Survey",
    "Table",
    "TableFormat",
    "Timeline",
    "decode_text",
    "numbered_timeline",
    "read_table",
    "survey",
    "table_from_frame",
]
