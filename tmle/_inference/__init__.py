"""Inference: from a `Run` to an `Estimate`, and from that to contrasts, intervals and tests."""

from .contrasts import LINKS, MEANS, Contrast, offered_kinds
from .effects import Inference, InferenceSettings, infer, reported
from .estimate import Estimate
from .intervals import COLUMNS, hotelling, wald
from .jackknife import covariate_matrix, solve_weighted
from .randomization import Randomized, randomize
from .variance import influence_curve, plain_df
