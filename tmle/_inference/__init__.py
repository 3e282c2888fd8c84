"""Inference: from a `Run` to `Estimates`, by way of contrasts, variances and tests."""

from .contrasts import COLUMNS
from .estimates import Estimates, InferenceSettings, infer
from .first_stage import dropout_score
from .heterogeneity import compare_effects
from .variance import plain_df

__all__ = [
    "COLUMNS",
    "Estimates",
    "InferenceSettings",
    "compare_effects",
    "dropout_score",
    "infer",
    "plain_df",
]
