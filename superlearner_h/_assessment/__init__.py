"""Assessment: nested cross-validation of an ensemble, with its metrics, importance and plots."""

from .evaluation import Evaluation
from .outer_folds import evaluate

__all__ = ["Evaluation", "evaluate"]
