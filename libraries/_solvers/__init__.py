"""The numerical methods beneath the learners. They take arrays, and know nothing of estimators."""

from .blocks import Blocks
from .booster import checked_booster
from .columns import chunks, moments
from .families import FAMILIES, Family, choose_family
from .logits import fit_cumulative, fit_multinomial
from .newton import independent_columns, maximize_likelihood
from .paths import Paths, follow_path, tune_penalty
from .quantile import minimize_pinball

__all__ = [
    "FAMILIES",
    "Blocks",
    "Family",
    "Paths",
    "checked_booster",
    "choose_family",
    "chunks",
    "fit_cumulative",
    "fit_multinomial",
    "follow_path",
    "independent_columns",
    "maximize_likelihood",
    "minimize_pinball",
    "moments",
    "tune_penalty",
]
