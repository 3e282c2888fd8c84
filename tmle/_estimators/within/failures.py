"""Clusters that fail to report whole periods: for a lasting reason of their own, or after a bad period?

Under the first, their losses say something of their level or their effect. Under the second, outcomes are
missing at random given those that were seen, and least squares allows for that. Only under the first do
earlier losses predict a cluster's next outcome beyond what its earlier outcomes do.

Fixed effects are the other way round: they allow for a cluster's level, and need terms for the bad periods.
"""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array
from tmle._estimation import group_dropout, shows_trend

from .cells import Cells
from .clock import Schedule
from .gls import Fit, innovations
from .jackknife import Jackknife, Linearized


@dataclass(frozen=True, eq=False)
class Failures:
    """`terms` is J × T × L: how prone a cluster is to lose periods in each arm, for each arm's outcomes.

    `earlier` is J × T × L: how many more periods of that arm it had lost by then than its peers.
    """

    terms: Array
    earlier: Array

    def coefficients(self, without_terms: Fit, with_terms: Fit) -> Linearized:
        """Go from the first fit toward the second, until earlier losses no longer predict the residuals.

        The share of the way is 0 after bad periods, and 1 for a lasting reason. It is estimated by the
        generalized method of moments, with a standard normal prior, so it is 0 where the data cannot tell.
        """
        before, after = (
            np.einsum("jtl,jt->jl", self.earlier, innovations(fit)) for fit in (without_terms, with_terms)
        )
        fall = (before - after).sum(axis=0)
        weights = np.linalg.pinv(before.T @ before, hermitian=True) @ fall
        weights /= 1 + weights @ fall
        share = before.sum(axis=0) @ weights
        scores = (before + share * (after - before)) @ weights
        errors = (scores - scores.mean())[:, None]
        share_error = Linearized(np.zeros(1), len(errors) * errors, errors)

        places = np.eye(len(with_terms.coefficients))
        start = Jackknife(without_terms).coefficients @ places[: len(without_terms.coefficients)]
        way = Jackknife(with_terms).coefficients - start
        return start + way @ (share * places) + share_error @ way.values[None, :]


def read_failures(cells: Cells, schedule: Schedule) -> Failures | None:
    """Fit a dropout model in which periods take the place of people, if enough clusters differ in that."""
    seen = cells.seen
    chance = schedule.among_peers(seen * 1.0, schedule.due)
    arms = [schedule.due & (schedule.times > 0), schedule.due & (schedule.times == 0)]
    clusters = np.indices(cells.shape)[0]

    def differs(members: Array) -> bool:
        return shows_trend(clusters[members] + 1, seen[members], np.ones(members.sum()))

    sources = [members for members in arms if differs(members)]
    if not sources and differs(schedule.due):  # as in a crossover of two periods, so the arms share a term
        arms = [schedule.due]
        sources = arms
    if not sources:
        return None
    weights = schedule.due if cells.weights is None else schedule.due * cells.weights[:, None]
    terms = []
    earlier = []
    for members in sources:
        owners = clusters[members]
        levels = np.zeros((len(seen), 1))
        levels[owners, 0] = group_dropout(
            owners + 1, seen[members], chance[members], np.ones(len(owners))
        ).level
        so_far = np.cumsum(members & ~seen, axis=1) * 1.0
        for arm in arms:
            terms.append(arm * (levels - schedule.among_peers(levels * arm, weights)))
            earlier.append(arm * seen * (so_far - schedule.among_peers(so_far, seen)))
    data = cells.design.data
    spread = cells.design.scale.span * data.sample.outcome[data.seen].std()
    return Failures(spread * np.dstack(terms), np.dstack(earlier))


@dataclass(frozen=True, eq=False)
class Lapses:
    """`surprises` is J × T × arms: was the period after a seen one lost, less its peers' chance of that?"""

    surprises: Array

    @classmethod
    def read(cls, cells: Cells, schedule: Schedule) -> "Lapses":
        """Each arm of the period that may be lost has its own surprises."""
        if schedule.leaves.any():  # they may have been about to switch, so those who did are their peers too
            schedule = replace(schedule, times=schedule.times * (schedule.times > 1))
        at_risk = schedule.due & np.pad(cells.seen[:, :-1], [(0, 0), (1, 0)])
        is_lost = ~cells.seen * 1.0
        surprises = at_risk * (is_lost - schedule.among_peers(is_lost, at_risk))
        by_arm = np.dstack([surprises * (schedule.times > 0), surprises * (schedule.times == 0)])
        return cls(np.roll(by_arm, -1, axis=1))

    def terms(self, fit: Fit) -> Array:
        """Return J × T × L: how far the residuals would shift if the lapses followed them.

        A selection indicator is added, as in Verbeek and Nijman's tests for selectivity bias. It reaches the
        other periods through their correlation with the one before the lapse.
        """
        covariance = fit.weighting.covariance
        shared = covariance.period * covariance.decay**fit.weighting.panel.distances
        within = shared + covariance.noise * np.eye(len(shared))
        shifts = within @ self.surprises
        if covariance.loadings is not None:
            shifts += covariance.loadings @ (covariance.loadings.swapaxes(1, 2) @ self.surprises)
        return np.sqrt(fit.unit / within[0, 0]) * shifts
