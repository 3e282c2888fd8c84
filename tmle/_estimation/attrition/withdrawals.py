"""Clusters that withdraw as a whole: a household that moves, or a site whose follow-up closes.

That is one exit, and no sign that the cluster's people are prone to leave. So it stays out of the frailties,
unless it follows the clusters' own events. If it follows the risk of their blocks, an arm loses blocks that
the others keep. Censoring the whole block at the withdrawal then takes it from every arm alike.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design import Exit, FollowUp, StudyData, group_means

from .frailties import LEAST_SCORE
from .groups import SHARED_SCORE, has_blocks
from .hazards import Hazard

# The test of a cluster's history updates it at so many times.
_UPDATES = 16
# The least sizes of each class of large ties, and how many times the near ties they must outnumber.
_TIE_SIZES = (5, 10)
_OUTNUMBER = 2


def find_withdrawn(data: StudyData) -> tuple[Array, Array]:
    """Mark the rows that were censored together with all who were left in their cluster, and the large ties.

    Such ties count at a time at which they are most of the censoring. Otherwise they come of coarse times.
    A cluster's last person cannot show which kind a censoring is, and takes that of the nearest time.
    """
    follow_up, people = data.follow_up, data.frequencies
    assert follow_up is not None
    assert people is not None
    clusters = data.assignments.spread(data.clusters)
    is_last = follow_up.times == _largest(clusters, follow_up.times)
    last = is_last & follow_up.censored
    together = last & (np.bincount(clusters, people * last)[clusters] > 1)
    if not together.any():
        return together, together
    telling = together | (follow_up.censored & ~is_last)
    times, places = np.unique(follow_up.times[telling], return_inverse=True)
    shares = np.bincount(places, (people * together)[telling]) / np.bincount(places, people[telling])
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, follow_up.times)
    large = _large_ties(clusters, follow_up, people)
    return (last & (shares[nearest] > 0.5)) | large, large


def _large_ties(clusters: Array, follow_up: FollowUp, people: Array) -> Array:
    """Mark the rows of ties so large that they are withdrawals, however many others drop out at that time.

    Single dropouts would empty a large cluster about as often as they would leave one person in it.
    """
    rows = pd.DataFrame({"cluster": clusters, "time": follow_up.times})
    rows["exits"] = people
    rows["censored"] = people * follow_up.censored
    grouped = rows.groupby(["cluster", "time"])
    visits = grouped.sum()
    by_cluster = visits.exits.groupby("cluster")
    staying = by_cluster.transform("sum") - by_cluster.cumsum()
    sizes = visits.censored + staying
    found = np.full(len(visits), False)
    for least in _TIE_SIZES:
        ties = (sizes >= least) & (staying == 0)
        near_ties = (sizes >= least) & (staying == 1)
        if ties.sum() > _OUTNUMBER * near_ties.sum():
            found |= ties.to_numpy()
    return found[grouped.ngroup()] & follow_up.censored


def follow_own_risk(
    withdrew: Array,
    clusters: Array,
    follow_up: FollowUp,
    causes: list[Hazard],
    people: Array,
    *,
    larger: bool,
) -> bool:
    """Score test: does a cluster's hazard of withdrawal go with its events so far, less those expected?

    Each row stands for so many `people`. If `larger`, only the larger half of the ties count, which single
    dropouts could least explain. A cluster is then at risk while it has that many people left.
    """
    _, firsts, clusters = np.unique(clusters, return_index=True, return_inverse=True)
    ends = _largest(clusters, follow_up.times)[firsts]
    if larger:
        sizes = np.bincount(clusters, people * withdrew)
        least = float(np.median(sizes[sizes > 0]))
        withdrew = withdrew & (sizes >= least)[clusters]
        ends = _last_time_with(least, clusters, follow_up, people)
    left = np.bincount(clusters, withdrew) > 0
    of_clusters = replace(follow_up, times=ends, exits=np.where(left, Exit.CENSORING, Exit.HORIZON))
    starts = np.unique(np.quantile(ends[left], np.arange(_UPDATES) / _UPDATES, method="lower"))
    cuts = np.append(np.nextafter(starts, 0), follow_up.horizon)
    expected = Hazard.fit(of_clusters, np.ones(len(ends)), Exit.CENSORING).spans(ends, cuts)
    leaving = np.diff(left[:, None] & (ends[:, None] <= cuts), axis=1) - expected

    for cause, hazard in zip(follow_up.causes, causes, strict=True):
        scores = np.zeros(len(ends))
        for step, start in enumerate(cuts[:-1]):
            spans = hazard.spans(np.minimum(follow_up.times, start), hazard.cuts)
            happened = (follow_up.exits == cause) & (follow_up.times <= start)
            history = np.bincount(clusters, people * (happened - (hazard.multipliers * spans).sum(axis=1)))
            scores += leaving[:, step] * (history - np.average(history, weights=expected[:, step]))
        if abs(scores.sum()) > LEAST_SCORE * np.linalg.norm(scores) + 1e-9:
            return True
    return False


def apart_from(
    withdrew: Array, follow_up: FollowUp, weights: Array, censoring: Hazard
) -> tuple[FollowUp, Hazard, Hazard]:
    """Return the follow-up with the withdrawals told apart, and the hazards of censoring and withdrawal."""
    own = replace(follow_up, exits=np.where(withdrew, Exit.WITHDRAWAL, follow_up.exits))
    of_own, of_shared = (
        Hazard.fit(own, weights, cause, cuts=censoring.cuts, multipliers=censoring.multipliers)
        for cause in (Exit.CENSORING, Exit.WITHDRAWAL)
    )
    return own, of_own, of_shared


@dataclass(frozen=True, eq=False)
class ShortenedBlocks:
    """`follow_up` ends in each block at its first withdrawal, and `ended` marks the rows censored then.

    By row, `reference` has the weights of the arm that lost the least follow-up, and 0 elsewhere.
    """

    follow_up: FollowUp
    ended: Array
    blocks: Array
    reference: Array

    def restored(self, shortened: Array, full: Array) -> Array:
        """Give each block's `shortened` outcomes back what that cost in the reference arm.

        The differences stay as they are, and the arms' levels are again those of all the blocks.
        """
        return shortened + np.nan_to_num(group_means(self.blocks, full - shortened, self.reference))


def shortened_blocks(data: StudyData, withdrew: Array, pseudo_outcome: Array) -> ShortenedBlocks | None:
    """Censor the blocks, if in some arm the withdrawals go with the outcomes of their blocks' other arms."""
    follow_up, assignments, units = data.follow_up, data.assignments, data.sample.units
    assert follow_up is not None
    n_clusters = data.clusters.max() + 1
    are_whole_clusters = len(assignments) == n_clusters
    if not has_blocks(data) or not are_whole_clusters:
        return None
    ends = np.where(withdrew, follow_up.times, follow_up.horizon)
    unseen = 1 - np.minimum.reduceat(ends, assignments.starts) / follow_up.horizon
    means = assignments.mean(pseudo_outcome)
    residuals = means - group_means(data.exposure, means, assignments.totals)
    if not any(_follow_blocks(units, arm, unseen, residuals) for arm in data.arm_masks()):
        return None

    blocks = assignments.spread(units)
    first = -_largest(blocks, -ends)
    is_cut = follow_up.times > first
    exits = np.where(is_cut, Exit.CENSORING, follow_up.exits)
    shortened = replace(follow_up, times=np.minimum(follow_up.times, first), exits=exits)
    reference = assignments.spread(min(data.arm_masks(), key=lambda arm: unseen[arm].mean()))
    return ShortenedBlocks(shortened, is_cut | withdrew, blocks, assignments.weights * reference)


def _last_time_with(least: float, clusters: Array, follow_up: FollowUp, people: Array) -> Array:
    """Return the last time at which each cluster had so many people who could be censored, or else -1."""
    times = follow_up.at_risk_until(Exit.CENSORING)
    order = np.argsort(-times, kind="stable")
    remaining = pd.Series(people[order]).groupby(clusters[order]).cumsum().to_numpy()
    ends = np.full(clusters.max() + 1, -1.0)
    np.maximum.at(ends, clusters[order], np.where(remaining >= least, times[order], -1))
    return ends


def _largest(groups: Array, values: Array) -> Array:
    """Give each row the largest value of its group."""
    largest = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(largest, groups, values)
    return largest[groups]


def _follow_blocks(blocks: Array, arm: Array, unseen: Array, residuals: Array) -> bool:
    """Test whether the `arm`'s `unseen` shares of the horizon correlate with the other arms' `residuals`."""
    lost = np.bincount(blocks, arm * (unseen - unseen[arm].mean()))
    levels = np.bincount(blocks, ~arm * residuals)
    return bool(abs(lost @ levels) > SHARED_SCORE * np.linalg.norm(lost) * levels.std() + 1e-9)
