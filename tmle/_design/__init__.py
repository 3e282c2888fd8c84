"""The design: `Study` checks the columns' roles, the arms and the outcome, and gives one `Design`."""

from .allowed import read_allowed
from .columns import (
    Arms,
    Family,
    FollowUp,
    Proportion,
    Rate,
    Roles,
    Scale,
    Survival,
    written,
)
from .data import Strata, StudyData
from .design import Design, Labels
from .shuffling import read_shuffling
from .study import Study, design_of
from .subgroups import split_study

__all__ = [
    "Arms",
    "Design",
    "Family",
    "FollowUp",
    "Labels",
    "Proportion",
    "Rate",
    "Roles",
    "Scale",
    "Strata",
    "Study",
    "StudyData",
    "Survival",
    "design_of",
    "read_allowed",
    "read_shuffling",
    "split_study",
    "written",
]
