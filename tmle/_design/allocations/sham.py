"""A sham allocation that the design allows, and that owes nothing to the real one but its counts."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import InputError, as_names, label, listed
from tmle._design.columns import numbered
from tmle._design.layout import BASELINE, Rows

from .constrained import first_exposed, read_sequences


def sham_exposure(rows: Rows, constrained: Any, seed: int) -> pd.DataFrame:
    """Return other values for the exposure's columns. Clusters trade whole sequences, and rows their arms.

    They trade within blocks or strata, at equal chances, or as one of the `constrained` allocations does.
    """
    roles, layout, rng = rows.roles, rows.layout, np.random.default_rng([seed, 1])
    if shared := set(roles.exposures) & set(as_names(roles.cluster)):
        raise InputError(
            f"The cluster id includes the arm, {listed(shared)}, so it cannot be hidden. Give ids that are "
            "unique by themselves."
        )
    exposure = rows.frame[list(roles.exposures)]
    texts = (
        exposure.astype(object).map(label).agg("\x1f".join, axis=1)
        if len(roles.exposures) > 1
        else exposure.iloc[:, 0].astype(object).map(label)
    )
    levels = pd.factorize(texts.to_numpy(), sort=True)[0]
    used, outer = layout.identified & (layout.arm != BASELINE), layout.blocks or layout.strata
    periods = layout.periods.codes if layout.periods else np.zeros(len(used), dtype=int)
    chances = [each for role, each in roles.columns if role == "the assignment probability"]
    keys = np.column_stack(
        [outer.codes if outer else 0 * periods, *(pd.factorize(rows.frame[each])[0] for each in chances)]
    )
    # Rows that take no part, such as a wedge's baseline, all get the control.
    drawn = np.full(len(used), levels[layout.arm == layout.n_arms - 1].min())
    if layout.individual:
        drawn[used] = _shuffled(levels[used, None], numbered(keys[used], periods[used]), rng)[:, 0]
    else:
        present, firsts, clusters = np.unique(
            layout.clusters.codes[used], return_index=True, return_inverse=True
        )
        table = np.full((len(present), periods.max() + 1), -1)
        table[clusters, periods[used]] = levels[used]
        table = _completed(table)
        if constrained is None:
            table = _shuffled(table, numbered(keys[used][firsts, : 1 if layout.periods else None]), rng)
        else:
            starts = first_exposed(np.isin(table, levels[layout.arm == 0]))
            allowed = read_sequences(
                constrained, layout.clusters.names, pd.Index(present), starts, rows.arms.names
            )[0]
            table = table[allowed[rng.integers(len(allowed))]]
        drawn[used] = table[clusters, periods[used]]
        if (table == table[:, :1]).all():  # a parallel trial's clusters have their arm at baseline too
            known = np.isin(layout.clusters.codes, present)
            drawn[known] = table[np.searchsorted(present, layout.clusters.codes[known]), 0]
    examples = np.unique(levels, return_index=True)[1]
    return exposure.iloc[examples[drawn]].set_axis(exposure.index)


def _completed(table: Array) -> Array:
    """Fill in a missed period from a whole sequence that agrees with the rest, or else from its neighbors."""
    is_known, table = table >= 0, table.copy()
    whole = np.unique(table[(is_known | ~is_known.any(axis=0)).all(axis=1)], axis=0)
    if not len(whole) and (np.where(is_known, table, table.max()).min(axis=1) < table.max(axis=1)).any():
        raise InputError(
            "Every cluster misses a period, and that can show when it switched, so the sequences cannot be "
            "hidden. Keep the rows of a transition, under a level of their own."
        )
    for cluster in np.flatnonzero(~is_known.all(axis=1)):
        if len(agreeing := whole[((whole == table[cluster]) | ~is_known[cluster]).all(axis=1)]):
            table[cluster] = agreeing[0]
    return pd.DataFrame(table).where(table >= 0).ffill(axis=1).bfill(axis=1).to_numpy(dtype=int)


def _shuffled(table: Array, groups: Array, rng: np.random.Generator) -> Array:
    """Sort each group's rows of the table, which forgets whose they were, and deal them out at random."""
    dealt = np.empty_like(table)
    dealt[np.lexsort([rng.random(len(groups)), groups])] = table[np.lexsort([*table.T, groups])]
    return dealt
