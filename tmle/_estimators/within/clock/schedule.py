"""The cluster-periods in which an outcome was due, also those that have no rows."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, sum_by
from tmle._design import group_means, numbered

from .times import is_crossover, previous_arms, times_as_seen

# The codes of the arms in `sequences`. Higher ones are levels that are not compared.
_SWITCHED = 0
_OTHER = 1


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
        """A period without rows is due if its cluster left then, or if its arm follows from the others'.

        A gap that all of a stratum's clusters in a sequence have is taken as planned.
        """
        is_gap = np.isnan(sequences)
        if is_crossover(sequences):
            filled = np.where(is_gap, _like_whole_sequences(sequences), sequences)
            cohorts = np.unique(np.nan_to_num(filled, nan=-1), axis=0, return_inverse=True)[1].ravel()
        else:
            is_gap &= previous_arms(sequences) <= _OTHER  # after the cluster's entry, and no transition
            filled = _filled_wedge(sequences, is_gap)
            cohorts = np.cumsum(filled == _SWITCHED, axis=1).astype(bool).sum(axis=1)
        cohorts = numbered(strata, cohorts)
        is_planned = sum_by(cohorts, present * 1)[cohorts] == 0
        is_over = np.isnan(_next_arms(sequences))
        leaves = is_gap & np.isnan(filled) & is_over & np.roll(present, 1, axis=1)
        absent = ~is_planned & (leaves | (is_gap & ~np.isnan(filled)))
        groups = strata[:, None] * len(places) + np.arange(len(places))
        return cls(present | absent, absent, absent & leaves, times_as_seen(filled, places), groups)

    def among_peers(self, values: Array, weights: Array) -> Array:
        """Average the `values` in each stratum, period and time since the switch. No weight gives 0."""
        peers = numbered(self.groups.ravel(), self.times.ravel())
        return np.nan_to_num(group_means(peers, values.ravel(), weights.ravel() * 1.0)).reshape(values.shape)


def _filled_wedge(sequences: Array, is_gap: Array) -> Array:
    """Give gaps the arm that follows from switching only once, or that all the other clusters have."""
    previous = previous_arms(sequences)
    following = _next_arms(sequences)
    filled = sequences.copy()
    filled[is_gap & (following == _OTHER)] = _OTHER
    filled[is_gap & (previous == _SWITCHED)] = _SWITCHED
    # A gap just before a switch counts as part of it, unless most switches have one: that is a transition.
    switches = (previous == _OTHER) & (sequences == _SWITCHED)
    at_switch = is_gap & np.roll(switches, -1, axis=1)
    if 2 * at_switch.sum() < switches.sum():
        have_all_switched = ~(sequences > _SWITCHED).any(axis=0)
        filled[at_switch | (is_gap & have_all_switched)] = _SWITCHED
    return filled


def _like_whole_sequences(sequences: Array) -> Array:
    """Return the arm on which all the gapless sequences that fit a cluster's own agree, or NaN."""
    patterns, pattern_of = np.unique(np.nan_to_num(sequences, nan=-1), axis=0, return_inverse=True)
    whole = patterns[(patterns >= 0).all(axis=1)]
    found = np.full(patterns.shape, np.nan)
    for arms, pattern in zip(found, patterns, strict=True):
        fitting = whole[((whole == pattern) | (pattern < 0)).all(axis=1)]
        if len(fitting):
            agree = (fitting == fitting[0]).all(axis=0) & (fitting[0] <= _OTHER)
            arms[agree] = fitting[0, agree]
    return found[pattern_of.ravel()]


def _next_arms(sequences: Array) -> Array:
    return previous_arms(sequences[:, ::-1])[:, ::-1]
