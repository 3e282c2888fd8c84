"""Check `X`, `y`, clusters and weights once, and encode them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import Ids, as_frame
from superlearner_h._support import InputError, listed, shown, unknown_column, warn

from .arrays import Array
from .clock import Clock
from .encoding import Column, encode, learn_columns
from .gaps import once_per_cluster_warnings
from .inputs import as_ids, as_series, as_weights, check_unique, id_columns
from .ordering import Order, arrange
from .outcomes import OutcomeReader, as_outcome
from .sample import Sample

_SHARED = 0.05


@dataclass(frozen=True, eq=False)
class Table:
    """A sample, with what is needed to answer in the user's terms. `notes` name no id.

    The user's weights, if any, are `weight_unit` times the sample's. Rows that came with no cluster ids are
    not `identified`, and `ids` is then their index. `clock` says how a column of times became numbers, and
    `dates` say so for other covariates.
    """

    sample: Sample
    order: Order
    ids: pd.Index
    index: pd.Index
    notes: tuple[str, ...] = ()
    subcluster_ids: pd.Index | None = None
    weight_unit: float | None = None
    identified: bool = True
    clock: Clock | None = None
    dates: tuple[Clock, ...] = ()

    @property
    def classes(self) -> Array | None:
        """The labels of the outcome, if it has classes."""
        return self.sample.classes

    @property
    def unit_ids(self) -> pd.Index:
        """The ids in stored order."""
        return self.ids[self.order.clusters]

    @property
    def level_ids(self) -> list[pd.Index]:
        """The sorted ids of the clusters, and then of the subclusters, as in `Clusters.levels`."""
        return [self.ids] if self.subcluster_ids is None else [self.ids, self.subcluster_ids]

    @property
    def time_feature(self) -> int | None:
        """The encoded column of the times, if there are any."""
        return None if self.clock is None else self.sample.covariates.positions[self.clock.name][0]

    @property
    def times(self) -> Array | None:
        """The time of each stored row."""
        return None if self.time_feature is None else self.sample.covariates.values[:, self.time_feature]

    def keep_rows(self, kept: Array) -> "Table":
        """Keep each stored row so many times. Without the user's weights, clusters still count equally."""
        if (kept == 1).all():
            return self
        clusters, rows = self.sample.clusters, self.order.rows.repeat(kept)
        weights = None if self.weight_unit else 1 / clusters.spread(clusters.sum(kept * 1)).repeat(kept)
        levels = zip(self.order.levels, clusters.levels, strict=True)
        numbers = [order[level.sum(kept * 1) > 0] for order, level in levels]
        ids, *inner = (names[np.sort(each)] for names, each in zip(self.level_ids, numbers, strict=True))
        return replace(
            self,
            sample=self.sample.keep_rows(kept, weights),
            order=Order(*(np.argsort(np.argsort(each, kind="stable")) for each in (rows, *numbers))),
            ids=ids,
            index=self.index[np.sort(rows)],
            subcluster_ids=inner[0] if inner else None,
        )


@dataclass(frozen=True, eq=False)
class Grouping:
    """Where the rows' clusters, weights and times are: the estimator's columns, and a call's arguments."""

    cluster: Any
    subcluster: Any
    groups: Any
    sample_weight: Any
    time: Any = None


def read_training(
    X: Any, y: Any, grouping: Grouping, read_outcome: OutcomeReader
) -> tuple[Table, tuple[Hashable, ...]]:
    """Encode training data. Also return the columns' names."""
    frame = as_frame(X)
    if y is None:
        raise InputError("SuperLearner requires y to be passed, but the target y is None.")
    indexed = isinstance(X, pd.DataFrame)
    outcome = read_outcome(as_outcome(y, frame, indexed=indexed))
    keys = [*id_columns(grouping.cluster, frame), *id_columns(grouping.subcluster, frame)]
    if absent := [name for name in id_columns(grouping.subcluster, frame) if name not in frame.columns]:
        raise unknown_column(absent[0], frame.columns, "the subcluster id")
    clock = None if grouping.time is None else Clock.learn(frame, grouping.time, keys)
    frame = frame if clock is None else clock.read(frame)
    names = [name for name in frame.columns if name not in keys]
    check_unique(frame, names)
    dates = tuple(filter(None, (Clock.of_covariate(frame[name]) for name in names)))
    for each in dates:
        frame = each.read(frame)
    columns = learn_columns(frame, names, effects=outcome.values[0].size)
    # Times beyond their training range are what a forecast is for.
    columns = tuple(
        replace(each, span=None) if clock and each.name == clock.name else each for each in columns
    )
    table = _tabulate(frame, columns, outcome.values, grouping, indexed=indexed, raw=False)
    check_not_cluster_id(table.sample, table.sample.offered)
    _warn_if_swapped(table)
    _warn_if_nested(table.sample)
    for message in once_per_cluster_warnings(table.sample, np.arange(len(table.sample.clusters))):
        warn(message)
    time = None if clock is None else clock.name
    notes = [note for each in filter(None, [clock, *dates]) for note in each.notes]
    table = replace(
        table,
        sample=replace(table.sample, ordered=outcome.ordered, classes=outcome.classes, time=time),
        notes=(*table.notes, *outcome.notes, *notes),
        clock=clock,
        dates=dates,
    )
    return table, tuple(frame.columns)


def read_new(
    frame: pd.DataFrame,
    columns: tuple[Column, ...],
    grouping: Grouping,
    outcome: Array | None = None,
    *,
    indexed: bool,
    raw: bool,
) -> Table:
    """Encode further data as the training data were. `indexed` is as in `as_series`, `raw` as in `encode`."""
    outcome = np.zeros(len(frame)) if outcome is None else outcome
    table = _tabulate(frame, columns, outcome, grouping, indexed=indexed, raw=raw)
    for note in table.notes:  # a prediction has no other place for them
        warn(note)
    return table


def _tabulate(
    frame: pd.DataFrame,
    columns: tuple[Column, ...],
    outcome: Array,
    grouping: Grouping,
    *,
    indexed: bool,
    raw: bool,
) -> Table:
    groups, weights = grouping.groups, grouping.sample_weight
    groups = None if groups is None else as_series(groups, frame, "groups", indexed=indexed)
    parts = _cluster_columns(frame, id_columns(grouping.cluster, frame), groups)
    ids = as_ids(parts, "cluster id") if parts else Ids(np.arange(len(frame)), frame.index, {}, [])
    inner = _read_subclusters(frame, id_columns(grouping.subcluster, frame), parts)
    if weights is not None:
        weights = as_weights(as_series(weights, frame, "sample_weight", indexed=indexed))
    values, surprises = encode(frame, columns, raw=raw)
    for message in [*(inner or ids).warnings, *surprises]:
        warn(message)
    sample, order = arrange(columns, values, ids.codes, outcome, weights, inner.codes if inner else None)
    return Table(
        sample,
        order,
        ids.names,
        frame.index,
        tuple((inner or ids).notes(examples=False)),
        subcluster_ids=inner.names if inner else None,
        weight_unit=None if weights is None else float(weights.max()),
        identified=bool(parts),
    )


def _cluster_columns(frame: pd.DataFrame, keys: list[Hashable], groups: pd.Series | None) -> list[pd.Series]:
    absent = [name for name in keys if name not in frame.columns]
    if not keys or (groups is not None and absent):
        return [] if groups is None else [groups]
    if absent:
        raise unknown_column(absent[0], frame.columns, "the cluster id")
    check_unique(frame, keys)
    parts = [frame[name] for name in keys]
    if groups is not None:
        given, named = (pd.factorize(as_ids(each, "cluster id").codes)[0] for each in ([groups], parts))
        if not np.array_equal(given, named):
            raise InputError(
                f"groups and the column {listed(keys)} define different clusters. Give only one of them."
            )
    return parts


def _read_subclusters(frame: pd.DataFrame, keys: list[Hashable], clusters: list[pd.Series]) -> Ids | None:
    """Read each subcluster's id within its cluster."""
    if not keys:
        return None
    if not clusters:
        raise InputError("Subclusters lie within clusters. Name the clusters' column with cluster=.")
    if absent := [name for name in keys if name not in frame.columns]:
        raise unknown_column(absent[0], frame.columns, "the subcluster id")
    check_unique(frame, keys)
    taken = [series.name for series in clusters]
    return as_ids([*clusters, *(frame[name] for name in keys if name not in taken)], "subcluster id")


def _warn_if_swapped(table: Table) -> None:
    inner, depth = table.subcluster_ids, table.ids.nlevels
    if inner is None or inner.nlevels == depth or table.sample.clusters.branches:
        return
    if 1 < inner.droplevel(list(range(depth))).nunique() < len(table.ids):
        warn(
            f"Each cluster has a single {listed(inner.names[depth:])}, which other clusters share. If that "
            "is the larger unit, swap cluster and subcluster."
        )


def _warn_if_nested(sample: Sample) -> None:
    """The effect of a level comes from other clusters, so a level that lies within one has none."""
    owners = sample.clusters.spread(sample.units)
    for name, index in sample.covariates.codes.items():
        codes = pd.Series(sample.covariates.values[:, index]).dropna()
        if (pd.Series(owners)[codes.index].groupby(codes).transform("nunique") > 1).mean() < _SHARED:
            warn(
                f"Hardly any category of {shown(name)} occurs in two clusters, so its effects cannot be "
                "learned for a new one. If it is an id or free text, leave it out. If it groups the rows "
                "within each cluster, give it as subcluster=."
            )


def check_not_cluster_id(sample: Sample, names: Sequence[Hashable]) -> None:
    """Refuse a text covariate that gives each cluster a category of its own."""
    covariates = sample.covariates
    for column in (column for column in covariates.columns if column.name in names):
        if len(column.levels or ()) == len(sample.clusters) > 5 and not (
            covariates.varies[covariates.positions[column.name]].any()
        ):
            raise InputError(
                f"The covariate {shown(column.name)} has a different value in each of the "
                f"{len(sample.clusters):,} clusters, so it is an id. Leave it out."
            )
