"""An arm's pseudo-outcomes where its censoring follows its clusters or strata."""

from functools import partial

import numpy as np

from superlearner_h._data import Array, Sample
from tmle._design import FollowUp, StudyData, lies_within

from .frailties import NUDGE, Dependence, with_frailties
from .groups import frequencies_in, own_groups
from .hazards import Hazard, chance_of_staying, pseudo_outcomes
from .own_curves import OwnCurves
from .ties import chance_of_leaving_singly
from .withdrawals import apart_from, follow_own_risk


def leaving_singly(
    data: StudyData, members: Array, withdrawn: Array, large: Array, causes: list[Hazard]
) -> Array:
    """Return the chance that each of an arm's rows dropped out singly.

    Withdrawals that follow their clusters' own events count as single dropouts too.
    """
    assert data.follow_up is not None
    rows = data.assignments.spread(members)
    clusters = data.assignments.spread(data.clusters)[rows]
    follow_up = data.follow_up.take(rows)
    people = frequencies_in(data, members)
    censored = 1.0 * follow_up.censored
    if not withdrawn.any():
        return censored
    # Small ties may be single dropouts, which do follow the risk. So the large ones have their own test.
    if large.any() and follow_own_risk(large, clusters, follow_up, causes, people, larger=True):
        return censored
    if follow_own_risk(withdrawn, clusters, follow_up, causes, people, larger=False):
        return censored * ~large
    return chance_of_leaving_singly(withdrawn, clusters, follow_up, people)


def by_groups(
    data: StudyData, members: Array, sample: Sample, hazards: list[Hazard], singly: Array
) -> tuple[Array, Array] | None:
    """Return the pseudo-outcomes and the completed outcomes, or None if dropout does not follow the groups.

    The `hazards` are those of each cause and, last, of censoring. Withdrawals stay out of the frailties.
    """
    assert data.follow_up is not None
    rows = data.assignments.spread(members)
    follow_up = data.follow_up.take(rows)
    weights = sample.clusters.weights
    own, dropout, withdrawal = apart_from(
        follow_up.censored & (singly < 0.5), follow_up, weights, hazards[-1]
    )
    groupings = own_groups(data, members)
    people = frequencies_in(data, members)
    frail = [*hazards[:-1], dropout]
    dependences: list[Dependence] = []
    finest = 0
    for place, groups in enumerate(groupings):
        frail, more = with_frailties(own, weights, frail, groups, people, nested=bool(dependences))
        dependences += more
        if more:
            finest = place
    if not dependences:
        return None

    by_frailties, completed, predicted = _by_frailties(
        sample, follow_up, own.censored, frail[:-1], [frail[-1], withdrawal], dependences
    )
    units = data.assignments.spread(data.sample.units)[rows]
    # Rows that took the residuals of other independent units would hide some of the variance.
    # Nor can a coarser group stand for one that has a level of its own.
    inside = [groups for groups in groupings[finest:] if lies_within(groups[groups > 0], units[groups > 0])]
    if not inside:
        return by_frailties, completed
    curves = OwnCurves(follow_up, sample.outcome, weights, inside, singly)
    by_curves, modeled = curves.pseudo_outcomes(hazards, frail, predicted)
    # The frailties' weighted residuals correct their predictions, so far as those were used.
    return by_curves + modeled * (by_frailties - predicted), completed


def _by_frailties(
    sample: Sample,
    follow_up: FollowUp,
    is_dropout: Array,
    causes: list[Hazard],
    censoring: list[Hazard],
    dependences: list[Dependence],
) -> tuple[Array, Array, Array]:
    """Return the pseudo-outcomes, the completed outcomes, and those given that a row `is_dropout`."""
    weights = sample.clusters.weights
    complete = partial(pseudo_outcomes, follow_up, sample.outcome, weights, censoring=censoring)
    pseudo_outcome, completed, _ = complete(causes)
    inverse = is_dropout / chance_of_staying(follow_up, censoring)
    predicted = completed.copy()
    for dependence in dependences:
        # The censored go on with another hazard than those who stay, and gain that change in m, over G.
        ratios = np.ones((len(causes), len(weights)))
        ratios[dependence.cause] = np.exp(dependence.log_ratio)
        change = complete(causes, ratios=ratios)[1] - completed
        predicted += change
        gain = inverse * change
        # Each row also gets its influence on the slope, through that gain and through the hazard itself.
        before, after = list(causes), list(causes)
        before[dependence.cause], after[dependence.cause] = dependence.hazard, dependence.nudged
        derivative = weights @ (gain + (complete(after)[0] - complete(before)[0]) / NUDGE)
        pseudo_outcome += gain + derivative * dependence.influence / weights
    return pseudo_outcome, completed, predicted
