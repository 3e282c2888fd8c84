"""Estimation: from a `Design` to the arms' means.

A `Procedure` completes missing or censored outcomes, fits the nuisance functions and targets, which gives a
`Run`. A `Selector` first chooses among procedures.
"""

from .blind_fit import BlindFit
from .blindness import blindness_warnings
from .censoring import read_first_stage
from .choice import Choice
from .hazards import LEAST_CHANCE, Hazard
from .missing import ArmCompletion, Completion, Prediction
from .nuisance import Nuisance, Role
from .observations import Solution, against_control
from .procedure import FoldSolutions, Procedure, Run
from .selection import KNOWN, Selector
from .targeting import PLUG_IN, REWEIGHT, Update, find_fluctuation

__all__ = [
    "KNOWN",
    "LEAST_CHANCE",
    "PLUG_IN",
    "REWEIGHT",
    "ArmCompletion",
    "BlindFit",
    "Choice",
    "Completion",
    "FoldSolutions",
    "Hazard",
    "Nuisance",
    "Prediction",
    "Procedure",
    "Role",
    "Run",
    "Selector",
    "Solution",
    "Update",
    "against_control",
    "blindness_warnings",
    "find_fluctuation",
    "read_first_stage",
]
