"""Suit a learner to its task: to the outcome's family, and to an individual exposure."""

from dataclasses import replace
from typing import Any

from sklearn.base import clone

from libraries import Mean
from superlearner_h._data import Sample
from superlearner_h._ensemble import Candidate, Plan, Pooled
from superlearner_h._estimator import SuperLearner, as_regressor, read_learner


def read_for(
    learner: Any, sample: Sample, *, rates: bool, linear: bool = False, **settings: Any
) -> tuple[SuperLearner, Plan]:
    """Do as `read_learner`. For `rates`, the Poisson takes the place of the default loss and families.

    For a `linear` outcome, least squares takes the place of the default families.
    """
    learner = as_regressor(learner)
    if rates and not isinstance(learner, SuperLearner):
        learner = SuperLearner("default" if learner is None else learner)
    if rates and learner.loss == "squared_error":
        learner = SuperLearner(**learner.get_params(deep=False) | {"loss": "poisson"})
    chosen, plan = read_learner(learner, sample, **settings)
    library = plan.library
    shares_units = sample.context is not None and sample.units.max() + 1 < len(sample.units)
    if shares_units and isinstance(chosen.library, str):
        # Both levels are the row, so a named library's cluster-level learners would repeat its pooled ones.
        library = {
            name: each
            for name, each in library.items()
            if isinstance(each, Pooled) or isinstance(each.estimator, Mean)
        }
    if rates:
        library = {
            name: _with_family(each, "poisson")
            for name, each in library.items()
            if f"poisson_{name}" not in library
        }
    if linear:
        # A regression on ranks keeps the logistic link, which follows an outcome that crowds against zero.
        library = {
            name: each if _is_on_ranks(each) else _with_family(each, "gaussian")
            for name, each in library.items()
        }
    return chosen, replace(plan, library=library)


def _is_on_ranks(candidate: Candidate) -> bool:
    return any(key.endswith("__ranks") and value is True for key, value in candidate.get_params().items())


def _with_family(candidate: Candidate, family: str) -> Candidate:
    params = candidate.get_params()
    keys = [key for key, value in params.items() if key.endswith("__family") and str(value) == "auto"]
    return clone(candidate).set_params(**dict.fromkeys(keys, family)) if keys else candidate
