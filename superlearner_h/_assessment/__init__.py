"""Assessment: nested cross-validation of an ensemble, with its metrics and plots; a check of a library."""

from .evaluation import Evaluation
from .library_check import check_library
from .outer_folds import evaluate

__all__ = ["Evaluation", "check_library", "evaluate"]
