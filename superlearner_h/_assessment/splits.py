"""The outer splits of an evaluation: of whole clusters, of rows, in time, or as the user lays them out."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, LeaveOneOut, StratifiedKFold

from superlearner_h._data import Array, Table, one_number
from superlearner_h._ensemble import capped_note, is_fold_count, row_folds, table_folds
from superlearner_h._reading import id_name
from superlearner_h._support import InputError, check_count, collected_warnings, counted, shown, warn

_OUTER_FOLDS, _ORIGINS = 10, 3
_IN_TIME = "Each split trained on all earlier times, and scored the next ones: in all, the last {} of {:,}."
_LOOKS_AHEAD = (
    "Some splits train on later rows of a cluster than they score, so these are not the errors of forecasts. "
    "Leave cv out, or give splits in time."
)


@dataclass(frozen=True, eq=False)
class Splits:
    """Splits × stored rows, marking those to train on and those to score."""

    training: Array
    scored: Array
    notes: list[str]

    @classmethod
    def of_folds(cls, folds: Array, notes: list[str], *, first: int = 0) -> "Splits":
        """Hold out each fold in turn, from the `first`."""
        scored = folds == np.arange(first, folds.max() + 1)[:, None]
        return cls(~scored, scored, notes)


def outer_splits(table: Table, cv: Any, seed: int, *, by_row: bool) -> Splits:
    """Read `cv`. Unless they are `by_row`, no split may train on a cluster that it scores."""
    if cv is None:
        cv = _OUTER_FOLDS if table.times is None else _ORIGINS
    if isinstance(cv, Iterable) and not isinstance(cv, str) and not hasattr(cv, "dtype"):
        cv = list(cv)
    if is_fold_count(cv) and table.times is not None:
        splits = _in_time(table.times, cv)
    elif (pairs := _pairs(table, cv)) is not None:
        splits = _as_given(table, pairs)
        if not by_row:
            _check_whole(table, splits)
    else:
        folds = (
            row_folds(table, cv, seed)
            if by_row
            else table.sample.clusters.spread(table_folds(table, cv, 1, seed)[0][0])
        )
        notes = capped_note(cv, folds, "rows" if by_row else "clusters")
        if always := _has_minus_one(cv):
            notes.append("Rows with the fold label -1 were always trained on, and never scored.")
        splits = Splits.of_folds(folds, notes, first=int(always))
    if by_row:
        splits.notes.extend(_unknown_note(table, splits))
    if table.times is not None and _looks_ahead(table, table.times, splits):
        splits.notes.append(_LOOKS_AHEAD)
    return splits


def _pairs(table: Table, cv: Any) -> list[Any] | None:
    """List the splits of a splitter or a list. Those that know no groups are laid out as folds are."""
    if hasattr(cv, "split") and not isinstance(cv, str | KFold | StratifiedKFold | LeaveOneOut):
        units = table.order.restore_rows(table.sample.clusters.spread(table.sample.units))
        outcome = table.order.restore_rows(one_number(table.sample.outcome))
        ids = np.asarray(table.unit_ids)[units]
        with collected_warnings():  # a splitter that ignores the groups says so
            return list(cv.split(units[:, None], outcome, ids))
    return cv if isinstance(cv, list) and cv and not np.isscalar(cv[0]) and cv[0] is not None else None


def _has_minus_one(cv: Any) -> bool:
    """scikit-learn's `PredefinedSplit` keeps the label -1 for rows that are never held out."""
    with suppress(TypeError):
        return (
            not is_fold_count(cv)
            and not hasattr(cv, "split")
            and bool(pd.Series(cv).astype(object).min() == -1)
        )
    return False


def _as_given(table: Table, pairs: list[Any]) -> Splits:
    count = len(table.index)
    marks = np.zeros((2, len(pairs), count), dtype=bool)
    for number, pair in enumerate(pairs):
        try:
            for side, rows in zip(marks, pair, strict=True):
                rows = np.asarray(rows)
                side[number, rows] = True
                if rows.ndim != 1 or (rows.dtype != bool and side[number].sum() < len(rows)):
                    raise ValueError("each must list its rows once")
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"Split {number + 1} of cv is not two lists of row positions, from 0 to {count - 1:,} "
                f"({error}). Give a list of (train, test) pairs, as from numpy.flatnonzero."
            ) from error
    training, scored = marks = marks[:, :, table.order.rows]
    weighted = (marks & (table.sample.clusters.weights > 0)).any(axis=2)
    if not pairs or not weighted.all() or (training & scored).any():
        raise InputError("Each split of cv needs rows to train on, and other rows to score, with weight.")
    notes = []
    if never := np.sum(~scored.any(axis=0)):
        notes.append(f"{counted(never, 'row')} that no split holds out took no part in the scores.")
    if again := np.sum(scored.sum(axis=0) > 1):
        notes.append(f"{counted(again, 'row')} that several splits hold out count once for each.")
    return Splits(training, scored, notes)


def _check_whole(table: Table, splits: Splits) -> None:
    clusters = table.sample.clusters
    for training, scored in zip(splits.training, splits.scored, strict=True):
        if (both := (clusters.sum(training * 1) > 0) & (clusters.sum(scored * 1) > 0)).any():
            raise InputError(
                f"The folds split {id_name(table.ids) or 'cluster'} {shown(table.unit_ids[both][0])}. "
                "Keep its rows together, or pass a number of folds. To score more rows of clusters that were "
                "seen, set known_clusters=True, and for forecasts time= too."
            )


def _unknown_note(table: Table, splits: Splits) -> list[str]:
    """Count the scored rows whose cluster had none in training, and warn if they are most."""
    clusters = table.sample.clusters
    pairs = zip(splits.training, splits.scored, strict=True)
    unknown = sum(clusters.sum(scored * 1) @ (clusters.sum(training * 1) == 0) for training, scored in pairs)
    note = (
        f"{unknown:,} of the {splits.scored.sum():,} scored rows had no row of their cluster in training, so "
        "every predictor took them as new."
    )
    if unknown > splits.scored.sum() / 2:
        warn(f"{note} A splitter goes by the rows' positions: for one in time, first sort the rows by time.")
    return [note] if unknown else []


def _in_time(times: Array, count: int) -> Splits:
    """Roll the origin through the last third of the times, in `count` steps."""
    check_count("cv", count, 1)
    distinct = np.unique(times)
    if len(distinct) < 3:
        raise InputError(
            "Scoring forecasts needs three times, two to train on and one to score, and there are "
            f"{len(distinct)}."
        )
    later = distinct[-min(max(round(len(distinct) / 3), count), max(len(distinct) - 3, 1)) :]
    blocks = np.array_split(later, min(count, len(later)))
    training = np.array([times < block[0] for block in blocks])
    scored = np.array([(times >= block[0]) & (times <= block[-1]) for block in blocks])
    return Splits(training, scored, [_IN_TIME.format(len(later), len(distinct))])


def _looks_ahead(table: Table, times: Array, splits: Splits) -> bool:
    starts = table.sample.clusters.levels[-1].starts
    return any(
        (
            np.maximum.reduceat(np.where(training, times, -np.inf), starts)
            >= np.minimum.reduceat(np.where(scored, times, np.inf), starts)
        ).any()
        for training, scored in zip(splits.training, splits.scored, strict=True)
    )
