"""Fit a learner to rates: on the log scale, and scored by the Poisson deviance."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from superlearner_h._data import Sample
from superlearner_h._ensemble import Candidate, Plan
from superlearner_h._estimator import SuperLearner, read_learner


def read_for(learner: Any, sample: Sample, *, rates: bool, **settings: Any) -> tuple[SuperLearner, Plan]:
    """Do as `read_learner`. For `rates`, the Poisson takes the place of the default loss and families."""
    if not rates:
        return read_learner(learner, sample, **settings)
    if not isinstance(learner, SuperLearner):
        learner = SuperLearner("default" if learner is None else learner)
    if learner.loss == "squared_error":
        learner = SuperLearner(**learner.get_params(deep=False) | {"loss": "poisson"})
    chosen, plan = read_learner(learner, sample, **settings)
    library = {
        name: _log_linear(each)
        for name, each in plan.library.items()
        if f"poisson_{name}" not in plan.library
    }
    return chosen, replace(plan, library=library)


def _log_linear(candidate: Candidate) -> Candidate:
    params = candidate.get_params()
    keys = [key for key, value in params.items() if key.endswith("__family") and str(value) == "auto"]
    return clone(candidate).set_params(**dict.fromkeys(keys, "poisson")) if keys else candidate
