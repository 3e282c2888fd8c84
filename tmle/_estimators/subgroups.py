"""One estimator within each subgroup of a study."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from superlearner_h._support import InputError, check_choice, shown
from tmle._design import Study, split_study
from tmle._inference import COLUMNS, compare_effects
from tmle._results import SubgroupEffects, findings_of


def subgroup_effects(
    study: Study, estimator: Any, *, by: Hashable, contrast: str = "difference"
) -> SubgroupEffects:
    """Fit `estimator` within each level of the baseline column `by`, and test whether the effects differ.

    `by` may describe clusters or individuals. In the second case a cluster's outcome is the mean of its
    members in the subgroup, and the test allows for the clusters that subgroups share.
    """
    check_choice("contrast", contrast, ["difference", "ratio", "odds_ratio"])
    parts, notes = split_study(study, by)
    results = {name: estimator.fit(part) for name, part in parts.items()}
    found = {name: findings_of(result) for name, result in results.items()}
    for name, each in found.items():
        if contrast not in each.estimates.defined:
            raise InputError(
                f"The {contrast} is not defined where {by} = {shown(name)}. Compare the difference."
            )
        notes += [f"{by} = {name}: {warning}" for warning in each.warnings]
    table = pd.DataFrame(
        {name: result.table.loc[contrast] for name, result in results.items()}
    ).T.rename_axis(by)
    rows, p_value = compare_effects(
        [each.estimates for each in found.values()],
        [each.study.labels.units for each in found.values()],
        contrast,
    )
    first, *others = results
    names = [f"{name} {'minus' if contrast == 'difference' else 'over'} {first}" for name in others]
    return SubgroupEffects(
        by, contrast, results, table, pd.DataFrame(rows, names, COLUMNS), p_value, tuple(notes)
    )
