"""Trade the whole sequences of arms that clusters were allocated, despite transitions and missed periods.

A table of clusters × periods has 0 for treated, 1 for control, and higher numbers for other levels.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import InputError, counted, listed, shown
from tmle._design.columns import ASK_FOR_ORDER, crossed, lies_within, numbered
from tmle._design.layout import BASELINE, Layout, Rows
from tmle._notes import Note, warning

from .constrained import first_exposed, read_sequences
from .permutations import Permutations, among, within_groups

_UNKNOWN = 10**6


def phases(layout: Layout) -> list[int]:
    """List the other levels that are part of a sequence, as a transition is, and no arm of their own.

    Such a level shares a cluster with both arms, and its periods tell the rest of the sequence.
    """
    table, found = layout.sequences(), []
    for level in range(2, layout.arm.max() + 1):
        own = table[(table == level).any(axis=1)]
        has_both = ((own == 0).any(axis=1) & (own == 1).any(axis=1)).any()
        if has_both and own.groupby(numbered(own == level)).nunique().max(axis=None) == 1:
            found.append(level)
    return found


def with_phases(rows: Rows, analyzed: Array, levels: list[int]) -> Array:
    """Add the rows that another allocation would compare: those of these `levels`, in a compared period."""
    included = analyzed | (np.isin(rows.layout.arm, levels) & rows.usable & rows.layout.identified)
    layout, own = rows.layout.take(included), analyzed[included]
    assert layout.stratum_periods is not None
    periods, cells = layout.stratum_periods.codes, layout.cluster_periods.codes
    included[included] = own | (np.isin(periods, periods[own]) & ~np.isin(cells, cells[own]))
    return included


def trade_sequences(
    rows: Rows, analyzed: Array, firsts: Array, levels: list[int], constrained: Any, draws: int, seed: int
) -> tuple[Permutations, list[Note], list[Note]]:
    """Permute sequences within blocks or strata, or as the `constrained` allocations do.

    `firsts` has a row of each assignment unit, and `levels` are the `phases`. The first notes say where the
    permutations depart from the design, and the second how the allocations were read.
    """
    layout = rows.layout
    assert layout.periods is not None
    clusters, outer, traded = layout.clusters.codes, layout.blocks or layout.strata, [0, 1, _UNKNOWN, *levels]
    keys = pd.DataFrame({"outer": outer.codes if outer else 0}, clusters)
    if layout.probability is not None:  # clusters trade only at equal chances
        chances = pd.Series(np.where(analyzed, layout.probability[:, 0], np.nan), clusters)
        keys["chance"] = chances.groupby(crossed(layout.periods, outer).codes).rank(method="dense").to_numpy()
    keys = keys[layout.identified].groupby(level=0).max().fillna(1)
    table = layout.sequences().reset_index(drop=True).replace(BASELINE, np.nan).dropna(axis=1, how="all")
    # Clusters with outcomes come first. The others were allocated too, unless to another arm.
    present = pd.unique(clusters[firsts])
    rest = table.loc[keys.index.difference(present)].dropna(how="all")
    rest = rest[rest.isin([*traded, np.nan]).all(axis=1)].sort_values(list(table.columns))
    table, notes = _fill_gaps(table.loc[[*present, *rest.index]], layout.ordered)
    if constrained is not None:
        starts = first_exposed(table.to_numpy() == 0)
        _check_whole(table.to_numpy(), starts, traded)
        allowed, reading = read_sequences(
            constrained, layout.clusters.names, table.index, starts, rows.arms.names
        )
    compared, columns = np.unique(layout.periods.codes[firsts], return_inverse=True)
    table, places = table[layout.periods.names[compared]], table.index.get_indexer(clusters[firsts])

    if constrained is not None:
        listed_ones, arms = among(allowed, draws, seed), table.to_numpy().astype(int)
        batches = (arms[each[:, places], columns] for each in listed_ones.batches)
        return replace(listed_ones, batches=batches), notes, reading

    # What stays unknown, or is another arm, is held in place: clusters trade only with those alike in that.
    held, keys = ~table.isin(traded).to_numpy(), keys.loc[table.index]
    if not lies_within(numbered(keys), groups := numbered(keys, held)):
        text = (
            f"The test holds {counted(held.any(axis=1).sum(), 'cluster')} still, or trades them only with "
            "their like, because they miss a period or spend it in an arm that is not compared. It uses only "
            "some of the design's allocations, so it is not exact, and can lose much of its power."
        )
        notes.append(warning(text))
    sequences, labels = np.unique(np.where(held, 2, table).astype(int), axis=0, return_inverse=True)
    return (
        within_groups(
            labels.ravel(), groups, draws, seed, lambda drawn: sequences[drawn[:, places], columns]
        ),
        notes,
        [],
    )


def _check_whole(table: Array, starts: Array, traded: list[int]) -> None:
    """Allocations name a sequence by its first exposed period, so that must tell all of it."""
    if not np.isin(table, traded).all() or _UNKNOWN in table or not lies_within(starts, numbered(table)):
        raise InputError(
            "allocations needs each cluster's whole sequence, told by its first exposed period, and here "
            "some are not. Add a row with the arm, and no outcome, for each period that a cluster missed."
        )


def _fill_gaps(table: pd.DataFrame, ordered: bool) -> tuple[pd.DataFrame, list[Note]]:
    """Fill in the periods that clusters missed, unless they switch both ways, as in a crossover."""
    earlier, later = table.ffill(axis=1), table.bfill(axis=1)
    if not table.isna().any(axis=None) or table.nunique(axis=1).max() == 1:
        return earlier.fillna(later), []
    if not ordered:
        raise InputError(
            f"Some clusters miss periods, so the test needs the order of {shown(table.columns.name)} to tell "
            f"their sequences, and the names {listed(table.columns)} do not show it. {ASK_FOR_ORDER}"
        )
    steps = table.where(table < 2).ffill(axis=1).diff(axis=1)
    if (stops := (steps > 0).any(axis=None)) and (steps < 0).any(axis=None):
        return table, []
    earlier, later = earlier.fillna(0 if stops else 1), later.fillna(1 if stops else 0)
    text = (
        f"A missed period hides when {counted(unsure := (earlier != later).any(axis=1).sum(), 'cluster')} "
        "switched arms. That period is not compared in whichever cluster draws the sequence, so the test is "
        "approximate."
    )
    return earlier.where(earlier == later, _UNKNOWN), [Note(text)] if unsure else []
