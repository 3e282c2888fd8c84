"""From a study's rows to a `Design`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import (
    Array,
    Column,
    Table,
    arrange,
    check_not_cluster_id,
    encode,
    imputation_notes,
    learn_columns,
)
from superlearner_h._ensemble import logit
from superlearner_h._support import listed

from .checks import check_arms, count_warnings, covariate_warnings, design_warnings
from .columns import Roles, Rows, scale_outcome
from .data import StudyData
from .design import Design, Labels
from .leaks import leak_warnings


def build_design(rows: Rows, roles: Roles) -> Design:
    """Scale, encode and arrange the rows, and check the study that they make."""
    frame, ids = rows.frame if rows.analyzed.all() else rows.frame[rows.analyzed], rows.clusters
    outcome, scale, scaling = scale_outcome(frame[roles.outcome], rows.outcome, roles.outcome_bounds)
    weights, weighting = _target_weights(rows.weights, ids.codes, roles.target)
    notes = [*rows.notes, *rows.allocation.notes, *weighting]

    missing = bool(np.isnan(outcome).any())
    later = roles.post_baseline if missing else ()
    if roles.post_baseline and not missing:
        notes.append(f"No outcome needs adjusting for, so {listed(roles.post_baseline)} went unused.")
    columns = (
        Column.of_levels(frame[roles.exposure], (rows.control, rows.treated), 0),
        *learn_columns(frame, [*roles.covariates, *later]),
    )
    notes += scaling + imputation_notes(columns)
    values, scores = encode(frame, columns)[0], _score_columns(rows.allocation.score, frame)
    if scores:
        columns += tuple(Column(name, None, 0) for name in scores)
        values = np.asfortranarray(np.column_stack([values, *scores.values()]))
    sample, order = arrange(columns, values, ids.codes, outcome, weights)
    check_not_cluster_id(sample)
    table = Table(sample, order, ids.names, frame.index)

    firsts = order.rows[sample.clusters.starts]
    units, unit_ids = sample.units, table.unit_ids
    if rows.blocks is not None:  # numbered in stored order, which owes nothing to their spelling
        units, first_seen = pd.factorize(rows.blocks.codes[firsts])
        unit_ids = rows.blocks.names[first_seen]
    observed = ~np.isnan(sample.outcome) if missing else None
    sample = replace(
        sample,
        outcome=np.nan_to_num(sample.outcome),
        units=units,
        offered=roles.covariates,
        required=(roles.exposure,),
    )
    data = StudyData(sample, rows.exposed[firsts], observed, later, tuple(scores))
    labels = Labels(rows.treated, rows.control, rows.event, table.unit_ids, unit_ids)
    check_arms(data, labels, roles.exposure)
    warnings = (
        *ids.warnings,
        *(rows.blocks.warnings if rows.blocks else ()),
        *design_warnings(data, labels, rows.allocation),
        *count_warnings(rows, roles),
        *covariate_warnings(data),
        *leak_warnings(data),
    )
    return Design(
        roles, data, scale, labels, table, rows, rows.allocation.probability, tuple(notes), warnings
    )


def _score_columns(score: Array | None, frame: pd.DataFrame) -> dict[str, Array]:
    """Return the design score and its log-odds, under names that no column of the user's has."""
    if score is None:
        return {}
    name = "design score"
    while any(str(column).startswith(name) for column in frame.columns):
        name += "_"
    return {name: score, f"{name} (log-odds)": logit(score)}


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
