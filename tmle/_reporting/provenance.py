"""What is needed to repeat an analysis."""

import hashlib
from dataclasses import fields
from typing import Any

from sklearn.base import BaseEstimator

from tmle._results import Findings


def python_call(found: Findings) -> str:
    """Write the study and the estimator, without the arguments that have their defaults."""
    roles, call = found.study.roles, found.method.call
    given = [(each.name, getattr(roles, each.name), each.default) for each in fields(roles)]
    study = {
        name: value for name, value, default in given if type(value) is not type(default) or value != default
    }
    return f"study = Study(data, {_arguments(study)})\n{call.name}({_arguments(call.arguments)}).fit(study)"


def _arguments(values: dict[str, Any]) -> str:
    return ", ".join(f"{name}={_written(value)}" for name, value in values.items())


def _written(value: Any) -> str:
    """Write a learner whole, which its own `repr` may not, and leave out an array of data."""
    if isinstance(value, BaseEstimator):
        return str(BaseEstimator.__repr__(value, N_CHAR_MAX=100_000))
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    return "..." if getattr(value, "shape", ()) else repr(value)


def checksum(found: Findings) -> str:
    """Hash the columns that were used, as CSV."""
    used = found.study.source[list(dict.fromkeys(name for _, name in found.study.roles.columns))]
    return hashlib.sha256(used.to_csv(index=False, lineterminator="\n").encode(errors="replace")).hexdigest()
