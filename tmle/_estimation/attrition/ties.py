"""Did a cluster withdraw, or did its last people drop out singly at the same visit?

At each visit a cluster withdraws with some chance. Otherwise its number of dropouts is beta-binomial, with
log-odds that follow the share of its people who are left. Bayes's rule then gives each tie's kind.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, log_expit

from superlearner_h._data import Array, expit
from tmle._design import Exit, FollowUp

# Only so many visits are fitted. Where there are more, few people drop out at any one.
_MOST_VISITS = 16
# Single dropouts do not empty a larger cluster than this, so it is left out of the fit.
_MOST_PEOPLE = 20
# Normal priors, for clusters too small to tell the kinds apart. They are of each visit's two log-odds, the
# slope in the log of the share left, and the log of the dispersion.
_ODDS_PRIOR = (-2.0, 3.0)
_SLOPE_PRIOR = (0.0, 1.0)
_DISPERSION_PRIOR = (-2.0, 1.0)


@dataclass(frozen=True, eq=False)
class _Visits:
    """By cluster and `visit`: the people `at_risk`, their `log_share` of the cluster, and those `leaving`."""

    visit: Array
    at_risk: Array
    log_share: Array
    leaving: Array

    def log_chances(self, parameters: Array) -> tuple[Array, Array]:
        """Return the joint log-probability of what was seen and no withdrawal, and of it and a withdrawal."""
        of_dropout, of_withdrawal = parameters[:-2].reshape(2, -1)[:, self.visit]
        slope, log_dispersion = parameters[-2:]
        mean = expit(of_dropout + slope * self.log_share).clip(1e-9, 1 - 1e-9)
        alpha = mean / np.exp(log_dispersion)
        beta = (1 - mean) / np.exp(log_dispersion)
        staying = self.at_risk - self.leaving
        singly = betaln(alpha + self.leaving, beta + staying) - betaln(alpha, beta)
        return log_expit(-of_withdrawal) + singly, np.where(staying < 1e-9, log_expit(of_withdrawal), -np.inf)


def chance_of_leaving_singly(withdrew: Array, clusters: Array, follow_up: FollowUp, people: Array) -> Array:
    """Return the chance that each row dropped out singly. It is 1 if censored, unless it `withdrew`."""
    chances = 1.0 * (follow_up.censored & ~withdrew)
    times = follow_up.at_risk_until(Exit.CENSORING)
    clusters = np.unique(clusters, return_inverse=True)[1]
    visits, counts = np.unique(times[withdrew & np.isin(times, times[chances > 0])], return_counts=True)
    visits = visits[np.argsort(-counts, kind="stable")[:_MOST_VISITS]]
    if not len(visits):
        return chances

    at_risk = np.array([np.bincount(clusters, people * (times >= visit)) for visit in visits])
    leaving = np.array([np.bincount(clusters, people * follow_up.censored * (times == at)) for at in visits])
    log_share = np.log(np.maximum(at_risk, 1e-9) / np.bincount(clusters, people)).round(1)
    table = np.array(np.broadcast_arrays(np.arange(len(visits))[:, None], at_risk, log_share, leaving))
    is_fitted = (at_risk > 0) & (at_risk <= _MOST_PEOPLE)
    patterns, pattern_of, counts = np.unique(
        table[:, is_fitted], axis=1, return_inverse=True, return_counts=True
    )
    seen = _Visits(patterns[0].astype(int), *patterns[1:])
    singly, whole = seen.log_chances(_fit(seen, counts, len(visits)))

    by_cluster = np.zeros(at_risk.shape)
    by_cluster[is_fitted] = expit(singly - whole)[pattern_of.ravel()]
    for visit, found in zip(visits, by_cluster, strict=True):
        tied = withdrew & (times == visit)
        chances[tied] = found[clusters[tied]]
    return chances


def _fit(seen: _Visits, counts: Array, n_visits: int) -> Array:
    """Return the posterior mode of the parameters."""
    means, spreads = np.array([_ODDS_PRIOR] * 2 * n_visits + [_SLOPE_PRIOR, _DISPERSION_PRIOR]).T

    def deviance(parameters: Array) -> float:
        penalty = np.sum(((parameters - means) / spreads) ** 2) / 2
        return float(penalty - counts @ np.logaddexp(*seen.log_chances(parameters))) / (1 + counts.sum())

    return minimize(deviance, means, bounds=[(-12, 6)] * len(means)).x
