"""The time since each cluster's switch, from clusters × periods of arms as `Layout.sequences` has them."""

import numpy as np

from superlearner_h._data import Array


def times_since_switch(sequences: Array, randomized: bool) -> Array:
    """Number each run of exposed periods 1, 2, …, or −1 if a missed period hides when it began.

    Periods that every cluster misses before its switch are a transition, and hide nothing. A trial begins
    with its first period, but an observational exposure that is found there may be older.
    """
    exposed, missed, (clusters, periods) = sequences == 0, np.isnan(sequences), sequences.shape
    times, starts, gaps = np.zeros(sequences.shape, int), *np.zeros((2, *sequences.shape), int)
    reverts = (np.maximum.accumulate(exposed, axis=1) & (sequences == 1)).any()
    start, gap = np.full(clusters, -1), np.zeros(clusters, int)
    for period in range(periods):
        # Where exposures end, one may have ended during a gap.
        begins = exposed[:, period] & ((start < 0) | (reverts & (gap > 0)))
        start = np.where(begins, period, np.where(exposed[:, period] | missed[:, period], start, -1))
        starts[:, period], gaps[:, period] = start, gap
        gap = np.where(missed[:, period], gap + 1, 0)
    before = np.take_along_axis(gaps, starts.clip(0), axis=1)
    is_first = before == starts
    usual = min(before[exposed & ~is_first], default=0)
    is_known = (before <= usual) & (randomized | ~is_first)
    times[exposed] = np.where(is_known, np.arange(periods) - starts + 1, -1)[exposed]
    return times


def times_before_switch(sequences: Array) -> Array:
    """Count the periods until each cluster's first switch: 0 from then on, and infinity if it has none."""
    left = np.nan_to_num(sequences, nan=1) != 1
    first = np.where(left.any(axis=1), left.argmax(axis=1), np.inf)
    return np.maximum(first[:, None] - np.arange(sequences.shape[1]), 0)
