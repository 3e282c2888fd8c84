"""Cross-validation folds that keep independent units whole."""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, LeaveOneOut, StratifiedKFold

from superlearner_h._data import Array, Clusters, Order, Sample, Table, one_number, sum_by
from superlearner_h._reading import id_name
from superlearner_h._support import InputError, check_count, shown

FEW_UNITS = 40


def default_fold_count(units: int) -> int:
    """Leave one out when units are few, and use fewer folds as they grow many."""
    if units <= FEW_UNITS:
        return units
    return 10 if units <= 5000 else 5


def is_fold_count(cv: Any) -> bool:
    """Tell a number of folds (or None) from folds that the user lays out."""
    return cv is None or isinstance(cv, numbers.Number)


def table_folds(table: Table, cv: Any, repeats: int, seed: int) -> tuple[list[Array], Array]:
    """Return a fold per cluster for each repetition, and the folds' labels."""
    check_count("repeats", repeats, 1)
    if is_fold_count(cv):
        folds = [balanced_folds(table.sample, cv, seed, repeat=repeat) for repeat in range(repeats)]
        return folds, np.arange(folds[0].max() + 1)
    if repeats > 1:
        raise InputError(
            "repeats needs folds that can be drawn again. Give cv as a number, or use repeats=1."
        )
    _check_index(cv, table)
    given, labels = user_folds(cv, table.sample, table.order, table.unit_ids)
    return [given], labels


def row_folds(table: Table, cv: Any, seed: int) -> Array:
    """Return a fold per stored row. A number of folds spreads each cluster over them."""
    clusters = table.sample.clusters
    if is_fold_count(cv):
        check_count("cv", cv, 2)
        return deal_rows(clusters, min(cv, len(clusters.weights)), seed)
    _check_index(cv, table)
    rows = np.arange(len(clusters.weights))
    if isinstance(cv, KFold | StratifiedKFold | LeaveOneOut):
        cv = list(cv.split(rows, table.order.restore_rows(one_number(table.sample.outcome))))
    alone = replace(table.sample, clusters=Clusters(np.ones_like(rows), clusters.weights), units=rows)
    return user_folds(cv, alone, table.order, table.unit_ids.repeat(clusters.sizes))[0]


def deal_rows(clusters: Clusters, count: int, seed: int) -> Array:
    """Deal each cluster's, and subcluster's, rows to the folds in turn, in a random order."""
    finest, rows = clusters.levels[-1], len(clusters.weights)
    order = np.lexsort([np.random.default_rng(seed).random(rows), finest.spread(np.arange(len(finest)))])
    return np.argsort(order) % count


def _check_index(cv: Any, table: Table) -> None:
    if isinstance(cv, pd.Series) and len(cv) == len(table.index) and not cv.index.equals(table.index):
        raise InputError("The index of cv disagrees with that of X. Align them, or pass cv.to_numpy().")


def balanced_folds(
    sample: Sample,
    count: int | None,
    seed: int,
    strata: Array | None = None,
    repeat: int = 0,
    cells: Array | None = None,
) -> Array:
    """Return a fold per cluster, balanced on the numbered `cells`, the 0/1 `strata` and the outcome.

    Units are ranked, and each run of `count` neighbors is dealt out at random. The smaller stratum, and the
    rarer tail or the rarest class of the outcome, come first, so they reach as many folds as they can.
    """
    totals = np.bincount(sample.units, sample.clusters.totals)
    live = np.flatnonzero(totals > 0)
    if len(live) < 2:
        raise InputError(
            "Cross-validation needs at least 2 clusters with weight, and there is 1 sample of them."
        )
    if count is not None:
        check_count("cv", count, 2)
    count = min(default_fold_count(len(live)) if count is None else count, len(live))
    folds = np.zeros(len(totals), dtype=int)
    if count == len(live):
        folds[live] = np.arange(count)
        return folds[sample.units]

    def unit_means(values: Array) -> Array:
        return np.bincount(sample.units, sample.clusters.totals * values)[live] / totals[live]

    if sample.has_shares:
        shares = np.round([unit_means(each) for each in sample.cluster_outcome.T], 9)
        keys = list(-shares[np.argsort(-np.count_nonzero(shares, axis=1), kind="stable")])
    else:
        outcome = unit_means(sample.cluster_outcome)
        outcome = np.round((outcome - outcome.min()) / (np.ptp(outcome) or 1), 9)
        keys = [-outcome if outcome.mean() >= np.median(outcome) else outcome]
    if strata is not None:
        share = np.round(unit_means(strata), 9)
        keys.append(np.where((share == 0) | (share == 1), -share if share.mean() <= 0.5 else share, 2))
    if cells is not None:
        keys.append(np.round(unit_means(cells), 6))
    runs = np.tile(np.arange(count), (-(-len(live) // count), 1))
    dealt = np.random.default_rng([seed, repeat]).permuted(runs, axis=1).ravel()
    folds[live[np.lexsort(keys)]] = dealt[: len(live)]
    return folds[sample.units]


def capped_note(cv: Any, folds: Array, noun: str = "clusters") -> list[str]:
    """Say so when there are fewer folds than were asked for."""
    if isinstance(cv, numbers.Integral) and int(cv) > folds.max() + 1:
        return [f"{cv} folds were asked for, and capped at the number of {noun}, {folds.max() + 1}."]
    return []


def user_folds(cv: Any, sample: Sample, order: Order, ids: pd.Index) -> tuple[Array, Array]:
    """Read a splitter, a list of splits or one label per row. `ids` names the units.

    Return a fold per cluster, and the label of each fold.
    """
    row_units = order.restore_rows(sample.clusters.spread(sample.units))
    if isinstance(cv, KFold | StratifiedKFold | LeaveOneOut):  # these know no groups, so they get units
        strata = _unit_strata(sample)
        labels = _labels_of(cv.split(strata, strata), len(strata))[row_units]
    elif hasattr(cv, "split") and not isinstance(cv, str):
        outcome = order.restore_rows(one_number(sample.outcome))
        splits = cv.split(row_units[:, None], outcome, np.asarray(ids)[row_units])
        labels = _labels_of(splits, len(row_units))
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        items = cv if hasattr(cv, "dtype") else list(cv)
        pairs = isinstance(items, list) and items and isinstance(items[0], tuple | list)
        labels = _labels_of(items, len(row_units)) if pairs else np.asarray(items)
    else:
        raise InputError(f"cv={shown(cv)} is not understood. Give a number, a splitter or a label per row.")
    if labels.shape != row_units.shape or pd.isna(labels).any():
        raise InputError(
            f"cv must hold one fold label for each of the {len(row_units):,} rows, none missing, "
            f"and has {labels.size - pd.isna(labels).sum():,}."
        )
    codes, names = pd.factorize(labels, sort=True)
    folds = np.zeros(len(ids), dtype=int)
    folds[row_units] = codes
    if (split := folds[row_units] != codes).any():
        raise InputError(
            f"The folds split {id_name(ids) or 'cluster'} {shown(ids[row_units[split][0]])}. Give all of its "
            "rows one fold, or pass a number of folds."
        )
    if len(np.unique(folds[sample.units][sample.clusters.totals > 0])) < 2:
        raise InputError("cv puts every cluster in one fold. Use at least 2 folds.")
    return folds[sample.units], np.asarray(names)


def _unit_strata(sample: Sample) -> Array:
    """Return each unit's commonest class, or whether its outcome is high."""
    totals = sum_by(sample.units, sample.cluster_outcome)
    if sample.has_shares:
        return one_number(totals)
    outcome = totals / np.bincount(sample.units)
    return outcome >= np.median(outcome) if outcome.min() < np.median(outcome) else outcome > outcome.min()


def _labels_of(splits: Iterable[Any], count: int) -> Array:
    labels, times = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    for fold, (train, test) in enumerate(splits):
        labels[test] = fold
        times[test] += 1 if len(train) + len(test) == count else 2
    if (times != 1).any():
        raise InputError(
            "cv must hold out every row exactly once and train on all the others. "
            "Use a splitter such as GroupKFold, or a number of folds."
        )
    return labels
