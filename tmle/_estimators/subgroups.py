"""One estimator within each subgroup of a study."""

from collections.abc import Hashable
from typing import Any

from superlearner_h._support import (
    InputError,
    check_choice,
    collected_warnings,
    listed,
    shown,
    warnings_about,
)
from tmle._design import Study, split_study
from tmle._inference import LINKS, WIN
from tmle._results import AVERAGE, Result, SubgroupEffects, compare_subgroups, findings_of

from .base import check_estimator
from .within_cluster import WithinCluster, at_times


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
    if isinstance(estimator, WithinCluster) and estimator.effect != "constant":
        seen = {_times(result) for result in results.values()}
        if len(seen) > 1:
            shared = _shared_times(seen, by)
            with collected_warnings():  # they were raised above
                results = {name: at_times(estimator, shared).fit(part) for name, part in parts.items()}
            times = listed(sorted(shared))
            notes.append(
                f"The subgroups are compared at the times since the switch that they share: {times}."
            )
    for name, found in zip(results, map(findings_of, results.values()), strict=True):
        if not found.has_all(contrast):
            raise InputError(
                f"The {contrast} is not defined where {by} = {shown(name)}. Compare the difference."
            )
    return compare_subgroups(by, contrast, results, notes)


def _times(result: Result) -> frozenset[int]:
    """Return the times since the switch that a result of `WithinCluster` averages over."""
    table = result.by_time
    assert table is not None
    return frozenset(time for time in table.index if time != AVERAGE and time > 0)


def _shared_times(seen: set[frozenset[int]], by: Hashable) -> frozenset[int]:
    shared = frozenset.intersection(*seen)
    if not shared:
        raise InputError(
            f"The subgroups of {shown(by)} are never seen at the same times since the switch, so their "
            "averages do not compare. Assume effect='constant' (--effect constant)."
        )
    return shared
