"""From a study's rows to a `Design`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table, arrange, check_not_cluster_id
from superlearner_h._support import InputError, listed

from .checks import check_arms, count_warnings, covariate_warnings, design_warnings
from .columns import Allocation, Roles, Rows
from .data import Strata, StudyData
from .design import Design, Labels
from .features import gather_features
from .leaks import leak_warnings


def build_design(rows: Rows, allocation: Allocation, roles: Roles) -> Design:
    """Scale, encode and arrange the rows, and check the study that they make."""
    frame, ids = rows.frame if rows.analyzed.all() else rows.frame[rows.analyzed], rows.wholes
    outcome, scale, scaling = roles.kind.scale(frame, rows.outcome, roles.outcome_bounds)
    weights, weighting = _target_weights(rows.weights, rows.outcome.sizes, rows.homes.codes, roles.target)
    notes = [*rows.notes, *allocation.notes, *weighting]

    missing = bool(np.isnan(outcome).any())
    follow_up, later = rows.outcome.follow_up, roles.post_baseline if missing else ()
    if roles.post_baseline and follow_up is not None:
        raise InputError(
            "post_baseline does not apply to a Survival outcome: a value measured during follow-up can "
            "reveal who was still in it. Leave it out."
        )
    if roles.post_baseline and not missing:
        notes.append(f"No outcome needs adjusting for, so {listed(roles.post_baseline)} went unused.")
    features = gather_features(frame, rows, allocation, roles, later)
    sample, order = arrange(features.columns, features.values, ids.codes, outcome, weights)
    check_not_cluster_id(sample, [*roles.covariates, *later])
    table = Table(sample, order, ids.names, frame.index)

    firsts = order.rows[sample.clusters.starts]
    # Numbered in stored order, which owes nothing to their spelling.
    units, first_seen = pd.factorize(rows.units.codes[firsts])
    data = StudyData(
        replace(
            sample,
            outcome=np.nan_to_num(sample.outcome),
            units=units,
            offered=features.offered,
            required=features.required,
            context=features.context,
        ),
        pd.factorize(rows.clusters.codes[firsts])[0],
        rows.exposure[firsts],
        rows.arms.codes,
        scale.family,
        follow_up=follow_up and follow_up.take(order.rows),
        observed=~np.isnan(sample.outcome) if missing else None,
        post_baseline=later,
        strata_columns=features.strata,
        score=None if allocation.score is None else allocation.score[order.clusters],
        score_columns=features.scores,
        odds_columns=features.odds,
    )
    if rows.credited is not None and rows.groups is not None:
        cells = rows.credited.codes[firsts]
        shares = rows.groups.shares(rows.whole_arms, data.n_arms)[cells]
        data = replace(data, strata=Strata(pd.factorize(cells)[0], shares))
    labels = Labels(
        rows.arms,
        roles.kind.wording(rows.outcome),
        table.unit_ids,
        rows.units.names[first_seen],
        "block" if rows.blocks else "cluster",
    )
    check_arms(data, labels)
    arm_rows = {name: rows.exposure == arm for arm, name in enumerate(rows.arms.names)}
    warnings = (
        *(
            message
            for each in (rows.clusters, rows.blocks, rows.strata, rows.periods)
            if each
            for message in each.warnings
        ),
        *design_warnings(data, labels, allocation),
        *rows.outcome.warnings,
        *roles.kind.check(rows.outcome, arm_rows, rows.homes.codes),
        *count_warnings(rows, roles),
        *covariate_warnings(data, [*roles.covariates, *later]),
        *leak_warnings(data, rows.arms, roles.covariates),
    )
    notes += scaling + features.notes
    return Design(roles, data, scale, labels, table, rows, allocation, tuple(notes), warnings)


def _target_weights(given: Array, sizes: Array, codes: Array, target: str) -> tuple[Array, list[str]]:
    weights = given * sizes
    if target == "individual":
        return weights, []
    shares = weights / np.bincount(codes, weights)[codes]
    if np.ptp(given) and np.allclose(given * np.bincount(codes)[codes] / np.bincount(codes, given)[codes], 1):
        return shares, [
            "The weights are constant within clusters, so under target='cluster' they have no effect. "
            "Use target='individual' to let them count."
        ]
    return shares, []
