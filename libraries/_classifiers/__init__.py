"""The learners of classes, as scikit-learn classifiers."""

from .base import Classifier
from .boosting import BoostedMultinomial
from .forest import ExtraTrees
from .logits import CumulativeLogit, MultinomialGLM

__all__ = ["BoostedMultinomial", "Classifier", "CumulativeLogit", "ExtraTrees", "MultinomialGLM"]
