"""Clusters that fail to report whole periods: for a lasting reason of their own, or after a bad period?

Under the first, their losses say something of their level or their effect. Under the second, outcomes are
missing at random given those that were seen, and least squares allows for that. Only under the first do
earlier losses predict a cluster's next outcome beyond what its earlier outcomes do.
"""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import group_means
from tmle._estimation import group_dropout, shows_trend

from .cells import Cells
from .gls import Fit, innovations

# The score, standard normal by chance, which shows that the losses follow the clusters.
_LEAST_SCORE = 2.0


@dataclass(frozen=True, eq=False)
class Failures:
    """`terms` is J × T × L: how prone a cluster is to lose periods in each arm, for each arm's outcomes.

    `earlier` is J × T: how many more periods it had lost by then than its peers.
    """

    terms: Array
    earlier: Array

    def are_needed(self, without_terms: Fit, with_terms: Fit) -> bool:
        """Tell whether earlier losses predict the residuals without the terms, and less so with them."""
        before, after = (
            np.sum(self.earlier * innovations(fit), axis=1) for fit in (without_terms, with_terms)
        )
        return bool(abs(before.sum()) > max(_LEAST_SCORE * np.linalg.norm(before), abs(after.sum())))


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
