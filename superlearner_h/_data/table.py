"""Check `X`, `y`, clusters and weights once, and encode them."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import as_frame, holds_numbers, is_frame
from superlearner_h._support import InputError, listed, shown, unknown_column, warn

from .arrays import Array
from .encoding import Column, encode, learn_columns
from .inputs import as_codes, as_numbers, as_series, as_weights, check_complete, check_unique
from .ordering import Order, arrange
from .sample import Sample


@dataclass(frozen=True, eq=False)
class Table:
    """A sample, with what is needed to answer in the user's terms."""

    sample: Sample
    order: Order
    ids: pd.Index
    index: pd.Index

    @property
    def unit_ids(self) -> pd.Index:
        """The ids in stored order."""
        return self.ids[self.order.clusters]


def read_training(
    X: Any, y: Any, cluster: Hashable | None, groups: Any, sample_weight: Any
) -> tuple[Table, Array | None]:
    """Encode training data. Also return the two classes, if the outcome is binary."""
    frame = as_frame(X)
    if y is None:
        raise InputError("SuperLearner requires y to be passed, but the target y is None.")
    series = as_series(y, frame, "y", indexed=isinstance(X, pd.DataFrame))
    outcome, classes = _read_outcome(series)
    columns = learn_columns(frame, [name for name in frame.columns if cluster is None or name != cluster])
    table = _tabulate(X, frame, columns, outcome, cluster, groups, sample_weight)
    check_not_cluster_id(table.sample)
    return table, classes


def read_new(
    X: Any, columns: tuple[Column, ...], cluster: Hashable | None, groups: Any, weights: Any
) -> Table:
    """Encode data to predict, as the training data were."""
    frame = as_frame(X)
    return _tabulate(X, frame, columns, np.zeros(len(frame)), cluster, groups, weights)


def _tabulate(
    X: Any,
    frame: pd.DataFrame,
    columns: tuple[Column, ...],
    outcome: Array,
    cluster: Hashable | None,
    groups: Any,
    sample_weight: Any,
) -> Table:
    indexed = isinstance(X, pd.DataFrame)
    codes, ids = _read_clusters(
        frame, cluster, None if groups is None else as_series(groups, frame, "groups", indexed=indexed)
    )
    weights = None
    if sample_weight is not None:
        weights = as_weights(as_series(sample_weight, frame, "sample_weight", indexed=indexed))
    values, surprises = encode(frame, columns)
    for surprise in surprises:
        warn(surprise)
    sample, order = arrange(columns, values, codes, outcome, weights)
    return Table(sample, order, ids, frame.index if is_frame(X) else pd.RangeIndex(len(frame)))


def _read_clusters(
    frame: pd.DataFrame, cluster: Hashable | None, groups: pd.Series | None
) -> tuple[Array, pd.Index]:
    given = None if groups is None else as_codes(groups, "cluster id")
    if cluster is None or (given is not None and cluster not in frame.columns):
        return given or (np.arange(len(frame)), frame.index)
    if cluster not in frame.columns:
        raise unknown_column(cluster, frame.columns, "the cluster id")
    check_unique(frame, [cluster])
    codes, ids = as_codes(frame[cluster], "cluster id")
    if given is not None and not np.array_equal(pd.factorize(given[0])[0], pd.factorize(codes)[0]):
        raise InputError(
            f"groups and the column {shown(cluster)} define different clusters. Give only one of them."
        )
    return codes, ids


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
    return outcome, np.array([False, True] if series.dtype.kind == "b" else [0, 1])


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
