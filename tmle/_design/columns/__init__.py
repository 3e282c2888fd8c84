"""Read the columns by their roles: the arms, the outcome, the ids and the design score. See `rows`."""

from .allocation import Allocation, written
from .arms import Arms, Comparison
from .coding import levels_of
from .outcome import Scale, scale_outcome
from .roles import Roles
from .rows import Rows, read_allocation, read_rows

__all__ = [
    "Allocation",
    "Arms",
    "Comparison",
    "Roles",
    "Rows",
    "Scale",
    "levels_of",
    "read_allocation",
    "read_rows",
    "scale_outcome",
    "written",
]
