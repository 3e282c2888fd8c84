"""Where tables come from: each file format, whose cells are not yet interpreted, and frames in memory."""

from .delimited import read_delimited
from .frames import as_column, as_frame, is_frame, plain_column
from .grid import RawTable
from .selection import Selection
from .source import Source, open_source
from .typed import find_loader, read_typed
from .workbook import read_workbook

__all__ = [
    "RawTable",
    "Selection",
    "Source",
    "as_column",
    "as_frame",
    "find_loader",
    "is_frame",
    "open_source",
    "plain_column",
    "read_delimited",
    "read_typed",
    "read_workbook",
]
