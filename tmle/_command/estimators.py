"""Build an estimator from the flags."""

import argparse
from typing import Any

import superlearner_h
import tmle
from superlearner_h._command import find_library
from superlearner_h._support import InputError

ESTIMATORS = {"tmle": "TMLE", "unadjusted": "Unadjusted", "iptw": "IPTW", "gcomputation": "GComputation"}


def build_estimator(name: str, args: argparse.Namespace, n_jobs: int | None, *, strict: bool = False) -> Any:
    """Build an estimator from the flags that it takes. With `strict`, any other is an error."""
    estimator = getattr(tmle, name)(n_jobs=n_jobs, random_state=args.seed)
    takes = estimator.get_params()
    for key in (
        "model",
        "fluctuation",
        "cross_fit",
        "variance",
        "confidence",
        "alternative",
        "sample_effect",
    ):
        if (value := getattr(args, key)) is not None and key in takes:
            setattr(estimator, key, value)
        elif value is not None and strict:
            raise InputError(f"--{key.replace('_', '-')} does not apply to {name}. Leave it out.")
    library = find_library(args.library)
    learners = {"outcome_learner": library, "candidates": library}
    if isinstance(library, str) and name != "Unadjusted":
        learners["missingness_learner"] = library
    if args.assignment_probability is None and library is not None:
        learners["propensity_learner"] = _for_propensity(library, args.exposure, args.model or "I")
    for key in learners.keys() & takes.keys():
        setattr(estimator, key, learners[key])
    return estimator


def _for_propensity(library: Any, exposure: str, model: str) -> Any:
    """Adapt the user's own library: it may not see the exposure, and model I fits it to clusters."""
    from superlearner_h._ensemble import ClusterLevel, Pooled, as_candidate, columns_of, name_items

    if isinstance(library, superlearner_h.SuperLearner):
        settings = library.get_params(deep=False)
        return superlearner_h.SuperLearner(
            **settings | {"library": _for_propensity(library.library, exposure, model)}
        )
    if isinstance(library, str) or callable(library):
        return library
    adapted: dict[str, Any] = {}
    for name, item in name_items(library).items():
        candidate = as_candidate(item)
        columns = columns_of(candidate)
        columns = columns and [column for column in columns if column != exposure]
        if model == "II" and isinstance(candidate, Pooled):
            adapted[name] = Pooled(candidate.estimator, columns, candidate.context)
        else:
            adapted[name] = ClusterLevel(candidate.estimator, columns)
    return adapted
