"""Rebuild a wrapped learner, at any depth, to keep required columns and to get weights and clusters."""

from collections.abc import Callable, Mapping
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import RFE, RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier, OutputCodeClassifier
from sklearn.pipeline import Pipeline
from sklearn.semi_supervised import SelfTrainingClassifier

from superlearner_h._support import InputError

from .arguments import final_estimator, fit_keys, is_search, params_of
from .classifiers import declared_kind
from .screening import Protected

# Gives a nested parameter's name in the rebuilt learner, for the searches around it.
Rename = Callable[[str], str]

# With two classes, all labelled, these have their classifier's probabilities, but withhold weights.
_IDLE = (
    FixedThresholdClassifier,
    OneVsOneClassifier,
    OneVsRestClassifier,
    OutputCodeClassifier,
    SelfTrainingClassifier,
    TunedThresholdClassifierCV,
)


def prepared(model: Any, protected: int) -> Any:
    """Return `model`, changed in place or rebuilt. Its first `protected` columns reach each last step."""
    return _prepare(model, protected)[0]


def _prepare(model: Any, protected: int) -> tuple[Any, Rename]:
    if isinstance(model, _IDLE):
        inner, rename = _prepare(model.estimator, protected)
        return inner, lambda key: rename(key.removeprefix("estimator__"))
    if isinstance(model, RFECV) or (isinstance(model, RFE) and protected):  # a screener and a learner in one
        inner, rename = _pipeline(
            Pipeline([("screener", model), ("learner", clone(model.estimator))]), protected
        )
        return inner, lambda key: rename(f"screener__{key}")
    if isinstance(model, Pipeline):
        return _pipeline(model, protected)
    if is_search(model):
        return _search(model, protected)
    return model, _members(model, protected)


def _pipeline(model: Pipeline, protected: int) -> tuple[Pipeline, Rename]:
    screening = _screening_steps(model) if protected else []
    *middle, (name, last) = model.steps[len(screening) :]
    last, rename = _prepare(last, protected)
    head = [("protected", Protected(Pipeline(screening), protected))] if screening else []
    model.steps = [*head, *middle, (name, last)]
    moved = {step for step, _ in screening}
    return (
        model,
        lambda key: (
            f"protected__estimator__{key}"
            if key.partition("__")[0] in moved
            else _renamed(key, {name: rename})
        ),
    )


def _search(search: Any, protected: int) -> tuple[Any, Rename]:
    search.estimator, inner = _prepare(search.estimator, protected)
    prefix = ""
    if "groups" in fit_keys(search.estimator, "groups"):  # a search keeps `groups`, and passes on a step's
        search.estimator, prefix = Pipeline([("learner", search.estimator)]), "learner__"

    def rename(key: str) -> str:
        return prefix + inner(key)

    name = "param_grid" if hasattr(search, "param_grid") else "param_distributions"
    grids = getattr(search, name)
    grids = [
        {rename(key): _inside(values, protected, key, {}) for key, values in grid.items()}
        for grid in ([grids] if isinstance(grids, Mapping) else grids)
    ]
    setattr(search, name, grids)
    return search, lambda key: _renamed(key, {"estimator": rename})


def _members(model: Any, protected: int) -> Rename:
    """Prepare the learners among any other wrapper's attributes."""
    renames: dict[str, Rename] = {}
    if not isinstance(model, FrozenEstimator):  # which is the user's own object, and not a copy
        is_regressor = type(model).__module__.startswith("sklearn.") and declared_kind(model) == "regressor"
        for name, value in list(getattr(model, "__dict__", {}).items()):
            if name in ("estimator", "regressor") and is_regressor and _gives_labels(value):
                raise InputError(
                    f"{type(model).__name__} would ask the classifier inside it for labels, and not for "
                    "probabilities; use the classifier alone, or inside another classifier"
                )
            # A stack's last learner gets predictions, and not our columns.
            changed = _inside(value, 0 if name == "final_estimator" else protected, name, renames)
            if changed is not value:
                setattr(model, name, changed)
    return lambda key: _renamed(key, renames)


def _inside(value: Any, protected: int, name: str, renames: dict[str, Rename]) -> Any:
    """Prepare a learner, or those in a list, a dict or named pairs. Return anything else as it is."""
    if type(value) is tuple and len(value) == 2 and isinstance(value[0], str):
        return value[0], _inside(value[1], protected, value[0], renames)
    if type(value) in (list, tuple):
        return type(value)(_inside(item, protected, name, renames) for item in value)
    if type(value) is dict:
        return {key: _inside(item, protected, str(key), renames) for key, item in value.items()}
    predicts = any(hasattr(value, method) for method in ("predict", "predict_proba"))
    is_candidate = (
        isinstance(value, BaseEstimator) and hasattr(value, "estimator") and not hasattr(value, "fit")
    )
    if (predicts and hasattr(value, "fit") and not isinstance(value, type)) or is_candidate:
        value, renames[name] = _prepare(value, protected)
    return value


def _renamed(key: str, renames: dict[str, Rename]) -> str:
    name, _, rest = key.partition("__")
    return f"{name}__{renames[name](rest)}" if rest and name in renames else key


def _gives_labels(model: Any) -> bool:
    kind = declared_kind(final_estimator(model))
    return kind == "classifier" or (kind is None and hasattr(model, "predict_proba"))


def _screening_steps(model: Pipeline) -> list[tuple[str, Any]]:
    """Return a pipeline's steps up to the last one that can drop columns."""
    screens = [index for index, (_, step) in enumerate(model.steps[:-1]) if _can_drop(step)]
    return list(model.steps[: screens[-1] + 1]) if screens else []


def _can_drop(step: Any) -> bool:
    parts = params_of(step).values()
    return any(hasattr(part, "get_support") or hasattr(part, "transformers") for part in (step, *parts))
