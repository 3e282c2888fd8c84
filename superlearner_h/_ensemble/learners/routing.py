"""Carry `groups` through pipelines, unions and searches, to every part that predicts or transforms with them.

scikit-learn passes keywords to a step's `fit` alone, and a search scores without any.
"""

import copy
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.metrics import accuracy_score, r2_score
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing, get_tags
from sklearn.utils.metaestimators import available_if

from superlearner_h._data import Array

from .arguments import (
    branch_names,
    final_estimator,
    fit_keys,
    is_search,
    is_union,
    needs_groups,
    needs_routing,
    parameters,
)
from .screening import Protected


def fit_with_groups(model: Any, X: Any, y: Array, groups: Array, arguments: dict[str, Any]) -> None:
    """Fit in place. `arguments` are the keywords of `model.fit`, with `groups` for the parts that name it."""
    if not needs_routing(model):
        model.fit(X, y, **arguments)
    elif isinstance(model, Pipeline):
        for name, step in model.steps[:-1]:
            X = _fit_transform(step, X, y, groups, _of_step(arguments, name))
        name, last = model.steps[-1]
        fit_with_groups(last, X, y, groups, _of_step(arguments, name))
    elif isinstance(model, Protected):
        fit_with_groups(model.estimator, X, y, groups, arguments)
        model.compare(X, call(model.estimator, "transform", X, groups))
    elif is_union(model):
        _fit_union(model, X, y, groups)
    elif is_search(model):
        _fit_by_row_number(model, "estimator", "best_estimator_", X, y, groups, arguments)
    elif isinstance(model, TransformedTargetRegressor):
        _fit_by_row_number(model, "regressor", "regressor_", X, y, groups, arguments)
    else:
        model.fit(X, y, **arguments)


def _fit_transform(step: Any, X: Any, y: Array, groups: Array, arguments: dict[str, Any]) -> Any:
    """Fit a pipeline's step in place, and return what it makes of the training rows."""
    if step in (None, "passthrough"):
        return X
    if "groups" in parameters(step, "fit_transform"):
        return step.fit_transform(X, y, **arguments | {"groups": groups})
    if hasattr(step, "fit_transform") and not needs_routing(step):
        return step.fit_transform(X, y, **arguments)
    fit_with_groups(step, X, y, groups, arguments)
    return call(step, "transform", X, groups)


def call(model: Any, method: str, X: Any, groups: Array) -> Any:
    """Predict or transform, on one thread."""
    if model in (None, "passthrough"):
        return X
    # A pipeline also refuses to predict with a last step that has no tags, such as pyGAM's.
    if isinstance(model, Pipeline) and (
        needs_groups(model) or not hasattr(final_estimator(model), "__sklearn_tags__")
    ):
        for _, step in model.steps[:-1]:
            X = call(step, "transform", X, groups)
        return call(model.steps[-1][1], method, X, groups)
    if isinstance(model, Protected):
        return model.restore(X, call(model.estimator, method, X, groups))
    if is_union(model) and needs_groups(model):
        bound = copy.copy(model)
        _bind(bound, branch_names(model)[1], groups)
        return bound.transform(X)
    if is_search(model) and hasattr(model, "best_estimator_"):
        return call(model.best_estimator_, method, X, groups)
    if isinstance(model, TransformedTargetRegressor) and needs_groups(model):
        predictions = np.reshape(call(model.regressor_, method, X, groups), (-1, 1))
        return model.transformer_.inverse_transform(predictions)
    offered = {"groups": groups, "thread_count": 1}
    arguments = {name: value for name, value in offered.items() if name in parameters(model, method)}
    return getattr(model, method)(X, **arguments)


def _of_step(arguments: dict[str, Any], name: str) -> dict[str, Any]:
    prefix = f"{name}__"
    return {key.removeprefix(prefix): value for key, value in arguments.items() if key.startswith(prefix)}


def _fit_union(union: Any, X: Any, y: Array, groups: Array) -> None:
    """Fit in place, with a stand-in for each transformer that needs the groups."""
    given, fitted = branch_names(union)
    branches = getattr(union, given)
    _bind(union, given, groups)
    if isinstance(union, ColumnTransformer):
        remainder = union.remainder
        union.set_params(remainder=_bound(remainder, groups)).fit(X, y).set_params(remainder=remainder)
    else:
        union.fit(X, y)
    found = [
        (name, part.transformer if isinstance(part, _WithGroups) else part, *columns)
        for name, part, *columns in getattr(union, fitted)
    ]
    setattr(union, given, branches)
    setattr(union, fitted, found)


def _bind(union: Any, attribute: str, groups: Array) -> None:
    branches = [(name, _bound(part, groups), *columns) for name, part, *columns in getattr(union, attribute)]
    setattr(union, attribute, branches)


def _bound(part: Any, groups: Array) -> Any:
    return _WithGroups(part, groups) if needs_routing(part) or fit_keys(part, "groups") else part


class _WithGroups(BaseEstimator):
    """Stands in for a `transformer`, which gets the same rows as its union, and so the same `groups`."""

    def __init__(self, transformer: Any, groups: Array) -> None:
        self.transformer = transformer
        self.groups = groups

    def fit(self, X: Any, y: Array) -> "_WithGroups":
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Array) -> Any:
        arguments = dict.fromkeys(fit_keys(self.transformer, "groups"), self.groups)
        return _fit_transform(self.transformer, X, y, self.groups, arguments)

    def transform(self, X: Any) -> Any:
        return call(self.transformer, "transform", X, self.groups)

    def set_output(self, *, transform: Any = None) -> "_WithGroups":
        self.transformer.set_output(transform=transform)
        return self

    def get_feature_names_out(self, names: Any = None) -> Any:
        return self.transformer.get_feature_names_out(names)


def _fit_by_row_number(
    wrapper: Any, given: str, fitted: str, X: Any, y: Array, groups: Array, arguments: dict[str, Any]
) -> None:
    """Fit a wrapper to the rows' numbers, and then put its learner back in the attributes of these names."""
    learner = getattr(wrapper, given)
    setattr(wrapper, given, _ByRowNumber(learner, X, groups))
    wrapper.fit(np.arange(len(y))[:, None], y, **arguments)
    setattr(wrapper, given, learner)
    setattr(wrapper, fitted, getattr(wrapper, fitted).estimator)
    if is_search(wrapper):  # its scorer may hold the stand-in, and so the training rows
        wrapper.scorer_ = None


class _ByRowNumber(BaseEstimator):
    """Stands in for `estimator`, and looks up the rows and groups of whichever numbers it is given."""

    def __init__(self, estimator: Any, X: Any, groups: Array) -> None:
        self.estimator = estimator
        self.X = X
        self.groups = groups

    def __sklearn_clone__(self) -> "_ByRowNumber":
        return _ByRowNumber(clone(self.estimator), self.X, self.groups)

    def __sklearn_tags__(self) -> Any:
        return get_tags(self.estimator)

    def set_params(self, **params: Any) -> "_ByRowNumber":
        self.estimator.set_params(**params)
        return self

    def fit(self, numbers: Array, y: Array, **arguments: Any) -> "_ByRowNumber":
        X, groups = self._rows(numbers)
        # A grid may have replaced a step, so the parts that take each argument are found anew.
        given = {key.rpartition("__")[2]: value for key, value in arguments.items()} | {"groups": groups}
        arguments = {key: value for name, value in given.items() for key in fit_keys(self.estimator, name)}
        fit_with_groups(self.estimator, X, y, groups, arguments)
        self.classes_ = getattr(self.estimator, "classes_", None)
        return self

    def predict(self, numbers: Array) -> Any:
        return call(self.estimator, "predict", *self._rows(numbers))

    @available_if(lambda self: hasattr(self.estimator, "predict_proba"))
    def predict_proba(self, numbers: Array) -> Any:
        return call(self.estimator, "predict_proba", *self._rows(numbers))

    def score(self, numbers: Array, y: Array, sample_weight: Any = None) -> float:
        metric = accuracy_score if is_classifier(self) else r2_score
        return metric(y, self.predict(numbers), sample_weight=sample_weight)

    def _rows(self, numbers: Array) -> tuple[Any, Array]:
        return _safe_indexing(self.X, numbers[:, 0]), self.groups[numbers[:, 0]]
