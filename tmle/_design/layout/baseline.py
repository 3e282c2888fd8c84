"""The baseline periods: find them, check that they are a baseline, and take each cluster's mean in them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import Ids, find_level
from superlearner_h._support import InputError, counted, label, listed, shown
from tmle._design.columns import ASK_FOR_ORDER, Roles, group_means
from tmle._notes import Note, warning

from .layout import BASELINE, Layout

_WEEKDAY = re.compile(r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b|weekend|night|holiday", re.I)
_EXPOSED_AT_BASELINE = warning(
    "Some rows are exposed at the baseline. Unless their exposure came later, their cluster's baseline holds "
    "the effect, and adjusting for it biases the estimate. Name an earlier baseline, or none."
)


def find_baseline(frame: pd.DataFrame, roles: Roles, periods: Ids) -> list[Any]:
    """Return the periods that the user named as the baseline."""
    levels, labels = periods.names.to_series(), frame.attrs.get("value_labels", {}).get(roles.period, {})
    chosen = [find_level(levels, each, "baseline", labels) for each in roles.baseline]
    if levels.isin(chosen).all():
        raise InputError(
            f"Every period of {shown(roles.period)} is named as baseline, which leaves none to analyze."
        )
    return chosen


def check_baseline(layout: Layout, analyzed: Array, frame: pd.DataFrame, roles: Roles) -> list[Note]:
    """Refuse a baseline that follows an analyzed period, or in which some clusters are already exposed.

    The exposure column may hold a parallel trial's arm in every period, or nothing at baseline.
    """
    assert layout.periods is not None
    periods, before = layout.periods, layout.arm == BASELINE
    first = periods.codes[analyzed].min()
    if layout.ordered and len(late := np.unique(periods.codes[before & (periods.codes > first)])):
        raise InputError(
            f"The baseline ({roles.period} = {listed(periods.names[late])}) comes after the analyzed period "
            f"{shown(periods.names[first])}, so it can hold the effect. Name only periods before the "
            f"exposure began. Or is their order not {listed(periods.names)}? {ASK_FOR_ORDER}"
        )
    # A baseline row has the arm of the later rows that spell it alike, or else none.
    spellings = frame.groupby(list(roles.exposures), dropna=False, observed=True, sort=False).ngroup()
    arms = np.full(len(frame), np.nan)
    later = ~before & frame[list(roles.exposures)].notna().all(axis=1).to_numpy()
    arms[spellings[later]] = layout.arm[later]
    arms, clusters, control = arms[spellings], layout.clusters.codes, layout.n_arms - 1
    arms[~(compared := np.isin(clusters, clusters[analyzed]))] = np.nan
    is_mixed = len(np.unique(np.nan_to_num(arms[before & compared], nan=control))) > 1
    if layout.individual:
        return [_EXPOSED_AT_BASELINE] * (is_mixed and not layout.randomized)
    if is_mixed and pd.Series(arms).groupby(clusters).nunique().max() > 1:
        exposed = np.unique(clusters[before & (np.nan_to_num(arms, nan=control) != control)])
        raise InputError(
            f"{counted(len(exposed), 'cluster')} ({listed(layout.clusters.names[exposed])}) already had the "
            f"exposure at the baseline ({roles.period} = {listed(roles.baseline)}), while others change arm. "
            "Their baseline holds the effect, and adjusting for it would remove it. Leave those clusters "
            f"out, or name an earlier baseline. If nobody was exposed yet, set {roles.exposure_name} to the "
            "control in those rows."
        )
    return []


def baseline_means(layout: Layout, outcome: Array, roles: Roles) -> Array:
    """Give each row its cluster's mean outcome at baseline, or NaN if it has none."""
    before, clusters = layout.arm == BASELINE, layout.clusters.codes
    means = group_means(clusters + 1, outcome, layout.weights * before * (clusters >= 0))
    if np.isnan(means[~before]).all():
        raise InputError(
            f"No cluster of the later periods has an outcome at baseline ({listed(roles.baseline)}). Check "
            "that clusters keep their ids from period to period."
        )
    return means


def suggest_baseline(layout: Layout, roles: Roles) -> list[Note]:
    """Point out the periods before any exposure."""
    if layout.periods is None or roles.baseline:
        return []
    exposed = np.bincount(layout.periods.codes + 1, layout.arm != layout.n_arms - 1)[1:] > 0
    early = layout.periods.names[np.cumsum(exposed) == 0 if layout.ordered else ~exposed]
    if (layout.ordered and not exposed[len(early) :].all()) or any(map(_WEEKDAY.match, map(label, early))):
        return []  # times without the exposure recur, so the first need not come before it
    text = (
        f"Nobody is exposed where {roles.period} is {listed(early)}. If that is before the exposure began, "
        "name it as baseline= (--baseline). Adjusting for it removes lasting differences between clusters, "
        "and usually narrows the interval a great deal."
    )
    return [Note(text)] if len(early) else []
