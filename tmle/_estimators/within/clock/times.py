"""The time since each cluster's switch.

`sequences` is clusters × periods, with 0 for the arm that clusters switch to, 1 for the other, more for a
level that is not compared, and NaN for a missed period. `places` are the periods' steps from the first.
"""

import numpy as np

from superlearner_h._data import Array

HIDDEN = -1
# A gap before the switch is the design's transition unless this share of the switches has a shorter one.
# So one cluster that skips the transition does not hide when all the others switched.
_EXCEPTIONS = 0.25


def is_withdrawal(sequences: Array) -> bool:
    """Tell whether clusters only ever leave arm 0, so that the switch is the end of the exposure."""
    return bool(_moves(sequences, 0, 1).any() and not _moves(sequences, 1, 0).any())


def is_crossover(sequences: Array) -> bool:
    """Tell whether any cluster leaves the arm that clusters switch to."""
    return bool(_moves(sequences, 0, 1).any())


def exchanged(sequences: Array) -> Array:
    """Exchange arms 0 and 1."""
    return np.where(sequences < 2, 1 - sequences, sequences)


def _moves(sequences: Array, old: int, new: int) -> Array:
    """Mark the clusters that are in the `new` arm at some time after the `old` one."""
    return (np.maximum.accumulate(sequences == old, axis=1) & (sequences == new)).any(axis=1)


def times_as_seen(sequences: Array, places: Array) -> Array:
    """Number each run of switched periods 1, 2, …, from the first in which the cluster is seen in it."""
    starts, _ = _runs(sequences, places, np.full(len(sequences), False))
    return np.where(sequences == 0, places - starts + 1, 0)


def times_since_switch(sequences: Array, places: Array, randomized: bool) -> Array:
    """Number each run of switched periods 1, 2, …, or `HIDDEN` if a missed period hides when it began.

    Periods that clusters usually miss before their switch are a transition, and hide nothing. Periods without
    any rows do not show one. A trial begins with its first period, but an observational exposure that is
    found there may be older.
    """
    if randomized and len(places) > 1 and places[1] == 1 and not (sequences[:, 0] == 0).any():
        sequences = sequences.copy()  # a trial's baseline is unexposed in those who missed it too
        sequences[np.isnan(sequences[:, 0]) & (sequences[:, 1] == 0), 0] = 1
    switched = sequences == 0
    returns = _moves(sequences, 0, 1)
    crosses = randomized and returns.any()
    starts, gaps = _runs(sequences, places, returns | crosses)
    is_first = gaps == starts
    after_other = switched & (starts == places) & (previous_arms(sequences) > 0)
    after_other &= np.searchsorted(places, starts) - np.searchsorted(places, starts - gaps) == gaps
    usual = np.quantile(gaps[after_other], _EXCEPTIONS, method="lower") if after_other.any() else 0
    is_known = switched & (gaps <= usual) & (randomized | ~is_first)
    times = places - starts + 1

    if crosses and times[switched].max() == 1:  # no exposure lasts, so each one is new
        is_known = switched
    elif randomized and not crosses and _is_parallel(sequences, starts[is_known]):
        common = starts[is_known][0]
        joins = switched & (starts - gaps <= common) & (common <= starts)
        times = np.where(joins, places - common + 1, times)
        is_known = is_known | joins
    return np.where(is_known, times, HIDDEN) * switched


def times_from_sight(sequences: Array, places: Array) -> Array | None:
    """Count from the first sight of a switch, if the mean effect does not depend on when it came.

    That is so if all clusters may have switched by that period or, in a crossover, if no exposure is seen
    to last.
    """
    if is_crossover(sequences):
        times = times_as_seen(sequences, places)
        return times if times.max() == 1 else None
    starts, gaps = _runs(sequences, places, np.full(len(sequences), False))
    switched = sequences == 0
    is_seen_to_switch = switched & (gaps < starts)
    if not is_seen_to_switch.any():
        return None
    common = starts[is_seen_to_switch].min()
    if (starts - gaps > common)[switched].any():
        return None
    return np.where(starts < common, HIDDEN, places - common + 1) * switched


def time_columns(times: Array) -> tuple[Array, Array]:
    """Return the K times since the switch, and clusters × periods × K: the indicators of each."""
    seen = np.unique(times[times > 0])
    return seen, (times[..., None] == seen) * 1.0


def _is_parallel(sequences: Array, starts: Array) -> bool:
    """Tell whether all switches that are seen fall in one period, and some clusters never switch."""
    return len(np.unique(starts)) == 1 and bool((sequences[:, -1] == 1).any())


def _runs(sequences: Array, places: Array, may_end: Array) -> tuple[Array, Array]:
    """Return the place at which each period's run is first seen, and the steps missed just before that.

    In the clusters whose exposure `may_end` unseen, a gap starts a new run.
    """
    starts = np.zeros(sequences.shape, int)
    gaps = np.zeros(sequences.shape, int)
    previous = previous_arms(sequences)
    last_seen = np.full(len(sequences), -1)
    for period, place in enumerate(places):
        gap = place - last_seen - 1
        begins = (sequences[:, period] == 0) & ((previous[:, period] != 0) | (may_end & (gap > 0)))
        starts[:, period] = np.where(begins, place, starts[:, period - 1])
        gaps[:, period] = np.where(begins, gap, gaps[:, period - 1])
        last_seen = np.where(np.isnan(sequences[:, period]), last_seen, place)
    return starts, gaps


def previous_arms(sequences: Array) -> Array:
    """Return the arm in which each cluster was last seen before each period, or NaN."""
    previous = np.full(sequences.shape, np.nan)
    for period in range(1, sequences.shape[1]):
        last = sequences[:, period - 1]
        previous[:, period] = np.where(np.isnan(last), previous[:, period - 1], last)
    return previous


def times_before_switch(sequences: Array, places: Array) -> Array:
    """Count the steps until each cluster's first switch: 0 from then on, and infinity if it has none."""
    left = np.nan_to_num(sequences, nan=1) != 1
    first = np.where(left.any(axis=1), places[left.argmax(axis=1)], np.inf)
    return np.maximum(first[:, None] - places, 0)
