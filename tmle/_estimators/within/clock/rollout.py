"""Whether uneven periods are a schedule of visits, or have periods without rows between them."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import Design, is_schedule, period_places

from .times import exchanged, is_crossover, is_withdrawal, previous_arms


@dataclass(frozen=True, eq=False)
class Rollout:
    """The periods' `places`, which are their steps from the first. A schedule `counts_visits`."""

    places: Array
    counts_visits: bool


def read_rollout(design: Design) -> Rollout:
    """Read it from the clusters as they were allocated, whether or not they have outcomes."""
    layout, frame, order = design.rows.layout, design.rows.frame, design.roles.period_order
    assert layout.periods is not None
    places = period_places(layout.periods.names, frame, order)
    if places[-1] < len(places) or order is not None or not is_schedule(layout.periods.names, frame, places):
        return Rollout(places, False)
    sequences = layout.sequences().to_numpy()
    if is_withdrawal(sequences):
        sequences = exchanged(sequences)
    if is_crossover(sequences) or _steps_at_each_visit(sequences, places):
        return Rollout(np.arange(len(places)), True)
    return Rollout(places, False)


def _steps_at_each_visit(sequences: Array, places: Array) -> bool:
    """Tell whether each visit from the first switch to the last has one, and no more fall between visits.

    A schedule thins out, so a long gap before a shorter one is a visit that was missed. Had the rollout gone
    on between visits, the number of switches would follow the length of the gap. The multinomial likelihood
    decides between that and equal numbers.
    """
    counts = ((sequences == 0) & (previous_arms(sequences) > 0)).sum(axis=0)[1:]
    visits = np.flatnonzero(counts)
    if len(visits) < 2 or (np.diff(visits) > 1).any():
        return False
    gaps = np.diff(places)
    if (np.diff(gaps[visits[1] :]) < 0).any():
        return False
    return bool(counts[visits] @ np.log(gaps[visits] / gaps[visits].mean()) <= 0)
