"""Fit any scikit-learn estimator on the engine's terms, and ask it for means."""

from .adapter import Constant, fit_learner, predict_mean, what_reaches
from .arguments import category_keys, parameters
from .fitted import is_random, is_regression, tuned
from .screening import Protected

__all__ = [
    "Constant",
    "Protected",
    "category_keys",
    "fit_learner",
    "is_random",
    "is_regression",
    "parameters",
    "predict_mean",
    "tuned",
    "what_reaches",
]
