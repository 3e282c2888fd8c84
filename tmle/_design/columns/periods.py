"""Periods: the baseline, those in which the arms can be compared, and who was in which arm when."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array, check_complete, find_level, id_columns
from superlearner_h._reading import Ids, combine_ids, id_name, read_ids
from superlearner_h._support import MAX_CATEGORIES, InputError, counted, listed, shown

from .membership import group_means
from .outcomes import Outcome
from .roles import Roles
from .rows import Rows


def is_baseline(frame: pd.DataFrame, roles: Roles) -> Array:
    """Mark the rows of the baseline periods."""
    if roles.period is None:
        return np.full(len(frame), False)
    series, labels = frame[roles.period], frame.attrs.get("value_labels", {}).get(roles.period, {})
    check_complete(series, "period")
    if (count := series.nunique()) > MAX_CATEGORIES:
        raise InputError(
            f"The period {shown(series.name)} has {count:,} values. Group them into the study's steps."
        )
    periods = read_ids(series)
    levels = pd.Series(periods.names, name=series.name)
    chosen = levels.isin([find_level(levels, each, "baseline", labels) for each in roles.baseline]).to_numpy()
    if chosen.all():
        raise InputError(
            f"Every period of {shown(series.name)} is named as baseline, which leaves none to analyze."
        )
    return chosen[periods.codes]


def _every_cluster(frame: pd.DataFrame, roles: Roles) -> tuple[Ids, Array]:
    """Number the clusters of all rows, and mark the rows that have one."""
    parts = [read_ids(frame[name]) for name in id_columns(roles.cluster, frame)]
    named = np.logical_and.reduce([part.codes >= 0 for part in parts])
    return combine_ids([part.take(named) for part in parts]), named


def baseline_means(
    frame: pd.DataFrame, roles: Roles, before: Array, outcome: Outcome, weights: Array
) -> Array:
    """Give each row its cluster's mean outcome in the rows marked `before`, or NaN if it has none."""
    clusters, named = _every_cluster(frame, roles)
    means = np.full(len(frame), np.nan)
    means[named] = group_means(clusters, outcome.values[named], (weights * outcome.sizes * before)[named])
    if np.isnan(means[~before]).all():
        raise InputError(
            f"No cluster of the later periods has an outcome at baseline ({listed(roles.baseline)}). Check "
            "that clusters keep their ids from period to period."
        )
    return means


def read_layout(frame: pd.DataFrame, roles: Roles, exposure: Array, before: Array) -> pd.DataFrame:
    """Return `Rows.layout`. An arm that is not analyzed is NaN too."""
    (clusters, named), periods = _every_cluster(frame, roles), read_ids(frame[roles.period])
    arms = np.full((len(clusters.names), len(periods.names)), np.nan)
    arms[clusters.codes, periods.codes[named]] = np.where(before | (exposure >= 0), exposure, np.nan)[named]
    return pd.DataFrame(arms, clusters.names, periods.names)


def comparable(rows: Rows, roles: Roles) -> Rows:
    """Leave out the periods that lack an arm, and suggest those of no exposure as the baseline."""
    if rows.periods is None or rows.cells is None:
        return rows
    cells, present = rows.cells, np.zeros((len(rows.cells.names), len(rows.arms)), dtype=bool)
    present[cells.codes, rows.exposure] = True
    complete = np.logical_and.reduce(present, axis=1)
    if complete.all():
        return rows
    name = shown(id_name(cells.names))
    if not complete.any():
        raise InputError(
            f"No period of {name} has every arm, so the exposure cannot be told from the passing of time. "
            "Check the period and any strata or, with several arms, name two with treated= and control=."
        )
    kept = complete[cells.codes]
    notes = [
        f"{counted(np.sum(~kept), 'row')} left out, in {counted(np.sum(~complete), 'period')} of {name} "
        f"({listed(cells.names[~complete])}), because arms are compared within periods and one is absent "
        "there."
    ]
    exposed = np.bincount(rows.periods.codes, rows.exposure < len(rows.arms) - 1) > 0
    if not roles.baseline and not exposed.all():
        notes.append(
            f"Nobody is exposed where {roles.period} is {listed(rows.periods.names[~exposed])}. If that came "
            "first, name it as baseline= (--baseline): adjusting for it usually narrows the interval a great "
            "deal."
        )
    return rows.keep(kept, rows.notes + notes)
