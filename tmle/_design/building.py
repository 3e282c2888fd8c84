"""From a data frame and its roles to a `Design`."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import (
    Array,
    Column,
    Table,
    arrange,
    as_codes,
    as_series,
    as_weights,
    check_not_cluster_id,
    encode,
    imputation_notes,
    learn_columns,
)
from superlearner_h._support import counted, listed

from .arms import check_arms, read_exposure
from .checks import covariate_warnings, design_warnings, per_cluster
from .data import StudyData
from .design import Design, Labels
from .outcome import read_outcome, scale_outcome
from .roles import Roles


def build_design(whole: pd.DataFrame, roles: Roles, rows: Array) -> Design:
    """Check and encode the marked rows. Levels are coded on all rows, so that subgroups agree."""
    value_labels = whole.attrs.get("value_labels", {})
    exposed, treated, control = read_exposure(
        whole[roles.exposure], roles.treated, value_labels.get(roles.exposure, {})
    )
    outcome, event = read_outcome(whole[roles.outcome], roles.event, value_labels.get(roles.outcome, {}))
    weights = _read_weights(whole, roles.weights)
    rows, left_out = _leave_out(whole, roles, rows, exposed, outcome, weights)

    frame = whole if rows.all() else whole[rows]
    outcome, scale, scaling = scale_outcome(frame[roles.outcome], outcome[rows], roles.outcome_bounds)
    codes, ids = as_codes(frame[roles.cluster], "cluster id")
    exposure = per_cluster(frame[roles.exposure], exposed[rows], codes, ids, "exposure")
    weights, weighting = _target_weights(weights[rows], codes, roles.target)
    notes = [*left_out, *weighting]

    missing = bool(np.isnan(outcome).any())
    later = roles.post_baseline if missing else ()
    if roles.post_baseline and not missing:
        notes.append(f"No outcome needs adjusting for, so {listed(roles.post_baseline)} went unused.")
    columns = (
        Column(roles.exposure, (control, treated), 0),
        *learn_columns(frame, [*roles.covariates, *later]),
    )
    notes += scaling + imputation_notes(columns)
    sample, order = arrange(columns, encode(frame, columns)[0], codes, outcome, weights)
    check_not_cluster_id(sample)
    table = Table(sample, order, ids, frame.index)

    units, unit_ids = _read_units(frame, roles.block, table, codes)
    observed = ~np.isnan(sample.outcome) if missing else None
    sample = replace(
        sample,
        outcome=np.nan_to_num(sample.outcome),
        units=units,
        offered=roles.covariates,
        required=(roles.exposure,),
    )
    data = StudyData(sample, exposure[order.clusters], observed, later)
    labels = Labels(treated, control, event, table.unit_ids, unit_ids)
    check_arms(data, labels, roles.exposure)
    warnings = (*design_warnings(data, roles.block, roles.assignment_probability), *covariate_warnings(data))
    return Design(roles, data, scale, labels, table, whole, rows, tuple(notes), warnings)


def _read_weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    return as_weights(frame[weights] if np.isscalar(weights) else as_series(weights, frame, "weights"))


def _leave_out(
    frame: pd.DataFrame, roles: Roles, rows: Array, exposed: Array, outcome: Array, weights: Array
) -> tuple[Array, list[str]]:
    """Drop the rows that take no part, and report them."""
    reasons, notes = {"their weight is zero": weights == 0}, []
    if roles.missing_outcomes == "drop":
        reason = "their outcome is missing; complete-case analysis is biased if they differ from the others"
        reasons[reason] = np.isnan(outcome)
    for reason, unwanted in reasons.items():
        if (dropped := rows & unwanted).any():
            ids = frame[roles.cluster]
            lost = ids[rows].nunique() - ids[rows & ~dropped].nunique()
            treated = int(exposed[dropped].sum())
            emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
            notes.append(
                f"{counted(int(dropped.sum()), 'row')} left out ({treated:,} treated, "
                f"{dropped.sum() - treated:,} control{emptied}) because {reason}."
            )
            rows = rows & ~dropped
    return rows, notes


def _target_weights(weights: Array, codes: Array, target: str) -> tuple[Array, list[str]]:
    if target == "individual":
        return weights, []
    shares = weights / np.bincount(codes, weights)[codes]
    if np.ptp(weights) and np.allclose(shares * np.bincount(codes)[codes], 1):
        return shares, [
            "The weights are constant within clusters, so under target='cluster' they have no effect. "
            "Use target='individual' to let them count."
        ]
    return shares, []


def _read_units(
    frame: pd.DataFrame, block: Hashable | None, table: Table, codes: Array
) -> tuple[Array, pd.Index]:
    """Number the independent units in stored order, and name them."""
    if block is None:
        return table.sample.units, table.unit_ids
    block_codes, block_ids = as_codes(frame[block], "block")
    blocks = per_cluster(frame[block], block_codes, codes, table.ids, "block")
    units, first_seen = pd.factorize(blocks[table.order.clusters])
    return units, block_ids[first_seen]
