"""What a trial's allocation shuffled: the arms of its clusters or rows, or whole sequences of arms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array

from .design import Design


@dataclass(frozen=True, eq=False)
class Shuffling:
    """Each allocated thing drew one of the `labels` in its group. `cells` group the stored clusters.

    A stored cluster is exposed if the label of its owner is, in its period: `sequences` is labels × periods.
    """

    labels: Array
    groups: Array
    cells: Array
    sequences: Array
    owners: Array
    periods: Array

    def exposed(self, labels: Array) -> Array:
        """Turn allocations × things into allocations × stored clusters."""
        return self.sequences[labels[:, self.owners], self.periods]


def read_shuffling(design: Design) -> Shuffling:
    """Read a trial of two arms. Things trade labels within their block or stratum, at the same chance."""
    data, rows, order = design.data, design.rows, design.table.order
    firsts, count = order.rows[data.sample.clusters.starts], len(data.exposure)
    cells = np.zeros(count, dtype=int) if rows.groups is None else rows.groups.members[order.clusters]
    chances = np.empty((count, 0)) if data.score is None else data.score
    if rows.periods is None or rows.is_individual:
        groups, same = _numbered(np.column_stack([cells, chances])), np.zeros(count, dtype=int)
        return Shuffling(
            (data.exposure == 0) * 1, groups, groups, np.array([[False], [True]]), np.arange(count), same
        )
    periods, known = (
        rows.periods.codes[firsts],
        np.full((data.owners.max() + 1, len(rows.periods.names)), np.nan),
    )
    known[data.owners, periods] = data.exposure == 0
    if design.roles.treated is None or design.roles.control is None:  # or a gap may be another arm
        known = _filled(known)
    outer, keys = rows.blocks or rows.strata, np.zeros((len(known), 2))
    keys[data.owners, 0] = 0 if outer is None else outer.codes[firsts]
    if design.allocation.is_stated:
        keys[data.owners, 1] = _numbered(chances)
    sequences, labels = np.unique(np.nan_to_num(known), axis=0, return_inverse=True)
    groups = _numbered(np.column_stack([keys, np.isnan(known)]))
    return Shuffling(labels, groups, pd.factorize(cells)[0], sequences == 1, data.owners, periods)


def _filled(known: Array) -> Array:
    """Fill the periods that a cluster missed, as far as a design in which none switches back tells."""
    earlier, later = (
        pd.DataFrame(known).ffill(axis=1).to_numpy(),
        pd.DataFrame(known).bfill(axis=1).to_numpy(),
    )
    steps = np.nan_to_num(np.diff(earlier))
    if not steps.any():
        return np.fmax(earlier, later)
    return known if (steps < 0).any() else np.where(earlier == 1, 1, np.where(later == 0, 0, known))


def _numbered(keys: Array) -> Array:
    """Number the distinct rows, in stored order."""
    return pd.factorize(np.unique(keys, axis=0, return_inverse=True)[1])[0]
