"""What the pattern of the switches says about gaps between the periods. Arrays are as in `times`."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design, is_schedule, period_places

from .times import Delays, exchanged, is_crossover, is_withdrawal, previous_arms

# The steps of a regular rollout differ in size by at most this factor.
_MOST_UNEVEN = 2
# The clusters that switch across a gap make so many steps if their number is within this share of that.
_TOLERANCE = 0.25


@dataclass(frozen=True, eq=False)
class Rollout:
    """The periods' `places`, which may count uneven visits, and the `delays` of switches across a gap."""

    places: Array
    delays: Delays
    counts_visits: bool


def read_rollout(design: Design) -> Rollout:
    """Read it from the clusters as they were allocated, whether or not they have outcomes."""
    layout, frame, order = design.rows.layout, design.rows.frame, design.roles.period_order
    assert layout.periods is not None
    places = period_places(layout.periods.names, frame, order)
    if places[-1] < len(places):
        return Rollout(places, {}, False)
    sequences = layout.sequences().to_numpy()
    if is_withdrawal(sequences):
        sequences = exchanged(sequences)
    has_schedule = order is None and is_schedule(layout.periods.names, frame, places)
    if has_schedule and (is_crossover(sequences) or _steps_at_each_visit(sequences, places)):
        return Rollout(np.arange(len(places)), {}, True)
    return Rollout(places, {} if is_crossover(sequences) else _delays(sequences, places), False)


def _steps_at_each_visit(sequences: Array, places: Array) -> bool:
    """Tell whether each visit from the first switch to the last has one, and no more fall between visits.

    Had the rollout gone on between them, the number of switches would follow the length of the gap. The
    multinomial likelihood decides between that and equal numbers.
    """
    counts = ((sequences == 0) & (previous_arms(sequences) > 0)).sum(axis=0)[1:]
    visits = np.flatnonzero(counts)
    if len(visits) < 2 or (np.diff(visits) > 1).any():
        return False
    lengths = np.diff(places)[visits]
    return bool(counts[visits] @ np.log(lengths / lengths.mean()) <= 0)


def _delays(sequences: Array, places: Array) -> Delays:
    """Carry a regular rollout through the periods without rows, where the number of switches agrees."""
    counts = ((sequences[:, 1:] == 0) & (sequences[:, :-1] > 0)).sum(axis=0)
    ends, lengths = places[1:], np.diff(places)
    sizes = counts[(counts > 0) & (lengths == 1)]
    if not len(sizes) or sizes.max() > _MOST_UNEVEN * sizes.min():
        return {}
    first, last = ends[counts > 0][[0, -1]]
    is_watched = (lengths == 1) & (first <= ends) & (ends <= last)
    due = _due_places(ends[is_watched], counts[is_watched] > 0, places[-1])

    delays = {}
    for end, length, count in zip(ends.tolist(), lengths.tolist(), counts, strict=True):
        if length == 1 or not count:
            continue
        steps = count / sizes.mean()
        options = [delay for delay in range(length) if end - delay in due]
        if options and abs(steps / len(options) - 1) <= _TOLERANCE:
            delays[end] = options
        elif len(options) == length and end < last and abs(steps - 1) <= _TOLERANCE:  # the rollout paused
            delays[end] = [0]
    return delays


def _due_places(places: Array, has_step: Array, end: int) -> range:
    """Extend the steps at the shortest interval that fits them all, from 0 to `end`. None may fit."""
    anchor = places[has_step][0]
    for interval in range(1, end + 1):
        if np.array_equal((places - anchor) % interval == 0, has_step):
            return range(anchor % interval, end + 1, interval)
    return range(0)
