"""Estimation: from a `Design` to the arms' means.

A `Procedure` completes missing outcomes, fits the nuisance functions and targets, which gives a `Run`.
A `Selector` first chooses among procedures.
"""

from .blind_fit import BlindFit
from .blindness import blindness_warnings
from .choice import Choice
from .missing import LEAST_CHANCE, ArmCompletion, Completion, Missingness, Prediction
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
    "Missingness",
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
]
