"""Bring what an earlier release saved up to date."""

import importlib
import inspect
import io
import json
import zipfile
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier

from superlearner_h._support import MAX_ROWS, MAX_UNPACKED_BYTES, load_published, published, shown

from .parts import parts_of

FORMAT_VERSION = 7
_ROW_STORES = {"support_vectors_", "_fit_X", "X_fit_", "X_train_", "X_", "_X", "component_indices_"}
_PRIVATE = ("superlearner_h._", "libraries._")
_FOLDERS = ("superlearner_h._data", "superlearner_h._ensemble", "superlearner_h._estimator")


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Bring a file's content to the current format, in such a way that it predicts as it did."""
    if version == 1:
        content["blend"]["is_count"] = False
        for fit in content["fits"].values():
            fit["probabilities"] = _was_classifier(fit["model"])
        content["row_keepers"] = tuple(
            f"The candidate {shown(name)}"
            for name, fit in content["fits"].items()
            if has_row_store(fit["model"])
        )
    if version <= 2:
        calibrations = [content["calibration"]] if content["calibration"] else []
        content |= {
            "calibrations": calibrations,
            "outcome": None,
            "prior": None,
            "known": None,
            "updated": False,
        }
    if version <= 3:
        content |= dict.fromkeys(["clock", "forecaster", "trends", "lone_share"])
        content |= {"row_calibrations": {}, "trained": 0}
        if content["prior"] is not None:
            content["prior"]["basis"]["ranked"] = False
    if version <= 4:
        content |= {"dates": [], "level_effects": {}, "classifier": False, "background": None}
        for fit in content["fits"].values():
            fit["seen"] = None
    if version <= 5:
        for fit in content["fits"].values():
            fit["first_new_group"] = MAX_ROWS
    if version <= 6:
        content |= {"lone_rows": None, "small_sizes": ()}
        if content["lone_share"] is None and _may_need_groups(content, version):
            content["lone_share"] = 0.0
    return content


def _may_need_groups(content: dict[str, Any], version: int) -> bool:
    """Without groups a row gets the clusters' weights. Up to version 3, the use of context is not known."""
    if not content["grouped"] or content["params"]["cluster"] is not None:
        return False
    blend = content["blend"]
    return version <= 3 or not np.array_equal(blend["weights"], blend["within_weights"])


def _was_classifier(model: Any) -> bool:
    if isinstance(model, RegressorMixin):
        return False
    return (
        bool(is_classifier(model)) if hasattr(model, "__sklearn_tags__") else hasattr(model, "predict_proba")
    )


def has_row_store(model: Any) -> bool:
    """With no training data to compare, go by the attributes in which learners are known to keep rows."""
    return any(not _ROW_STORES.isdisjoint(getattr(part, "__dict__", ())) for part in parts_of(model))


def add_new_parameters(value: Any) -> None:
    """Give each of our estimators inside `value` the default of any parameter added since it was saved."""
    for part in parts_of(value):
        if isinstance(part, BaseEstimator) and type(part).__module__.startswith(_PRIVATE):
            for name, parameter in inspect.signature(type(part)).parameters.items():
                if parameter.default is not parameter.empty:
                    vars(part).setdefault(name, parameter.default)


def relocated(content: bytes) -> bytes:
    """Point a skops file at where our classes and functions live today.

    skops records the private module that defines each, such as that of a `GLM` inside a search.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        if sum(member.file_size for member in old.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError("a member is too large")
        schema = json.loads(old.read("schema.json"), object_hook=_relocate)
        stream = io.BytesIO()
        with zipfile.ZipFile(stream, "w") as new:
            for name in old.namelist():
                new.writestr(name, json.dumps(schema) if name == "schema.json" else old.read(name))
    return stream.getvalue()


def _relocate(node: dict[str, Any]) -> dict[str, Any]:
    module, name = node.get("__module__"), node.get("__class__")
    if isinstance(module, str) and module.startswith(_PRIVATE) and (found := _find(str(name))) is not None:
        return node | {"__module__": found.__module__, "__class__": found.__name__}
    return node


def _find(name: str) -> Any:
    for folder in map(importlib.import_module, _FOLDERS):
        if name in folder.__all__:
            return getattr(folder, name)
    entry = (published("superlearner_h.libraries") | published("superlearner_h.learners")).get(name)
    return None if entry is None else load_published(entry)
