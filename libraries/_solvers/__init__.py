"""The numerical methods beneath the learners. They take arrays, and know nothing of estimators."""

from libraries._solvers.distinct import distinct_rows
from libraries._solvers.newton import Maximum
from libraries._solvers.without import maximize_without_folds

from .blocks import Blocks
from .booster import checked_booster
from .columns import moments
from .families import FAMILIES, Family, choose_family
from .logits import fit_cumulative, fit_multinomial
from .newton import independent_columns, maximize_likelihood
from .paths import Paths, follow_path, tune_penalty
from .quantile import minimize_pinball

__all__ = [
    "FAMILIES",
    "Blocks",
    "Family",
    "Maximum",
    "Paths",
    "checked_booster",
    "choose_family",
    "distinct_rows",
    "fit_cumulative",
    "fit_multinomial",
    "follow_path",
    "independent_columns",
    "maximize_likelihood",
    "maximize_without_folds",
    "minimize_pinball",
    "moments",
    "tune_penalty",
]
