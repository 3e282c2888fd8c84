"""The cluster-periods in which an outcome was due, also those that have no rows."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import group_means, numbered

from .times import is_crossover, previous_arms, times_as_seen


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arrays are J × T. The `absent` periods are `due` though they have no rows.

    `times` count from the switch. A cluster `leaves` in a period if it has no rows from then on, and its arm
    there is unknown. `groups` number the periods of each stratum.
    """

    due: Array
    absent: Array
    leaves: Array
    times: Array
    groups: Array

    @classmethod
    def read(cls, sequences: Array, places: Array, present: Array, strata: Array) -> "Schedule":
        """A period without rows is due if its arm follows from the others', or if its cluster left then."""
        previous = previous_arms(sequences)
        following = previous_arms(sequences[:, ::-1])[:, ::-1]
        is_gap = np.isnan(sequences) & (previous < 2)
        filled = sequences.copy()
        if not is_crossover(sequences):
            filled[is_gap & (following == 1)] = 1
            filled[is_gap & ((previous == 0) | ~(sequences > 0).any(axis=0))] = 0
            # A gap just before a switch counts as part of it, unless most have one: that is a transition.
            at_switch = is_gap & (previous == 1) & (np.roll(sequences, -1, axis=1) == 0) & (following == 0)
            if 2 * at_switch.sum() < np.sum((previous == 1) & (sequences == 0)):
                filled[at_switch] = 0
        leaves = is_gap & np.isnan(filled) & np.isnan(following) & np.roll(present, 1, axis=1)
        absent = leaves | (is_gap & ~np.isnan(filled))
        groups = strata[:, None] * len(places) + np.arange(len(places))
        return cls(present | absent, absent, leaves, times_as_seen(filled, places), groups)

    def among_peers(self, values: Array, weights: Array) -> Array:
        """Average the `values` in each stratum, period and time since the switch. No weight gives 0.

        So a gap that a whole sequence has is no loss.
        """
        peers = numbered(self.groups.ravel(), self.times.ravel())
        return np.nan_to_num(group_means(peers, values.ravel(), weights.ravel() * 1.0)).reshape(values.shape)
