"""Reading: a file, or another package's table, becomes a pandas data frame.

Files may be text, Excel, Stata, SPSS, SAS, R or Parquet. `table` is the way in.
"""

from .chronology import calendar_readings, chronological, named_days, on_day, possible_days
from .formats import as_column, as_frame, is_frame, open_source, plain_column
from .ids import Ids, combine_ids, id_name, locate_ids, read_ids
from .kinds import are_dates, are_names, foreign_types, holds_numbers
from .levels import evident_level, example_level, find_level, is_unknown, levels_of, may_be_event
from .precision import as_typed
from .table import AbsentColumnError, Request, has_column, read_files, read_table

__all__ = [
    "AbsentColumnError",
    "Ids",
    "Request",
    "are_dates",
    "are_names",
    "as_column",
    "as_frame",
    "as_typed",
    "calendar_readings",
    "chronological",
    "combine_ids",
    "evident_level",
    "example_level",
    "find_level",
    "foreign_types",
    "has_column",
    "holds_numbers",
    "id_name",
    "is_frame",
    "is_unknown",
    "levels_of",
    "locate_ids",
    "may_be_event",
    "named_days",
    "on_day",
    "open_source",
    "plain_column",
    "possible_days",
    "read_files",
    "read_ids",
    "read_table",
]
