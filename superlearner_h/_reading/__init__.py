"""Reading: a file, or another package's table, becomes a pandas data frame.

Files may be text, Excel, Stata, SPSS, SAS, R or Parquet. `table` is the way in.
"""

from .frames import as_frame, is_frame
from .kinds import are_dates, holds_numbers
from .table import Request, read_files, read_table

__all__ = ["Request", "are_dates", "as_frame", "holds_numbers", "is_frame", "read_files", "read_table"]
