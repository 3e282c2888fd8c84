"""From a study's rows to `StudyData`: scale the outcome, encode the columns, and store by assignment unit."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, Table, arrange, check_not_cluster_id, imputation_notes
from superlearner_h._support import InputError, listed
from tmle._design.columns import Scale, crossed, lies_within, numbered
from tmle._design.layout import Comparison, Layout, Rows
from tmle._notes import Note

from .data import OWN_INTERCEPT, Strata, StudyData
from .features import gather_features
from .weighting import target_weights


def encode_study(
    rows: Rows,
    analyzed: Array,
    layout: Layout,
    comparison: Comparison,
    for_dropout: tuple[Hashable, ...] = (),
) -> tuple[StudyData, Table, Scale, list[Note]]:
    """Encode the `analyzed` rows, whose `layout` is given. The table has their stored order.

    The columns `for_dropout` join the post-baseline covariates, which only the first stage gets.
    """
    roles, outcome = rows.roles, rows.outcome.take(analyzed)
    frame = rows.frame if analyzed.all() else rows.frame[analyzed]
    values, scale, notes = roles.kind.scale(frame, outcome, roles.outcome_bounds)
    weights, weighting = target_weights(rows, analyzed, layout)
    notes += weighting
    missing = bool(np.isnan(values).any())
    if roles.post_baseline and outcome.follow_up is not None:
        raise InputError(
            "post_baseline does not apply to a Survival outcome: a value measured during follow-up can "
            "reveal who was still in it. Leave it out."
        )
    if roles.post_baseline and not missing:
        notes.append(Note(f"No outcome needs adjusting for, so {listed(roles.post_baseline)} went unused."))
    later = (roles.post_baseline if missing else ()) + for_dropout

    features = gather_features(rows, frame, analyzed, layout, comparison, weights, later)
    given = [each for each in features.columns if each.name in features.offered + later]
    notes += [Note(text, "data") for text in imputation_notes(given)]
    sample, order = arrange(features.columns, features.values, layout.assignments.codes, values, weights)
    check_not_cluster_id(sample, [*roles.covariates, *later])
    firsts, stored = order.rows[sample.clusters.starts], order.clusters

    units, strata = numbered(layout.units.codes[firsts]), None
    # A group that lies within an independent unit needs no correction: the unit's own sum has it.
    if (groups := comparison.balanced) is not None and not lies_within(groups[stored], units):
        strata = Strata(numbered(groups[stored]), comparison.score[stored], layout.counts[stored])
    hidden = layout.strata.codes if layout.strata and not features.has_strata else None
    names: dict[str, Any] = {
        "offered": features.offered,
        "required": features.required,
        "context": features.context,
    }
    data = StudyData(
        replace(sample, outcome=np.nan_to_num(sample.outcome), units=units, **names),
        clusters=numbered(layout.clusters.codes[firsts]),
        exposure=layout.arm[firsts],
        codes=rows.arms.codes,
        family=scale.family,
        columns=features.design,
        observed=~np.isnan(sample.outcome) if missing else None,
        follow_up=outcome.follow_up and outcome.follow_up.take(order.rows),
        strata=strata,
        score=comparison.score[stored] if comparison.source else None,
        hidden_strata=None if hidden is None else numbered(hidden[firsts]),
        intercepts=_intercepts(layout, hidden)[firsts] if missing else None,
    )
    return data, Table(sample, order, layout.assignments.names, layout.index), scale, notes


def _intercepts(layout: Layout, hidden_strata: Array | None) -> Array:
    """Return `StudyData.intercepts`, by row. A stratum needs just two rows in an arm."""
    groupings = [] if hidden_strata is None else [(hidden_strata * layout.n_arms + layout.arm, 2)]
    if layout.individual and layout.periods:
        groupings.append((crossed(layout.clusters, layout.strata).codes, OWN_INTERCEPT))
    groupings.append((crossed(layout.cluster_periods, layout.strata).codes, OWN_INTERCEPT))
    return np.array([np.where(np.bincount(codes)[codes] < least, -1, codes) for codes, least in groupings]).T
