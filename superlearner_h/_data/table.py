"""Check `X`, `y`, clusters and weights once, and encode them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import Ids, as_frame, holds_numbers
from superlearner_h._support import InputError, listed, shown, unknown_column, warn

from .arrays import Array
from .encoding import Column, encode, learn_columns
from .inputs import as_ids, as_numbers, as_series, as_weights, check_complete, check_unique, id_columns
from .ordering import Order, arrange
from .sample import Sample


@dataclass(frozen=True, eq=False)
class Table:
    """A sample, with what is needed to answer in the user's terms. `notes` name no id."""

    sample: Sample
    order: Order
    ids: pd.Index
    index: pd.Index
    notes: tuple[str, ...] = ()

    @property
    def unit_ids(self) -> pd.Index:
        """The ids in stored order."""
        return self.ids[self.order.clusters]


def read_training(
    X: Any, y: Any, cluster: Any, groups: Any, sample_weight: Any
) -> tuple[Table, Array | None, tuple[Hashable, ...]]:
    """Encode training data. Also return the two classes, if the outcome is binary, and the columns' names."""
    frame = as_frame(X)
    if y is None:
        raise InputError("SuperLearner requires y to be passed, but the target y is None.")
    indexed = isinstance(X, pd.DataFrame)
    outcome, classes = _read_outcome(as_series(y, frame, "y", indexed=indexed))
    keys = id_columns(cluster, frame)
    columns = learn_columns(frame, [name for name in frame.columns if name not in keys])
    table = _tabulate(frame, columns, outcome, cluster, groups, sample_weight, indexed)
    check_not_cluster_id(table.sample)
    return table, classes, tuple(frame.columns)


def read_new(
    frame: pd.DataFrame,
    columns: tuple[Column, ...],
    cluster: Any,
    groups: Any,
    weights: Any,
    *,
    indexed: bool,
) -> Table:
    """Encode data to predict, as the training data were. `indexed` is as in `as_series`."""
    table = _tabulate(frame, columns, np.zeros(len(frame)), cluster, groups, weights, indexed)
    for note in table.notes:  # a prediction has no other place for them
        warn(note)
    return table


def _tabulate(
    frame: pd.DataFrame,
    columns: tuple[Column, ...],
    outcome: Array,
    cluster: Any,
    groups: Any,
    sample_weight: Any,
    indexed: bool,
) -> Table:
    ids = _read_clusters(
        frame,
        id_columns(cluster, frame),
        None if groups is None else as_series(groups, frame, "groups", indexed=indexed),
    )
    weights = None
    if sample_weight is not None:
        weights = as_weights(as_series(sample_weight, frame, "sample_weight", indexed=indexed))
    values, surprises = encode(frame, columns)
    for message in [*ids.warnings, *surprises]:
        warn(message)
    sample, order = arrange(columns, values, ids.codes, outcome, weights)
    return Table(sample, order, ids.names, frame.index, tuple(ids.notes(examples=False)))


def _read_clusters(frame: pd.DataFrame, keys: list[Hashable], groups: pd.Series | None) -> Ids:
    given = None if groups is None else as_ids([groups], "cluster id")
    absent = [name for name in keys if name not in frame.columns]
    if not keys or (given is not None and absent):
        return given or Ids(np.arange(len(frame)), frame.index, {}, [])
    if absent:
        raise unknown_column(absent[0], frame.columns, "the cluster id")
    check_unique(frame, keys)
    ids = as_ids([frame[name] for name in keys], "cluster id")
    if given is not None and not np.array_equal(pd.factorize(given.codes)[0], pd.factorize(ids.codes)[0]):
        raise InputError(
            f"groups and the column {listed(keys)} define different clusters. Give only one of them."
        )
    return ids


def _read_outcome(series: pd.Series) -> tuple[Array, Array | None]:
    check_complete(series, "outcome", "Drop those rows.")
    if series.dtype.kind == "c":
        raise InputError("Complex data not supported: the outcome must hold real numbers.")
    if not holds_numbers(series):
        classes = np.array(sorted(series.unique(), key=str), dtype=object)
        if len(classes) == 2:
            return (series == classes[1]).to_numpy(dtype=float), classes
        if pd.isna(pd.to_numeric(classes, errors="coerce")).all():
            raise InputError(
                f"The outcome {shown(series.name)} has the values {listed(classes)}. Give numbers, or two "
                "labels."
            )
    outcome = as_numbers(series, "outcome")
    if not np.isin(outcome, (0, 1)).all():
        return outcome, None
    is_boolean = pd.api.types.infer_dtype(series) == "boolean"
    return outcome, np.array([False, True] if is_boolean else [0, 1])


def check_not_cluster_id(sample: Sample) -> None:
    """Refuse a text covariate that gives each cluster a category of its own."""
    covariates = sample.covariates
    for column in covariates.columns:
        if len(column.levels or ()) == len(sample.clusters) > 5 and not (
            covariates.varies[covariates.positions[column.name]].any()
        ):
            raise InputError(
                f"The covariate {shown(column.name)} has a different value in each of the "
                f"{len(sample.clusters):,} clusters, so it is an id. Leave it out."
            )
