"""The estimators, `SuperLearner` and `SuperLearnerClassifier`: the ensemble behind scikit-learn's interface.

`nested` serves callers, such as a TMLE, that take a user's learner and fit it to arrays of their own.
"""

from .base import Estimator, fitted_parts, from_parts, read_data
from .classifier import SuperLearnerClassifier
from .knowing import KnownRows, check_knowable, know, with_prior
from .lone_rows import with_lone_rows
from .model import LoneRows, Model, Record, with_background
from .nested import NestedFit, as_regressor, read_learner
from .row_errors import with_row_calibrations
from .settings import grouping_of, plan_of
from .summary import Summary, weights_by_fold
from .super_learner import SuperLearner

__all__ = [
    "Estimator",
    "KnownRows",
    "LoneRows",
    "Model",
    "NestedFit",
    "Record",
    "Summary",
    "SuperLearner",
    "SuperLearnerClassifier",
    "as_regressor",
    "check_knowable",
    "fitted_parts",
    "from_parts",
    "grouping_of",
    "know",
    "plan_of",
    "read_data",
    "read_learner",
    "weights_by_fold",
    "with_background",
    "with_lone_rows",
    "with_prior",
    "with_row_calibrations",
]
