"""The design: `Study` checks the columns' roles, the arms and the outcome, and gives one `Design`."""

from .allowed import read_allowed
from .columns import Roles, Scale
from .data import ARMS, EXPOSURE, StudyData
from .design import Design, Labels
from .study import Study, design_of
from .subgroups import split_study

__all__ = [
    "ARMS",
    "EXPOSURE",
    "Design",
    "Labels",
    "Roles",
    "Scale",
    "Study",
    "StudyData",
    "design_of",
    "read_allowed",
    "split_study",
]
