"""The columns that learners can see: the arms, the user's covariates, and those that the design adds."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Clusters, Column, encode, learn_columns, logit
from superlearner_h._ensemble import Statistic, statistic_name, summarize
from superlearner_h._reading import Ids, holds_numbers, id_name
from tmle._design.columns import group_means, id_labels, lies_within
from tmle._design.layout import Comparison, Layout, Rows

from .data import DesignColumns

Names = tuple[Hashable, ...]
_MOST_STRATA = 100


class Features:
    """Encoded columns, in the user's order of rows. The names are those of `Sample` and `StudyData`."""

    columns: tuple[Column, ...] = ()
    required: Names = ()
    offered: Names = ()
    context: dict[Hashable, dict[Hashable, Names]] | None = None
    design: DesignColumns
    has_strata = False

    def __init__(self, taken: pd.Index) -> None:
        self.taken, self.blocks = set(taken), list[Array]()

    @property
    def values(self) -> Array:
        """Rows × encoded columns, column-major."""
        return np.vstack([np.ascontiguousarray(block.T) for block in self.blocks]).T

    def encoded(self, names: Names) -> list[tuple[Hashable, str, Array]]:
        """List the encoded columns of these `names`, each with its column's name and its own."""
        labels = [(column.name, feature) for column in self.columns for feature in column.features]
        values = (each for block in self.blocks for each in block.T)
        return [(*label, each) for label, each in zip(labels, values, strict=True) if label[0] in names]

    def add(self, columns: tuple[Column, ...], values: Array) -> Names:
        """Add encoded columns, and return their names."""
        self.columns += columns
        self.blocks.append(values)
        return tuple(column.name for column in columns)

    def add_numbers(self, name: str, values: Array) -> Names:
        """Add a column of our own, under a name that none of the user's has."""
        while name in self.taken:
            name += "_"
        missing = np.isnan(values)
        block = np.column_stack([values, missing] if missing.any() else [values])
        return self.add((Column(name, None, int(missing.sum())),), block)

    def add_categories(self, ids: Ids) -> Names:
        """Add the groups that some ids name, as dummies."""
        names = id_labels(ids.names)
        series = pd.Series(ids.names if ids.names.nlevels == 1 else names, name=id_name(ids.names))
        return self.add((Column.of_levels(series, names, 0),), np.eye(len(names))[:, 1:][ids.codes])


def gather_features(
    rows: Rows,
    frame: pd.DataFrame,
    analyzed: Array,
    layout: Layout,
    comparison: Comparison,
    weights: Array,
    later: Names,
) -> Features:
    """Encode the `analyzed` rows, given as `frame` and `layout`. The covariates `later` are not offered."""
    roles = rows.roles
    features, columns = Features(frame.columns), learn_columns(frame, [*roles.covariates, *later])
    exposure = features.add(rows.arms.columns, rows.arms.codes[np.minimum(layout.arm, layout.n_arms - 1)])
    groups = features.add_categories(layout.periods) if layout.periods else ()
    features.required = exposure + groups
    features.offered = features.add(columns, encode(frame, columns)[0])[: len(roles.covariates)]
    if rows.baseline is not None:
        features.offered += features.add_numbers(f"baseline {roles.outcome_name}", rows.baseline[analyzed])
    covariates = features.offered
    if layout.individual:
        features.context = _add_context(features, [*roles.covariates, *later], rows, analyzed)

    strata: Names = ()
    if layout.strata and not lies_within(layout.strata.codes, layout.units.codes):
        if (name := id_name(layout.strata.names)) in covariates:
            features.has_strata = len(layout.strata.names) <= 2 or not holds_numbers(frame[name])
            strata = (name,) * features.has_strata
        elif comparison.groups is not None and len(layout.strata.names) <= _MOST_STRATA:
            strata, features.has_strata = features.add_categories(layout.strata), True
            groups, features.offered = groups + strata, features.offered + strata

    confounders: Names = ()
    shares: Names = ()
    if roles.randomized is False:
        confounders = features.required[len(exposure) :] + strata
        if layout.strata and (layout.periods or not features.has_strata):
            confounders += _add_stratum_means(features, covariates, layout, weights)
            shares = _add_stratum_means(features, exposure, layout, weights)
        features.required = exposure + confounders + shares
    score = _add_score(features, comparison, layout, rows.arms.names)
    features.design = DesignColumns(groups, *score, confounders, later)
    return features


def _add_context(
    features: Features, names: list[Hashable], rows: Rows, analyzed: Array
) -> dict[Hashable, dict[Hashable, Names]]:
    """Where each row is an assignment unit, the statistics of its cluster's covariates become columns too.

    They describe the whole cluster, and so count its rows that are not `analyzed`.
    """
    layout = rows.layout
    counted = analyzed | ((layout.weights > 0) & (layout.cluster_periods.codes >= 0))
    codes = layout.cluster_periods.codes[counted]
    weights = layout.weights[counted]
    frame = rows.frame[counted]
    columns = learn_columns(frame, names)
    labels = [(column.name, feature) for column in columns for feature in column.features]
    encoded = encode(frame, columns)[0].T
    context: dict[Hashable, dict[Hashable, Names]] = {statistic: {} for statistic in rows.statistics}
    varying = []
    for (name, feature), values in zip(labels, encoded, strict=True):
        means = group_means(codes, values, weights)
        if np.any(np.abs(values - means) > 1e-9 * np.abs(values)):
            varying.append((name, feature, values, means))
    for statistic in rows.statistics:
        for name, feature, values, means in varying:
            summary = means if statistic == "mean" else _summary(codes, values, weights, statistic)
            title = f"{feature} (cluster {statistic_name(statistic)})"
            added = features.add_numbers(title, summary[analyzed[counted]])
            context[statistic][name] = context[statistic].get(name, ()) + added
    return context


def _summary(groups: Array, values: Array, weights: Array, statistic: Statistic) -> Array:
    """Give each row its group's statistic."""
    _, places, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.argsort(places, kind="stable")
    clusters = Clusters(sizes, weights[order])
    return summarize(values[order], clusters, statistic, float(np.nanmean(values)))[places]


def _add_stratum_means(features: Features, names: Names, layout: Layout, weights: Array) -> Names:
    """Add Mundlak's (1978) group means, with which least squares equals that with a fixed effect per stratum.

    Unlike dummies they are few, and they serve for a stratum that a training fold lacks.
    """
    assert layout.stratum_periods is not None
    added: Names = ()
    for _, feature, values in features.encoded(names):
        if (seen := ~np.isnan(values)).any():
            values = np.where(seen, values, np.average(values[seen], weights=weights[seen]))
            if (
                np.ptp(means := group_means(layout.stratum_periods.codes, values, weights))
                > 1e-9 * np.ptp(values)
                > 0
            ):
                added += features.add_numbers(f"{feature} (stratum mean)", means)
    return added


def _add_score(
    features: Features, comparison: Comparison, layout: Layout, arms: tuple[str, ...]
) -> tuple[Names, Names]:
    """Add the design score, and the log-odds from which each step's logistic model can reproduce it."""
    scores: Names = ()
    odds: Names = ()
    if comparison.source:
        score = (comparison.score / comparison.score.sum(axis=1, keepdims=True))[layout.assignments.codes]
        for step, arm in enumerate(arms[:-1]):
            name = "design score" if len(arms) == 2 else f"design score of {arm}"
            scores += features.add_numbers(name, score[:, step])
            odds += features.add_numbers(
                f"{name} (log-odds)", logit(score[:, step] / score[:, step:].sum(axis=1))
            )
    return scores, odds
