"""Find the keywords and parameters through which weights, clusters and limits reach a wrapped learner."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

from sklearn.base import OneToOneFeatureMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline

from .screening import Protected

# Their `fit` takes any keyword, but passes one on only under metadata routing.
_ROUTING_ONLY = {
    "BaggingClassifier",
    "BaggingRegressor",
    "RANSACRegressor",
    "RFECV",
    "SequentialFeatureSelector",
}
_ASKED = ("predict", "predict_proba", "transform", "fit_transform")
_THREAD_COUNTS = ("n_jobs", "nthread", "num_threads", "thread_count")


def parameters(model: Any, method: str) -> frozenset[str]:
    """Name a method's parameters, with "**" standing for any keyword."""
    return _class_parameters(model.__class__, method)


@cache
def _class_parameters(kind: type, method: str) -> frozenset[str]:
    function = getattr(kind, method, None)
    found = inspect.signature(function).parameters.values() if function else []
    return frozenset("**" if p.kind is p.VAR_KEYWORD else p.name for p in found)


def params_of(model: Any) -> dict[str, Any]:
    """Return a learner's settings and those of its parts, if it lists them."""
    return model.get_params(deep=True) if hasattr(model, "get_params") and not isinstance(model, type) else {}


def is_search(model: Any) -> bool:
    """Tell a search over parameters from other estimators."""
    return hasattr(model, "param_grid") or hasattr(model, "param_distributions")


def is_union(model: Any) -> bool:
    """Tell whether a transformer sets the columns of several others side by side."""
    return isinstance(model, ColumnTransformer | FeatureUnion)


def branch_names(union: Any) -> tuple[str, str]:
    """Name the attributes that list a union's transformers: as they were given, and fitted."""
    if isinstance(union, ColumnTransformer):
        return "transformers", "transformers_"
    return "transformer_list", "transformer_list"


def is_named(key: str, *names: str) -> bool:
    """Tell whether a nested parameter, such as `forest__n_jobs`, has one of these names."""
    return key.rpartition("__")[2] in names


def final_estimator(model: Any) -> Any:
    """Look through pipelines and searches, which predict as their last part does."""
    if isinstance(model, Pipeline):
        return final_estimator(model.steps[-1][1])
    return final_estimator(model.estimator) if is_search(model) else model


def fit_keys(model: Any, argument: str) -> list[str]:
    """Return the keywords of `model.fit` that carry `argument` to every part that takes it."""
    if isinstance(model, Pipeline):
        return [f"{name}__{key}" for name, step in model.steps for key in fit_keys(step, argument)]
    if argument == "sample_weight" and _calibrates_another(model):
        return list(dict.fromkeys([argument, *fit_keys(model.estimator, argument)]))
    if argument in parameters(model, "fit"):
        return [argument]
    if _is_committee(model):
        return [argument] if argument == "sample_weight" and takes_weights(model) else []
    inner = _wrapped(model)
    if inner is None:
        return []
    if argument == "groups" and not _is_routed(model) and stranded_parts(model):
        return []  # fitted with groups, they would be asked to predict without
    keys = fit_keys(inner, argument)
    return keys if isinstance(model, TransformedTargetRegressor) else [key for key in keys if key != "groups"]


def needs_groups(model: Any) -> bool:
    """Tell whether a learner, or a part that `routing` reaches, predicts or transforms with `groups`."""
    if _is_routed(model):
        return any(map(needs_groups, _routed_parts(model)))
    return any("groups" in parameters(model, method) for method in _ASKED)


def needs_routing(model: Any) -> bool:
    """Tell whether `groups` must reach a part that no keyword of `model.fit` leads to."""
    if is_union(model) and any(fit_keys(part, "groups") for part in _routed_parts(model)):
        return True
    return any(map(needs_routing, _routed_parts(model))) if _is_routed(model) else needs_groups(model)


def stranded_parts(model: Any) -> list[str]:
    """Name each part that would predict or transform with `groups`, and the wrapper that withholds them."""
    if _is_routed(model):
        return [found for part in _routed_parts(model) for found in stranded_parts(part)]
    if needs_groups(model):  # it passes them on as it sees fit
        return []
    parts = [part for part in params_of(model).values() if needs_groups(part) and not _is_routed(part)]
    return list(dict.fromkeys(f"{type(part).__name__} inside {type(model).__name__}" for part in parts))


def _is_routed(model: Any) -> bool:
    is_chain = isinstance(model, Pipeline | Protected | TransformedTargetRegressor)
    return is_chain or is_union(model) or is_search(model)


def _routed_parts(model: Any) -> list[Any]:
    """A search's parts include the learners that its grid puts in a pipeline's steps."""
    if isinstance(model, Pipeline):
        return [step for _, step in model.steps]
    if isinstance(model, TransformedTargetRegressor):
        return [model.regressor]
    if is_union(model):
        branches = [part for _, part, *_ in getattr(model, branch_names(model)[0])]
        return [*branches, getattr(model, "remainder", None)]
    grids = getattr(model, "param_grid", getattr(model, "param_distributions", []))
    choices = [
        values for grid in ([grids] if isinstance(grids, Mapping) else grids) for values in grid.values()
    ]
    return [model.estimator, *(part for values in choices if isinstance(values, list) for part in values)]


def required_keys(model: Any) -> list[str]:
    """Return the keyword that carries `n_required` to a learner, if the first columns stay first."""
    if isinstance(model, Pipeline):
        *head, (name, last) = model.steps
        in_order = all(
            step in (None, "passthrough")
            or isinstance(step, Protected | OneToOneFeatureMixin | SimpleImputer)
            for _, step in head
        )
        return [f"{name}__{key}" for key in required_keys(last)] if in_order else []
    if is_search(model) or isinstance(model, TransformedTargetRegressor):
        return required_keys(_wrapped(model))
    return ["n_required"] if "n_required" in parameters(model, "fit") else []


def category_keys(model: Any) -> list[str]:
    """Return the keyword by which a learner that gets our columns directly is told of their categories."""
    return [key for key in fit_keys(model, "cat_features") if key == "cat_features"]


def takes_weights(model: Any) -> bool:
    """Tell whether weights reach the part that predicts, and not only a scaler before it."""
    if isinstance(model, Pipeline):
        return takes_weights(model.steps[-1][1])
    if _is_committee(model):
        return all("sample_weight" in parameters(member, "fit") for _, member in model.estimators)
    if _calibrates_another(model):
        return takes_weights(model.estimator)
    if "sample_weight" in parameters(model, "fit"):
        return True
    return _wrapped(model) is not None and takes_weights(_wrapped(model))


def one_thread(model: Any, params: dict[str, Any]) -> dict[str, int]:
    """Return the settings that hold each part to one thread. Outside scikit-learn, None can mean all."""
    settings = {
        key: 1 for key, value in params.items() if is_named(key, *_THREAD_COUNTS) and value not in (None, 1)
    }
    for prefix, part in {"": model, **{f"{key}__": value for key, value in params.items()}}.items():
        if hasattr(part, "set_params") and not type(part).__module__.startswith(("sklearn.", "libraries.")):
            listed_here = {name for name in _THREAD_COUNTS if f"{prefix}{name}" in params}
            names = listed_here or parameters(part, "__init__").intersection(
                ["thread_count"]
            )  # CatBoost lists few
            settings |= {f"{prefix}{name}": 1 for name in names}
    return settings


def _wrapped(model: Any) -> Any:
    """Return the estimator to which `model.fit` passes its extra keywords, if any."""
    if "**" not in parameters(model, "fit") or any(
        each.__name__ in _ROUTING_ONLY for each in type(model).__mro__
    ):
        return None
    for name in ("estimator", "regressor"):
        if (inner := getattr(model, name, None)) is not None:
            return inner
    return None


def _calibrates_another(model: Any) -> bool:
    """Such a wrapper always takes weights, but hands them on only to a `fit` that names them."""
    return isinstance(model, CalibratedClassifierCV) and model.estimator is not None


def _is_committee(model: Any) -> bool:
    return "**" in parameters(model, "fit") and isinstance(getattr(model, "estimators", None), list)
