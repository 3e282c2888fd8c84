"""Estimation: from a `Design` to the arms' means.

A `Procedure` completes missing or censored outcomes, fits the nuisance functions and targets, which gives a
`Run`. A `Selector` first chooses among procedures.
"""

from .attrition import group_dropout, shows_trend, without_covariates
from .bounds import are_overconfident, score_bounds
from .censoring import read_first_stage
from .choice import Choice
from .missing import ArmCompletion, Completion, Prediction
from .notes import ensemble_notes, first_stage_notes, run_notes
from .nuisance import Nuisance, NuisanceFit, Role, title_of
from .observations import Observations, Solution, against_control
from .out_of_fold import Held
from .procedure import FoldSolutions, Procedure, Run
from .selection import KNOWN, Selector
from .targeting import PLUG_IN, REWEIGHT, Update, find_fluctuation, suited_to_scores
