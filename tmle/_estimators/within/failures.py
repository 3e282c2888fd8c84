"""Clusters that fail to report whole periods: for a lasting reason of their own, or after a bad period?

Under the first, their losses say something of their level or their effect. Under the second, outcomes are
missing at random given those that were seen, and least squares allows for that. Only under the first do
earlier losses predict a cluster's next outcome beyond what its earlier outcomes do.

Fixed effects are the other way round: they allow for a cluster's level, and need terms for the bad periods.
"""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import group_means
from tmle._estimation import group_dropout, shows_trend

from .cells import Cells
from .gls import Fit, innovations
from .jackknife import Jackknife, Linearized


@dataclass(frozen=True, eq=False)
class Failures:
    """`terms` is J × T × L: how prone a cluster is to lose periods in each arm, for each arm's outcomes.

    `earlier` is J × T: how many more periods it had lost by then than its peers.
    """

    terms: Array
    earlier: Array

    def coefficients(self, without_terms: Fit, with_terms: Fit) -> Linearized:
        """Go from the first fit toward the second, until earlier losses no longer predict the residuals.

        That is an instrumental-variable estimate of the share of the way, which is 0 after bad periods and 1
        for a lasting reason. It has a standard normal prior, so it stays at 0 where the data cannot tell.
        """
        before, after = (
            np.sum(self.earlier * innovations(fit), axis=1) for fit in (without_terms, with_terms)
        )
        fall = before.sum() - after.sum()
        per_score = fall / max(fall**2 + before @ before, np.finfo(float).tiny)
        share = per_score * before.sum()
        scores = before + share * (after - before)
        errors = per_score * (scores - scores.mean())[:, None]
        share_error = Linearized(np.zeros(1), len(errors) * errors, errors)

        places = np.eye(len(with_terms.coefficients))
        start = Jackknife(without_terms).coefficients @ places[: len(without_terms.coefficients)]
        way = Jackknife(with_terms).coefficients - start
        return start + way @ (share * places) + share_error @ way.values[None, :]


def read_failures(cells: Cells) -> Failures | None:
    """Fit a dropout model in which periods take the place of people, if enough clusters differ in that."""
    data = cells.design.data
    seen = data.seen_counts > 0
    ones = np.ones(len(seen))
    peers = cells.groups * data.n_arms + data.exposure
    chance = group_means(peers, seen * 1.0, ones)
    terms = []

    def add(members: Array, outcomes: Array) -> None:
        """Add the level that the `members`' losses show, as a term for each column of `outcomes`."""
        codes = cells.clusters[members] + 1
        if shows_trend(codes, seen[members], ones[members]):
            levels = np.zeros(cells.shape[0])
            levels[codes - 1] = group_dropout(codes, seen[members], chance[members], ones[members]).level
            terms.append(levels[cells.clusters, None] * outcomes)

    for members in data.arm_masks():
        add(members, np.eye(data.n_arms)[data.exposure])
    if not terms:  # as in a crossover of two periods
        add(ones > 0, ones[:, None])
    if not terms:
        return None
    by_unit = cells.design.scale.span * data.sample.outcome[data.seen].std() * np.hstack(terms)
    weights = ones if cells.weights is None else cells.weights[cells.clusters]
    excess = cells.spread(chance - seen)
    earlier = (excess.cumsum(axis=1) - excess)[cells.clusters, cells.periods]
    earlier -= np.nan_to_num(group_means(peers, earlier, seen * 1.0))
    return Failures(
        cells.spread(by_unit - group_means(peers, by_unit, weights)), cells.spread(earlier * seen)
    )


def read_departures(cells: Cells) -> Array:
    """Return J × T × arms: was the period after a seen one lost, less the chance of that among its peers?"""
    data = cells.design.data
    is_lost = (data.seen_counts == 0) * 1.0
    follows_seen = (cells.periods > 0) & cells.seen[cells.clusters, cells.periods - 1]
    peers = cells.groups * data.n_arms + data.exposure
    chance = np.nan_to_num(group_means(peers, is_lost, follows_seen * 1.0))
    surprises = follows_seen * (is_lost - chance)
    return np.roll(cells.spread(surprises[:, None] * np.eye(data.n_arms)[data.exposure]), -1, axis=1)


def selection_terms(fit: Fit, departures: Array) -> Array:
    """Return J × T × arms: how far the `departures` would shift the residuals if they followed them.

    The lead of the selection indicator is added, as in Verbeek and Nijman's tests for selectivity bias. It
    reaches the other periods through their correlation with the one before the loss.
    """
    covariance = fit.weighting.covariance
    shared = covariance.period * covariance.decay**fit.weighting.panel.distances
    within = shared + covariance.noise * np.eye(len(shared))
    return np.sqrt(fit.unit / within[0, 0]) * within @ departures
