"""Several estimators on one study, as one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from superlearner_h._ensemble import name_items
from superlearner_h._estimator import Summary
from superlearner_h._support import InputError, check_choice
from tmle._design import MODEL_II, Study
from tmle._inference import LINKS, MEANS, WIN
from tmle._results import findings_of, stacked

from .base import check_estimator
from .simple import IPTW, GComputation, Unadjusted
from .targeted import TMLE
from .within_cluster import WithinCluster


def serves(estimator: Any, study: Study, contrast: str = "difference") -> bool:
    """Tell whether the estimator takes the study."""
    try:
        check_estimator(estimator, study, contrast)
    except InputError:
        return False
    return True


def compare(
    study: Study, estimators: Mapping[str, Any] | Sequence[Any] | None = None, *, contrast: str = "difference"
) -> pd.DataFrame:
    """Fit each estimator, and return one row of `result.table` for each. It prints with their warnings.

    Args:
        study: The study.
        estimators: Name → estimator, or a list of them. `None` is `Unadjusted`, `IPTW`, `GComputation`,
            TMLE-I and TMLE-II, with their defaults, and `WithinCluster` where it serves. Of its effects by
            time, the average is shown.
        contrast: The row to show. With several arms, a first index level has the comparison.
    """
    check_choice("contrast", contrast, [*MEANS, *LINKS, WIN])
    if estimators is None:
        estimators = [Unadjusted(), IPTW(), GComputation(), TMLE("I"), TMLE("II")]
        estimators += [WithinCluster()] * serves(WithinCluster(), study, contrast)
    estimators = estimators if isinstance(estimators, Mapping) else list(estimators)
    for estimator in estimators.values() if isinstance(estimators, Mapping) else estimators:
        check_estimator(estimator, study, contrast)
    if isinstance(estimators, Mapping):
        results = [(name, estimator.fit(study)) for name, estimator in estimators.items()]
    else:
        results = [(result.estimator, result) for result in (each.fit(study) for each in estimators)]
    rows, notes = {}, []
    for name, result in name_items(results).items():
        rows[name] = (found := findings_of(result)).rows(contrast)
        notes += [
            f"{name}: {text}" for text in (*result.warnings, *[MODEL_II.text] * (MODEL_II in found.notes))
        ]
    return Summary.of(stacked(rows, "estimator"), notes)
