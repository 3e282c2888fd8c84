"""Fit any scikit-learn estimator with weights, whole clusters, a seed and a fractional outcome."""

import inspect
import numbers
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn.base import RegressorMixin, clone, is_classifier
from sklearn.pipeline import Pipeline

from superlearner_h._data import Array
from superlearner_h._support import InputError

from .screening import is_search, protect_columns, rebuild_search
from .tuning import inner_splits

_COPIES = 10


@dataclass(frozen=True)
class Constant:
    """The fit to a constant outcome, or to no columns."""

    value: float

    def predict(self, X: Array) -> Array:
        """Predict the constant."""
        return np.full(len(X), self.value)


def fit_learner(
    estimator: Any, X: Array, y: Array, weights: Array, groups: Array, *, protected: int, seed: int
) -> tuple[Any, list[str]]:
    """Fit a copy of `estimator`, whose screeners may not drop the first `protected` columns.

    Return it, with remarks on how it had to be used.
    """
    if y.min() == y.max():
        return Constant(float(y[0])), []
    model = _prepared(clone(estimator, safe=False), protected)
    weight_keys = _fit_keys(model, "sample_weight")
    weighted = _takes_weights(model)
    remarks = [] if weighted else ["takes no weights, and was fitted without them"]
    if _is_classifier(model):
        if not weighted and ((y > 0) & (y < 1)).any():
            remarks.append(f"saw each fraction as {_COPIES} rows of 0 and 1")
        rows, y, shares = _as_classes(model, y, weighted)
        X, weights, groups = X[rows], weights[rows] * shares, groups[rows]
    params = model.get_params(deep=True) if hasattr(model, "get_params") else {}
    tuning = _tuning_keys(params)
    outermost = [key for key in tuning if not _inside_another(key, tuning)]
    if outermost != tuning:
        remarks.append("tunes inside its own tuning, where folds cannot keep clusters whole")
    settings: dict[str, Any] = {
        key: inner_splits(groups, y, _fold_count(params[key]), seed) for key in outermost
    }
    settings |= {key: seed for key in params if _named(key, "random_state") and params[key] is None}
    settings |= {key: 1 for key in params if _named(key, "n_jobs") and params[key] not in (None, 1)}
    if settings:
        model.set_params(**settings)
    arguments = dict.fromkeys(weight_keys, weights / weights.mean())
    arguments |= dict.fromkeys(_fit_keys(model, "groups"), groups)
    if "n_required" in _parameters(model, "fit"):
        arguments["n_required"] = protected
    try:
        with _no_inner_workers():
            model.fit(X, y, **arguments)
    except ValueError as error:
        if X.shape[1] or "0 feature" not in str(error):
            raise
        return Constant(float(np.average(y, weights=weights))), []
    if outermost:  # the row numbers of the inner folds have no place in a fitted model
        model.set_params(**{key: _fold_count(params[key]) for key in outermost})
    return model, remarks


def predict_mean(model: Any, X: Array, groups: Array) -> Array:
    """Return the expected outcome, which for a classifier is the probability of 1."""
    with _no_inner_workers():
        if _is_classifier(model):
            predictions = model.predict_proba(X)[:, list(model.classes_).index(1)]
        elif "groups" in _parameters(model, "predict"):
            predictions = model.predict(X, groups=groups)
        else:
            predictions = model.predict(X)
    predictions = np.asarray(predictions, dtype=float).reshape(len(X))
    if not np.isfinite(predictions).all():
        raise ValueError("the learner predicted NaN or infinity")
    return predictions


def _no_inner_workers() -> Any:
    """A learner's `n_jobs=None` would take up the user's joblib back end, and add in any order."""
    return parallel_config("sequential")


def _is_classifier(model: Any) -> bool:
    if isinstance(model, RegressorMixin):
        return False
    if hasattr(model, "__sklearn_tags__"):
        return bool(is_classifier(model))
    return hasattr(model, "predict_proba")


def _prepared(model: Any, protected: int) -> Any:
    model = protect_columns(model, protected) if protected else model
    if is_search(model) and "groups" in _parameters(model.estimator, "fit"):
        # A search keeps `groups` to itself, and passes on a pipeline step's.
        return rebuild_search(model, Pipeline([("learner", model.estimator)]), lambda key: f"learner__{key}")
    return model


def _as_classes(model: Any, y: Array, weighted: bool) -> tuple[Array, Array, Array]:
    """Write each fraction as a 1 row and a 0 row. Return source rows, classes and shares of weight."""
    if y.min() < 0 or y.max() > 1:
        raise InputError(
            f"a classifier needs an outcome between 0 and 1, and this one runs from {y.min():g} to "
            f"{y.max():g}; use a regressor"
        )
    if not hasattr(model, "predict_proba"):
        raise InputError("this classifier has no predict_proba; wrap it in CalibratedClassifierCV")
    rows, classes = np.repeat(np.arange(len(y)), 2), np.tile([1, 0], len(y))
    shares = np.column_stack([y, 1 - y]).ravel()
    if weighted or np.isin(y, (0, 1)).all():
        return rows[shares > 0], classes[shares > 0], shares[shares > 0]
    ones = np.diff(np.round(np.cumsum(_COPIES * y)), prepend=0).astype(int).clip(0, _COPIES)
    copies = np.column_stack([ones, _COPIES - ones]).ravel()
    return np.repeat(rows, copies), np.repeat(classes, copies), np.ones(copies.sum())


def _parameters(model: Any, method: str) -> frozenset[str]:
    """Name a method's parameters, with "**" standing for any keyword."""
    return _class_parameters(model.__class__, method)


@cache
def _class_parameters(kind: type, method: str) -> frozenset[str]:
    function = getattr(kind, method, None)
    found = inspect.signature(function).parameters.values() if function else []
    return frozenset("**" if p.kind is p.VAR_KEYWORD else p.name for p in found)


def _wrapped(model: Any) -> Any:
    """Return the estimator to which `model.fit` passes its extra keywords, if any."""
    if "**" not in _parameters(model, "fit"):
        return None
    for name in ("estimator", "regressor"):
        if (inner := getattr(model, name, None)) is not None:
            return inner
    return None


def _fit_keys(model: Any, argument: str) -> list[str]:
    """Return the keywords of `model.fit` that carry `argument` to every part that takes it."""
    if isinstance(model, Pipeline):
        return [f"{name}__{key}" for name, step in model.steps for key in _fit_keys(step, argument)]
    if argument in _parameters(model, "fit"):
        return [argument]
    if _is_committee(model):
        return [argument] if argument == "sample_weight" and _takes_weights(model) else []
    inner = _wrapped(model)
    return [] if inner is None else [key for key in _fit_keys(inner, argument) if key != "groups"]


def _is_committee(model: Any) -> bool:
    return "**" in _parameters(model, "fit") and isinstance(getattr(model, "estimators", None), list)


def _takes_weights(model: Any) -> bool:
    """Tell whether weights reach the part that predicts, and not only a scaler before it."""
    if isinstance(model, Pipeline):
        return _takes_weights(model.steps[-1][1])
    if _is_committee(model):
        return all("sample_weight" in _parameters(member, "fit") for _, member in model.estimators)
    if "sample_weight" in _parameters(model, "fit"):
        return True
    return _wrapped(model) is not None and _takes_weights(_wrapped(model))


def _named(key: str, name: str) -> bool:
    return key.rpartition("__")[2] == name


def _tuning_keys(params: dict[str, Any]) -> list[str]:
    return [key for key, value in params.items() if _named(key, "cv") and not isinstance(value, str)]


def _inside_another(key: str, keys: list[str]) -> bool:
    return any(other != key and key.startswith(other.removesuffix("cv")) for other in keys)


def _fold_count(cv: Any) -> int:
    return int(cv) if isinstance(cv, numbers.Integral) else int(getattr(cv, "n_splits", 5))
