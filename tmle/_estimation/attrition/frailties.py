"""Correlated frailties: a level for each cluster or stratum in each hazard, where censoring follows them.

A row's frailties are predicted from its fellows alone, so that they are covariates like any other. In a small
group they leave its level partly unknown, and a row's own censoring then tells something of its event. The
rows are exchangeable, so it tells as much as a fellow's censoring does, which the data show.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array
from tmle._design import Exit, FollowUp, group_means

from .hazards import Hazard

# The score, standard normal by chance, which shows that censoring follows the groups.
LEAST_SCORE = 2.5
NUDGE = 1e-3
_EM_STEPS = 5
_NEWTON_STEPS = 4
# At a variance of 0 the predictions would vanish, and leave their coefficients undefined.
_LEAST_VARIANCE = 0.02
# The prior precision of the power to which a hazard's own frailty, or its multiplier, is raised, around 1.
_POWER_PRECISION = 16.0


@dataclass(frozen=True, eq=False)
class Dependence:
    """How being censored changes a row's hazard of the `cause`, a place in the list of hazards.

    By row: the `log_ratio` of the hazards, and the `influence` on all those log-ratios, as a share of them.
    `nudged` is the fitted `hazard` if its slope in the frailty of censoring were larger by the share `NUDGE`.
    """

    cause: int
    log_ratio: Array
    influence: Array
    hazard: Hazard
    nudged: Hazard


@dataclass(frozen=True, eq=False)
class _Fellows:
    """Each row's group, where 0 is none, and how many like people the row stands for."""

    groups: Array
    frequencies: Array

    def sum(self, values: Array) -> Array:
        """Add up the `values`, which are totals by row, over the fellows of one person of each row."""
        return (self.groups > 0) * (np.bincount(self.groups, values)[self.groups] - values / self.frequencies)


@dataclass(frozen=True, eq=False)
class _Frailty:
    """A gamma frailty's `variance`, and by row the `observed` and `expected` exits of its fellows."""

    variance: float
    observed: Array
    expected: Array

    @classmethod
    def fit(cls, observed: Array, expected: Array, fellows: _Fellows) -> "_Frailty":
        """Take each row's own exits and cumulative hazard. The variance is a moment estimate."""
        fellows_expected = fellows.sum(expected)
        residuals = observed - expected
        variance = residuals @ fellows.sum(residuals) / max(expected @ fellows_expected, 1e-12)
        return cls(max(variance, _LEAST_VARIANCE), fellows.sum(observed), fellows_expected)

    @property
    def unknown(self) -> Array:
        """The share of the variance that the fellows leave unexplained."""
        return 1 / (1 + self.variance * self.expected)

    @property
    def predicted(self) -> Array:
        """The empirical Bayes prediction."""
        return (1 + self.variance * self.observed) * self.unknown

    @property
    def log_step(self) -> Array:
        """What one more exit would add to the prediction's logarithm."""
        return np.log1p(self.variance / (1 + self.variance * self.observed))


def with_frailties(
    follow_up: FollowUp,
    weights: Array,
    hazards: Sequence[Hazard],
    groups: Array,
    frequencies: Array,
    *,
    nested: bool,
) -> tuple[list[Hazard], list[Dependence]]:
    """Add frailties to the `hazards` of each cause and, last, of censoring. Group 0 is no group.

    If censoring shows no sign of following the groups, the hazards stay, and there is no dependence.
    If the groups are `nested` in others that have frailties, censoring must cluster further within them.
    """
    exits = [*follow_up.causes, Exit.CENSORING]
    fellows = _Fellows(groups, frequencies)
    relative = weights / group_means(groups, weights / frequencies, frequencies)
    observed = [relative * (follow_up.exits == cause) for cause in exits]

    def expected(place: int, hazard: Hazard, baseline: Hazard) -> Array:
        spans = baseline.spans(follow_up.at_risk_until(exits[place]), hazard.cuts)
        return relative * (hazard.multipliers * spans).sum(axis=1)

    def scaled(place: int, factors: Array) -> Hazard:
        multipliers = hazards[place].multipliers * factors[:, None]
        return Hazard.fit(follow_up, weights, exits[place], cuts=hazards[place].cuts, multipliers=multipliers)

    residuals = [observed[place] - expected(place, hazard, hazard) for place, hazard in enumerate(hazards)]
    *of_causes, of_censoring = _scores(residuals, fellows)
    # Coarser frailties were predicted from these fellows too, which leaves a spurious negative dependence.
    score = of_censoring if nested else max(of_censoring, *np.abs(of_causes))
    if score <= LEAST_SCORE:
        return list(hazards), []

    frailties, baselines = [], list(hazards)
    for place, hazard in enumerate(hazards):
        for _ in range(_EM_STEPS):
            frailty = _Frailty.fit(observed[place], expected(place, hazard, baselines[place]), fellows)
            baselines[place] = scaled(place, frailty.predicted)
        frailties.append(frailty)

    fitted, dependences = [], []
    for place, baseline in enumerate(baselines):
        columns, precisions = _predictors(frailties, place, hazards[place])
        means = expected(place, baseline, baseline)
        coefficients, influence = _poisson(columns, precisions, observed[place], means, weights / relative)
        factors = frailties[place].predicted * np.exp(columns @ coefficients)
        fitted.append(scaled(place, factors))
        if exits[place] != Exit.CENSORING:
            slope = coefficients[-1]
            log_ratio = slope * frailties[place].unknown * frailties[-1].log_step
            nudged = scaled(place, factors * np.exp(NUDGE * slope * columns[:, -1]))
            share = influence[:, -1] / (slope or np.inf)
            dependences.append(Dependence(place, log_ratio, share, fitted[-1], nudged))
    return fitted, dependences


def _scores(residuals: Sequence[Array], fellows: _Fellows) -> list[float]:
    """Return a z for each hazard: do a row's residuals go with its fellows' of censoring, the last?"""
    scores = []
    censoring = residuals[-1]
    for own in residuals:
        products = own * censoring / fellows.frequencies
        variance = (own**2 / fellows.frequencies) @ fellows.sum(censoring**2 / fellows.frequencies)
        variance += products @ fellows.sum(products)
        scores.append(own @ fellows.sum(censoring) / np.sqrt(max(variance, 1e-12)))
    return scores


def _predictors(frailties: Sequence[_Frailty], place: int, hazard: Hazard) -> tuple[Array, Array]:
    """Return rows × columns for a hazard's log-frailty, and the precisions of their coefficients' priors.

    They are an intercept, the covariates' log-multiplier, which was too flat without the frailties, and each
    predicted log-frailty. Another hazard's counts only so far as this one's is unknown, and its prior is that
    of a correlation of about 1 either way.
    """
    own = frailties[place]
    log_risks = np.log(hazard.multipliers).mean(axis=1)
    columns = [np.ones(len(log_risks)), log_risks - log_risks.mean()]
    precisions = [1e-6, _POWER_PRECISION]
    for frailty in frailties:
        if frailty is own:
            columns.append(np.log(own.predicted))
            precisions.append(_POWER_PRECISION)
        else:
            columns.append(own.unknown * np.log(frailty.predicted))
            precisions.append(frailty.variance / own.variance / 4)
    return np.column_stack(columns), np.array(precisions)


def _poisson(
    columns: Array, precisions: Array, observed: Array, expected: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit a ridge Poisson regression. Also return rows × coefficients: each row's influence, centered."""
    weights = weights / weights.mean()
    coefficients = np.zeros(len(precisions))
    for _ in range(_NEWTON_STEPS):
        means = expected * np.exp(columns @ coefficients)
        inverse = np.linalg.inv((columns.T * (weights * means)) @ columns + np.diag(precisions))
        influence = (columns * (weights * (observed - means))[:, None]) @ inverse
        step = influence.sum(axis=0) - inverse @ (precisions * coefficients)
        coefficients += step / max(np.abs(columns @ step).max() / 2, 1)
    return coefficients, influence - np.outer(weights / weights.sum(), influence.sum(axis=0))
