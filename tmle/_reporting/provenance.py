"""What is needed to repeat an analysis."""

import hashlib
from typing import Any

from sklearn.base import BaseEstimator

from tmle._results import Findings


def python_call(found: Findings) -> str:
    """Write the study and the estimator, without the arguments that have their defaults."""
    study, estimator = (_call(*each) for each in (found.study_call, found.method.call))
    return f"study = {study.replace('(', '(data, ', 1)}\n{estimator}.fit(study)"


def _call(name: str, arguments: dict[str, Any]) -> str:
    return f"{name}({', '.join(f'{key}={_written(value)}' for key, value in arguments.items())})"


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
    text = found.source.to_csv(index=False, lineterminator="\n")
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()
