"""The estimator: `SuperLearner`, which puts the ensemble behind scikit-learn's interface.

`nested` serves callers, such as a TMLE, that take a user's learner and fit it to arrays of their own.
"""

from .conformal import Calibration
from .knowing import KnownRows, check_knowable, know, with_prior
from .model import Model
from .nested import NestedFit, read_learner
from .row_errors import with_row_calibrations
from .settings import grouping_of, plan_of
from .summary import Summary, weights_by_fold
from .super_learner import SuperLearner, fitted_parts, from_parts

__all__ = [
    "Calibration",
    "KnownRows",
    "Model",
    "NestedFit",
    "Summary",
    "SuperLearner",
    "check_knowable",
    "fitted_parts",
    "from_parts",
    "grouping_of",
    "know",
    "plan_of",
    "read_learner",
    "weights_by_fold",
    "with_prior",
    "with_row_calibrations",
]
