"""The permutation scheme: which units trade their arms, or their whole sequences of arms, and with whom."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError
from tmle._design.columns import lies_within, numbered
from tmle._design.encoded import StudyData, encode_study
from tmle._design.layout import Comparison, Rows, compare_within_groups
from tmle._notes import Note, warning

from .constrained import read_constrained
from .permutations import Permutations, among, within_groups
from .sequences import phases, trade_sequences, with_phases

_PHASES = Note(
    "Levels of the exposure that are not compared, such as a transition, are traded with the rest of a "
    "sequence. Their rows enter the test, whose null hypothesis is that no level has an effect."
)
_WHOLE_ROWS = warning(
    "The test trades the arms of whole rows, which is right only if each row was randomized as one. If rows "
    "are totals or spells, or carry frequency weights, give one row for each person."
)


@dataclass(frozen=True, eq=False)
class Allocations:
    """A trial's `data`, with the `span` of its scale, its comparison `groups`, and its possible allocations.

    Those give each assignment unit an arm, which is not compared if it is above 1. They are `exact` if they
    are all that the design allows.
    """

    data: StudyData
    span: float
    groups: Array
    possible: Permutations
    exact: bool
    notes: list[Note]


def _check_trial(rows: Rows) -> None:
    if len(rows.arms) > 2:
        remedy = "Name them with treated= and control= (--treated, --control)."
        if len(rows.roles.exposures) > 1:
            remedy = "Give one factor as the exposure, and the other among the strata."
        raise InputError(f"A randomization test compares two arms, and this has {len(rows.arms)}. {remedy}")
    if rows.roles.randomized is False:
        raise InputError(
            "A randomization test repeats a random allocation, and the study has randomized=False "
            "(--observational). Use an estimator's interval instead."
        )


def allowed_allocations(rows: Rows, analyzed: Array, constrained: Any, draws: int, seed: int) -> Allocations:
    """Repeat the allocation within blocks or strata, unless the user lists the `constrained` ones."""
    _check_trial(rows)
    allocated, doubts = rows.layout, list[Note]()
    by_sequence = allocated.periods is not None and not allocated.individual
    levels = phases(allocated) if by_sequence else []
    included = with_phases(rows, analyzed, levels) if levels else analyzed
    layout = replace(allocated, probability=None if levels else allocated.probability).take(included)
    # Shares that count each assignment unit once are the same under every allocation.
    comparison = compare_within_groups(replace(layout, weights=np.ones(len(layout.arm))), rows.arms)
    data, table, scale, _ = encode_study(rows, included, layout, comparison)
    stored, firsts = table.order.clusters, np.flatnonzero(included)[table.order.rows[data.assignments.starts]]
    groups = numbered(np.zeros(len(stored)) if comparison.groups is None else comparison.groups[stored])
    if allocated.probability is not None and not by_sequence:  # units trade only at equal chances
        groups = numbered(groups, allocated.probability[firsts])
        if constrained is None and comparison.source and lies_within(groups, data.exposure):
            raise InputError(
                "The test trades arms among units of equal assignment probability, and here no such units "
                "differ in their arm. Give the design's allocations=, or use an estimator's interval instead."
            )

    notes = [_PHASES] * bool(levels) + [_WHOLE_ROWS] * bool(
        allocated.individual and (layout.weights != 1).any()
    )
    if by_sequence:
        possible, doubts, more = trade_sequences(rows, analyzed, firsts, levels, constrained, draws, seed)
        notes += more
    elif constrained is not None:
        allowed, notes = read_constrained(constrained, layout, rows.arms.names)
        possible = among(allowed[:, stored], draws, seed)
    else:
        possible = within_groups(1 - data.exposure, groups, draws, seed, lambda treated: 1 - treated)
    return Allocations(data, scale.span, groups, possible, possible.enumerated and not doubts, doubts + notes)


def allowed_sequences(
    rows: Rows, analyzed: Array, every: Rows, kept: Array, constrained: Any, draws: int, seed: int
) -> tuple[Allocations, Array, Array]:
    """Do the same for a test that uses the `kept` rows of `every` period, and those of any transition.

    Also return a row of each assignment unit, and what its rows with an outcome stand for.
    """
    _check_trial(rows)
    allocated, levels = every.layout, phases(rows.layout)
    included = with_phases(every, kept, levels) if levels else kept
    layout = allocated.take(included)
    assert layout.stratum_periods is not None
    groups = layout.by_assignment(layout.stratum_periods.codes)
    data, table, scale, _ = encode_study(
        every, included, layout, Comparison(None, np.empty(0), "", (), groups)
    )
    firsts = np.flatnonzero(included)[table.order.rows[data.assignments.starts]]
    traded = replace(every, layout=replace(allocated, probability=rows.layout.probability))
    possible, doubts, notes = trade_sequences(traded, analyzed, firsts, levels, constrained, draws, seed)
    exact, notes = possible.enumerated and not doubts, doubts + [_PHASES] * bool(levels) + notes
    sizes = data.assignments.sum(layout.weights[table.order.rows] * data.seen)
    return Allocations(data, scale.span, groups[table.order.clusters], possible, exact, notes), firsts, sizes
