"""Recognize a classifier, tagged as one or not, and give it an outcome that it can fit."""

from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin, RegressorMixin

from superlearner_h._data import Array
from superlearner_h._support import InputError

from .arguments import final_estimator

COPIES = 10


def is_classifier(model: Any, y: Array) -> bool:
    """Tell whether `model` needs classes. An untagged one with `predict_proba` may serve for numbers too."""
    kind = declared_kind(final_estimator(model))
    if kind is not None:
        return kind == "classifier"
    is_bounded = y.min() >= 0 and y.max() <= 1
    return hasattr(model, "predict_proba") and (is_bounded or not hasattr(model, "__sklearn_tags__"))


def gives_probabilities(model: Any, y: Array, classifier: bool) -> bool:
    """Tell whether a fitted model's means are its probabilities. Some models show them only once fitted."""
    if hasattr(model, "predict_proba"):
        return classifier or bool(np.isin(y, (0, 1)).all())
    if classifier or (hasattr(model, "classes_") and declared_kind(final_estimator(model)) is None):
        raise InputError("this classifier has no predict_proba; wrap it in CalibratedClassifierCV")
    return False


def declared_kind(model: Any) -> str | None:
    """Return "classifier", "regressor" or None. A mixin that is listed last among the bases sets no tag."""
    if isinstance(model, RegressorMixin):
        return "regressor"
    if isinstance(model, ClassifierMixin):
        return "classifier"
    tagged = model.__sklearn_tags__().estimator_type if hasattr(model, "__sklearn_tags__") else None
    kind = tagged or getattr(model, "_estimator_type", None)
    return kind if kind in ("classifier", "regressor") else None


def as_classes(y: Array, weighted: bool) -> tuple[Array, Array, Array]:
    """Write each fraction as a 1 row and a 0 row. Return source rows, classes and shares of weight."""
    if y.min() < 0 or y.max() > 1:
        raise InputError(
            f"a classifier needs an outcome between 0 and 1, and this one runs from {y.min():g} to "
            f"{y.max():g}; use a regressor"
        )
    rows, classes = np.repeat(np.arange(len(y)), 2), np.tile([1, 0], len(y))
    shares = np.column_stack([y, 1 - y]).ravel()
    if weighted or np.isin(y, (0, 1)).all():
        return rows[shares > 0], classes[shares > 0], shares[shares > 0]
    ones = np.diff(np.round(np.cumsum(COPIES * y)), prepend=0).astype(int).clip(0, COPIES)
    copies = np.column_stack([ones, COPIES - ones]).ravel()
    return np.repeat(rows, copies), np.repeat(classes, copies), np.ones(copies.sum())
