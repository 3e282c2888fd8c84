"""Fit any scikit-learn estimator on the engine's terms, and ask it for means."""

from .adapter import Constant, fit_learner, predict_mean
from .screening import Protected

__all__ = ["Constant", "Protected", "fit_learner", "predict_mean"]
