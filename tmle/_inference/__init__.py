"""Inference: from a `Run` to `Estimates`, by way of contrasts, variances and tests."""

from .allocations import among, within_groups
from .contrasts import COLUMNS, LINKS, MEANS, Contrast
from .estimates import Estimates, InferenceSettings, infer
from .first_stage import dropout_score
from .heterogeneity import compare_effects
from .joint import joint_test, simultaneous
from .randomization import Randomized, randomize
from .variance import plain_df

__all__ = [
    "COLUMNS",
    "LINKS",
    "MEANS",
    "Contrast",
    "Estimates",
    "InferenceSettings",
    "Randomized",
    "among",
    "compare_effects",
    "dropout_score",
    "infer",
    "joint_test",
    "plain_df",
    "randomize",
    "simultaneous",
    "within_groups",
]
