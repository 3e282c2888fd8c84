"""Several estimators on one study, as one table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from superlearner_h._ensemble import name_items
from superlearner_h._estimator import Summary
from superlearner_h._support import InputError, check_choice, shown
from tmle._design import Study
from tmle._inference import LINKS, MEANS
from tmle._results import MODEL_II_NOTE, findings_of, stacked

from .simple import IPTW, GComputation, Unadjusted
from .targeted import TMLE


def compare(
    study: Study, estimators: Mapping[str, Any] | Sequence[Any] | None = None, *, contrast: str = "difference"
) -> pd.DataFrame:
    """Fit each estimator, and return one row of `result.table` for each. It prints with their warnings.

    Args:
        study: The study.
        estimators: Name → estimator, or a list of them. `None` is `Unadjusted`, `IPTW`, `GComputation`,
            TMLE-I and TMLE-II, with their defaults.
        contrast: The row to show. With several arms, a first index level has the comparison.
    """
    check_choice("contrast", contrast, [*MEANS, *LINKS])
    if estimators is None:
        estimators = [Unadjusted(), IPTW(), GComputation(), TMLE("I"), TMLE("II")]
    if isinstance(estimators, Mapping):
        results = [(name, estimator.fit(study)) for name, estimator in estimators.items()]
    else:
        results = [(result.estimator, result) for result in (each.fit(study) for each in estimators)]
    rows, notes = {}, []
    for name, result in name_items(results).items():
        rows[name] = findings_of(result).rows(contrast)
        if rows[name].empty:
            raise InputError(f"{shown(name)} reports no {contrast} for this study. Compare the difference.")
        notes += [f"{name}: {note}" for note in result.notes if note in (*result.warnings, MODEL_II_NOTE)]
    return Summary.of(stacked(rows, "estimator"), notes)
