"""The ensemble, on arrays: folds, candidates, losses, metalearners and the blend.

`fitting.fit_ensemble` cross-validates a `Plan` on a `Sample`, weighs its candidates and refits them.
"""

from .blend import Blend, Scoring, weigh
from .candidates import (
    Candidate,
    ClusterLevel,
    FittedCandidate,
    Inputs,
    Override,
    Pooled,
    columns_of,
    fit_candidate,
)
from .crossvalidation import LibraryFit, cross_validate, describe_failure
from .fitting import Ensemble, Plan, as_seed, fit_ensemble
from .folds import FEW_UNITS, balanced_folds, capped_note, is_fold_count, table_folds, user_folds
from .learners import Constant, Protected
from .library import Task, as_candidate, learner_name, name_items, resolve_library
from .logistic import expit, logit
from .losses import LogLoss, Loss, SquaredError, check_outcome
from .metalearners import convex, discrete

__all__ = [
    "FEW_UNITS",
    "Blend",
    "Candidate",
    "ClusterLevel",
    "Constant",
    "Ensemble",
    "FittedCandidate",
    "Inputs",
    "LibraryFit",
    "LogLoss",
    "Loss",
    "Override",
    "Plan",
    "Pooled",
    "Protected",
    "Scoring",
    "SquaredError",
    "Task",
    "as_candidate",
    "as_seed",
    "balanced_folds",
    "capped_note",
    "check_outcome",
    "columns_of",
    "convex",
    "cross_validate",
    "describe_failure",
    "discrete",
    "expit",
    "fit_candidate",
    "fit_ensemble",
    "is_fold_count",
    "learner_name",
    "logit",
    "name_items",
    "resolve_library",
    "table_folds",
    "user_folds",
    "weigh",
]
