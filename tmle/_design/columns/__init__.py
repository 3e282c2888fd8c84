"""Read the columns by their roles: the arms, the outcome, the ids and the design score. See `reading`."""

from .allocation import Allocation, written
from .arms import Arms
from .membership import group_means, lies_within
from .outcomes import Family, FollowUp, Proportion, Rate, Scale, Survival, Wording
from .periods import comparable
from .reading import read_allocation, read_rows
from .roles import Roles
from .rows import Rows

__all__ = [
    "Allocation",
    "Arms",
    "Family",
    "FollowUp",
    "Proportion",
    "Rate",
    "Roles",
    "Rows",
    "Scale",
    "Survival",
    "Wording",
    "comparable",
    "group_means",
    "lies_within",
    "read_allocation",
    "read_rows",
    "written",
]
