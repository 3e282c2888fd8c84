"""One estimator within each subgroup of a study."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, check_choice, shown
from tmle._design import Study, split_study
from tmle._inference import COLUMNS, LINKS, compare_effects
from tmle._results import SubgroupEffects, findings_of, stacked


def subgroup_effects(
    study: Study, estimator: Any, *, by: Hashable, contrast: str = "difference"
) -> SubgroupEffects:
    """Fit `estimator` within each level of the baseline column `by`, and test whether the effects differ.

    `by` may describe clusters or individuals. In the second case a cluster's outcome is the mean of its
    members in the subgroup, and the test allows for the clusters that subgroups share.
    """
    check_choice("contrast", contrast, list(LINKS))
    parts, notes = split_study(study, by)
    results = {name: estimator.fit(part) for name, part in parts.items()}
    found = {name: findings_of(result) for name, result in results.items()}
    for name, each in found.items():
        if len(each.estimates.effects.places(contrast)) < len(each.arms.comparisons):
            raise InputError(
                f"The {contrast} is not defined where {by} = {shown(name)}. Compare the difference."
            )
        notes += [f"{by} = {name}: {warning}" for warning in each.warnings]
    tables = {name: each.rows(contrast) for name, each in found.items()}
    rows, p_value = compare_effects(
        [each.estimates.of_kind(contrast) for each in found.values()],
        [each.study.labels.units for each in found.values()],
    )
    first, *others = results
    gaps = {
        f"{name} {'minus' if contrast == 'difference' else 'over'} {first}": pd.DataFrame(
            part, tables[name].index, COLUMNS
        )
        for name, part in zip(others, np.split(rows, len(others)), strict=True)
    }
    return SubgroupEffects(
        by, contrast, results, stacked(tables, by), stacked(gaps, None), p_value, tuple(notes)
    )
