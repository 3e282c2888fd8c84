"""Read each role's column, once for a study and all its subgroups."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_ids, as_series, as_weights, id_columns, levels_of
from superlearner_h._reading import Ids, combine_ids, read_ids
from superlearner_h._support import counted, listed

from .allocation import Allocation, allocate, check_strata
from .arms import Arms, read_arms
from .membership import per_cluster
from .outcomes import Outcome
from .periods import baseline_means, comparable, is_baseline, read_layout
from .probability import read_probability
from .roles import Roles
from .rows import Rows


def read_rows(whole: pd.DataFrame, roles: Roles) -> Rows:
    """Code the arms, the outcome and the ids, and leave out the rows that take no part."""
    before, exposure = is_baseline(whole, roles), np.full(len(whole), -1)
    arms, exposure[~before] = read_arms(whole[~before] if before.any() else whole, roles)
    outcome, weights = roles.kind.read(whole, roles.event), _read_weights(whole, roles.weights)
    analyzed, notes = _leave_out(whole, roles, arms, exposure, outcome, weights, before)
    frame = whole if analyzed.all() else whole[analyzed]

    def ids(given: Any, role: str) -> Ids | None:
        return None if given is None else as_ids([frame[name] for name in id_columns(given, frame)], role)

    clusters = as_ids([frame[name] for name in id_columns(roles.cluster, frame)], "cluster id")
    blocks, strata, periods = (
        ids(roles.block, "block"),
        ids(roles.strata, "stratum"),
        ids(roles.period, "period"),
    )
    for groups, role in ((blocks, "block"), (None if roles.is_individual else strata, "stratum")):
        if groups is not None:
            per_cluster(groups.codes, groups.names, clusters, role)
    notes += [
        *outcome.notes,
        *(note for each in (clusters, blocks, strata, periods) if each for note in each.notes()),
    ]
    rows = Rows(
        frame=whole,
        analyzed=analyzed,
        arms=arms,
        exposure=exposure[analyzed],
        outcome=outcome.take(analyzed),
        weights=weights[analyzed],
        clusters=clusters,
        blocks=blocks,
        strata=strata,
        periods=periods,
        is_individual=roles.is_individual,
        baseline=baseline_means(whole, roles, before, outcome, weights)[analyzed] if before.any() else None,
        layout=read_layout(whole, roles, exposure, before) if periods and not roles.is_individual else None,
        notes=notes,
    )
    return comparable(rows, roles)


def read_allocation(rows: Rows, roles: Roles) -> Allocation:
    """Find how the exposure was shared out among these rows' clusters."""
    exposure, groups = rows.whole_arms, rows.groups
    if rows.strata and groups and rows.periods is None:
        check_strata(groups, exposure, rows.arms)
    stated = read_probability(roles, rows.arms, rows.frame, rows.analyzed, rows.wholes)
    allocation = allocate(rows.arms, exposure, groups, stated, roles.is_randomized)
    if rows.blocks is None or groups is None or groups.noun == "block":
        return allocation
    warning = (
        "Some blocks lack an arm in some periods, so arms are compared within periods, and not within "
        "blocks. If clusters were randomized within these groups, give them as strata."
    )
    return replace(allocation, warnings=(*allocation.warnings, warning))


def _read_weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    return as_weights(frame[weights] if np.isscalar(weights) else as_series(weights, frame, "weights"))


def _leave_out(
    frame: pd.DataFrame,
    roles: Roles,
    arms: Arms,
    exposure: Array,
    outcome: Outcome,
    weights: Array,
    before: Array,
) -> tuple[Array, list[str]]:
    """Drop the rows that take no part, and report them."""
    rows, reasons, notes = exposure >= 0, {"their weight is zero": weights == 0}, []
    reasons[f"they have {roles.kind.nothing}"] = outcome.sizes == 0
    if before.any():
        notes.append(
            f"{counted(before.sum(), 'row')} of the baseline ({roles.period} = {listed(roles.baseline)}) "
            "left out of the comparison. Each cluster's mean outcome in them is a covariate."
        )
    if (elsewhere := ~rows & ~before).any():
        others = listed(levels_of(frame[roles.exposure][elsewhere]))
        notes.append(
            f"{counted(elsewhere.sum(), 'row')} left out, because they are in other arms ({others})."
        )
    if roles.missing_outcomes == "drop":
        reason = "their outcome is missing; complete-case analysis is biased if they differ from the others"
        reasons[reason] = np.isnan(outcome.values)
    for reason, unwanted in reasons.items():
        if (dropped := rows & unwanted).any():
            parts = [read_ids(frame[name]) for name in id_columns(roles.cluster, frame)]
            codes, named = combine_ids(parts).codes, np.all([part.codes >= 0 for part in parts], axis=0)
            lost = len(np.setdiff1d(codes[named & dropped], codes[named & rows & ~dropped]))
            counts = [f"{count:,}" for count in np.bincount(exposure[dropped], minlength=len(arms))]
            emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
            notes.append(
                f"{counted(dropped.sum(), 'row')} left out ({arms.tally(counts)}{emptied}) because {reason}."
            )
            rows = rows & ~dropped
    return rows, notes
