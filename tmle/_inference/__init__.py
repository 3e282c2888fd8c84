"""Inference: from a `Run` to `Estimates`, by way of contrasts, variances and tests."""

from .allocations import among, within_blocks
from .contrasts import COLUMNS
from .estimates import Estimates, InferenceSettings, infer
from .first_stage import dropout_score
from .heterogeneity import compare_effects
from .randomization import Randomized, randomize
from .variance import plain_df

__all__ = [
    "COLUMNS",
    "Estimates",
    "InferenceSettings",
    "Randomized",
    "among",
    "compare_effects",
    "dropout_score",
    "infer",
    "plain_df",
    "randomize",
    "within_blocks",
]
