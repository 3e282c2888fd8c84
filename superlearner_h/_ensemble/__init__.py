"""The ensemble, on arrays: folds, candidates, losses, metalearners and the blend.

`fitting.fit_ensemble` cross-validates a `Plan` on a `Sample`, weighs its candidates and refits them.
"""

from .blend import Blend, Scoring, weigh
from .candidates import (
    Candidate,
    ClusterLevel,
    FittedCandidate,
    Pooled,
    as_regression,
    columns_of,
    is_raw,
    level_of,
)
from .crossvalidation import LibraryFit, cross_validate, describe_failure
from .fitting import Ensemble, Plan, as_seed, fit_ensemble, predict_ensembles
from .folds import (
    FEW_UNITS,
    balanced_folds,
    capped_note,
    deal_rows,
    is_fold_count,
    row_folds,
    table_folds,
    user_folds,
)
from .inputs import Inputs, Override
from .learners import (
    ByClass,
    Constant,
    Protected,
    is_random,
    narrowing_folds,
    offers_folds,
    parameters,
    what_reaches,
)
from .level_effects import CrossFitted, LevelEffects
from .library import ForNuisance, Levels, Task, as_candidate, is_adaptive, learner_name, name_items
from .losses import (
    ClassLogLoss,
    LogLoss,
    Loss,
    Quantile,
    SquaredError,
    check_outcome,
    find_loss,
    is_for_rates,
    quantile_of,
    targets_mean,
)
from .metalearners import convex, discrete
from .training import fit_candidate, fit_together, shared_inputs

__all__ = [
    "FEW_UNITS",
    "Blend",
    "ByClass",
    "Candidate",
    "ClassLogLoss",
    "ClusterLevel",
    "Constant",
    "CrossFitted",
    "Ensemble",
    "FittedCandidate",
    "ForNuisance",
    "Inputs",
    "LevelEffects",
    "Levels",
    "LibraryFit",
    "LogLoss",
    "Loss",
    "Override",
    "Plan",
    "Pooled",
    "Protected",
    "Quantile",
    "Scoring",
    "SquaredError",
    "Task",
    "as_candidate",
    "as_regression",
    "as_seed",
    "balanced_folds",
    "capped_note",
    "check_outcome",
    "columns_of",
    "convex",
    "cross_validate",
    "deal_rows",
    "describe_failure",
    "discrete",
    "find_loss",
    "fit_candidate",
    "fit_ensemble",
    "fit_together",
    "is_adaptive",
    "is_fold_count",
    "is_for_rates",
    "is_random",
    "is_raw",
    "learner_name",
    "level_of",
    "name_items",
    "narrowing_folds",
    "offers_folds",
    "parameters",
    "predict_ensembles",
    "quantile_of",
    "row_folds",
    "shared_inputs",
    "table_folds",
    "targets_mean",
    "user_folds",
    "weigh",
    "what_reaches",
]
