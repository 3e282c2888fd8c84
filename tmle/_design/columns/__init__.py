"""Read the columns by their roles: the arms, the outcome, the ids and the design score. See `rows`."""

from .allocation import Allocation, written
from .arms import Arms, Comparison
from .outcomes import Family, FollowUp, Proportion, Rate, Scale, Survival, Wording
from .roles import Roles
from .rows import Rows, read_allocation, read_rows

__all__ = [
    "Allocation",
    "Arms",
    "Comparison",
    "Family",
    "FollowUp",
    "Proportion",
    "Rate",
    "Roles",
    "Rows",
    "Scale",
    "Survival",
    "Wording",
    "read_allocation",
    "read_rows",
    "written",
]
