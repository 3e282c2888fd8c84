"""One estimator within each subgroup of a study."""

from collections.abc import Hashable
from typing import Any

from superlearner_h._support import InputError, check_choice, shown, warnings_about
from tmle._design import Study, split_study
from tmle._inference import LINKS, WIN
from tmle._results import SubgroupEffects, compare_subgroups, findings_of

from .base import check_estimator


def subgroup_effects(
    study: Study, estimator: Any, *, by: Hashable, contrast: str = "difference"
) -> SubgroupEffects:
    """Fit `estimator` within each level of the baseline column `by`, and test whether the effects differ.

    `by` may describe clusters or individuals. In the second case a cluster's outcome is the mean of its
    members in the subgroup, and the test allows for the clusters that subgroups share.
    """
    check_choice("contrast", contrast, [*LINKS, WIN])
    parts, notes = split_study(study, by)
    for part in parts.values():
        check_estimator(estimator, part, contrast)
    results = {}
    for name, part in parts.items():
        with warnings_about(f"{by} = {name}: "):
            results[name] = estimator.fit(part)
    for name, found in zip(results, map(findings_of, results.values()), strict=True):
        if not found.has_all(contrast):
            raise InputError(
                f"The {contrast} is not defined where {by} = {shown(name)}. Compare the difference."
            )
    compared = {frozenset(row.key for row in findings_of(each).tabled.contrasts) for each in results.values()}
    if len(compared) > 1:
        raise InputError(
            f"The subgroups of {shown(by)} are not all seen at the same times since the switch, so their "
            "averages do not compare. Use effect='constant', or analyze each one and compare the times "
            "that they share."
        )
    return compare_subgroups(by, contrast, results, notes)
