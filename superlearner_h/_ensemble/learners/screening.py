"""Keep required columns, such as an exposure, from being screened out of a pipeline."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline

from superlearner_h._data import Array


class Protected(TransformerMixin, BaseEstimator):
    """Run `estimator`, and put back any of the first `count` columns that it dropped."""

    def __init__(self, estimator: Any, count: int) -> None:
        self.estimator = estimator
        self.count = count

    def fit(self, X: Array, y: Array, **params: Any) -> "Protected":
        """Fit the screening steps, and see which columns came through, rescaled or not."""
        output = np.asarray(self.estimator.fit(X, y, **params).transform(X))
        output = output - output.mean(axis=0)
        lengths = np.linalg.norm(output, axis=0)
        self.dropped_ = []
        for index in range(self.count):
            column = X[:, index] - X[:, index].mean()
            if not (np.abs(column @ output) > (1 - 1e-9) * lengths * np.linalg.norm(column)).any():
                self.dropped_.append(index)
        return self

    def transform(self, X: Array) -> Array:
        """Return the dropped columns, then the screened ones."""
        return np.column_stack([X[:, self.dropped_], self.estimator.transform(X)])


def is_search(model: Any) -> bool:
    """Tell a search over parameters from other estimators."""
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def rebuild_search(search: Any, estimator: Any, rename: Callable[[str], str]) -> Any:
    """Point a search at a rewrapped estimator, renaming the parameters that it tries."""
    name = "param_grid" if hasattr(search, "param_grid") else "param_distributions"
    grids = getattr(search, name)
    grids = [grids] if isinstance(grids, dict) else grids
    renamed = [{rename(key): values for key, values in grid.items()} for grid in grids]
    return search.set_params(estimator=estimator, **{name: renamed})


def protect_columns(model: Any, count: int) -> Any:
    """Return `model`, rebuilt if it screens so that its first `count` columns reach its last step."""
    if is_search(model):
        head = {name for name, _ in _screening_steps(model.estimator)}
        if not head:
            return model
        return rebuild_search(
            model,
            protect_columns(model.estimator, count),
            lambda key: f"protected__estimator__{key}" if key.partition("__")[0] in head else key,
        )
    if not isinstance(model, Pipeline):
        return model
    steps = _screening_steps(model)
    *middle, (name, last) = model.steps[len(steps) :]
    if not steps:
        return Pipeline([*middle, (name, protect_columns(last, count))])
    return Pipeline([("protected", Protected(Pipeline(steps), count)), *middle, (name, last)])


def _screening_steps(model: Any) -> list[tuple[str, Any]]:
    """Return a pipeline's steps up to the last one that can drop columns."""
    if not isinstance(model, Pipeline):
        return []
    screens = [index for index, (_, step) in enumerate(model.steps[:-1]) if _can_drop(step)]
    return list(model.steps[: screens[-1] + 1]) if screens else []


def _can_drop(step: Any) -> bool:
    parts = step.get_params(deep=True).values() if hasattr(step, "get_params") else []
    return any(hasattr(part, "get_support") or hasattr(part, "transformers") for part in (step, *parts))
