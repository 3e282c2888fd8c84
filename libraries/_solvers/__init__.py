"""The numerical methods beneath the learners. They take arrays, and know nothing of estimators."""

from .blocks import Blocks
from .booster import checked_booster
from .columns import moments
from .distinct import distinct_rows
from .families import FAMILIES, Family, choose_family
from .leave_out import maximize_without_folds
from .logits import fit_cumulative, fit_multinomial
from .newton import Maximum, independent_columns, maximize_likelihood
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
