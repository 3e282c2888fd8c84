"""What dropout hides in small cluster-periods, and how that changes the fit.

A cluster-period's own outcomes stand for its lost people only if enough stay. Where none does, it differs
from the others in its covariates, and in its level if dropout follows that. Where few do, their weights
cannot make up for a wrong outcome regression. So the means are regressed on terms that are known for
everyone: the random intercept of the dropout, as in a shared-parameter model, and the chance of an outcome.
The fit gains the difference between the fits of what that predicts for all people and for those who stayed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from superlearner_h._data import Array
from tmle._design import group_means
from tmle._estimation import ArmCompletion, Completion, group_dropout, shows_trend

from .cells import Cells, weighted_among_seen
from .clock import Schedule, times_as_seen
from .failures import Failures, Lapses, read_failures
from .gls import Fit, Panel, Weighting, idle_columns, inner
from .jackknife import Jackknife, Linearized

# Chances of an outcome that vary less than this tell nothing of who was lost.
_LEAST_SPREAD = 0.01
# The penalty on the slopes where the fit is perfect, and so has no variance to set it by.
_LEAST_PENALTY = 1e-9
# The slope in the dropout's random intercept may differ between so many stages, by this share of its prior.
_STAGES = 4
_STAGE_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Dropout:
    """Every cluster-period's `sizes`, and the mean that the first stage `predicted`, J × T.

    The L terms are J × T × L: their means among `everyone`, and among those who `stayed`. Each is
    scaled to the spread of its arm's residuals, so that a slope can hardly exceed 1. `failures` and
    `lapses` offer more, for the periods that were lost whole. If it `has_absent` ones, some have no rows.
    """

    sizes: Array
    predicted: Array
    everyone: Array
    stayed: Array
    failures: Failures | None
    lapses: Lapses
    has_absent: bool

    def keep(self, cells: Array) -> "Dropout":
        """Keep the marked cluster-periods."""
        return replace(self, sizes=self.sizes * cells)

    def with_terms(self, terms: Array) -> "Dropout":
        """Add J × T × L terms that are the same for all of a period's people, and centered among its peers.

        Periods without rows cannot be fitted, so for everyone the terms then take their mean of zero.
        """
        everyone = np.zeros_like(terms) if self.has_absent else terms
        return replace(
            self, everyone=np.dstack([self.everyone, everyone]), stayed=np.dstack([self.stayed, terms])
        )


def read_dropout(cells: Cells, completion: Completion) -> Dropout | None:
    """Return None if there is nothing to correct. All is centered in each arm, period and stratum."""
    data = cells.design.data
    roles = cells.design.roles
    has_covariates = bool(roles.covariates or roles.post_baseline or data.traits)
    schedule = Schedule.read(cells.sequences, cells.places, cells.present, cells.strata)
    has_absent = roles.missing_outcomes == "adjust" and bool(schedule.absent.any())
    has_blanks = bool(completion.arms) and (has_covariates or not (cells.seen == cells.present).all())
    if not (has_blanks or has_absent):
        return None
    predicted = np.zeros(len(data.exposure))
    terms = [np.empty((len(predicted), 0, 2))]
    for arm in completion.arms:
        assert data.frequencies is not None
        residuals = (arm.sample.outcome - arm.initial.values)[arm.seen]
        spread = cells.design.scale.span * residuals.std()
        frequencies = data.frequencies[data.assignments.spread(arm.members)]
        terms.append(spread * _levels(cells, arm, frequencies))
        if has_covariates:
            terms.append(spread * _chances(arm, frequencies))
            # The prediction is a term too, so the data can overrule it where it is only noise.
            predicted[arm.members] = cells.design.scale.span * arm.sample.clusters.mean(arm.initial.values)
            terms.append(np.tile((predicted * arm.members)[:, None, None], 2))
    everyone, stayed = np.concatenate(terms, axis=1).transpose(2, 0, 1)

    peers = cells.groups * data.n_arms + data.exposure
    weights = np.ones(len(peers)) if cells.weights is None else cells.weights[cells.clusters]
    predicted -= group_means(peers, predicted, weights)
    centers = group_means(peers, everyone, weights) if everyone.size else everyone
    return Dropout(
        cells.sizes,
        cells.spread(predicted),
        cells.spread(everyone - centers),
        cells.spread(stayed - centers),
        read_failures(cells, schedule),
        Lapses.read(cells, schedule),
        has_absent,
    )


def _levels(cells: Cells, arm: ArmCompletion, frequencies: Array) -> Array:
    """Return each assignment unit's random intercept of dropout, and its cluster's mean of them in the arm.

    The first may count for more in some stages than in others. That is units × terms × 2, and the same for
    everyone as for those who stayed. There are no terms if too few units differ in their dropout.
    """
    own = arm.sample.clusters
    codes = own.spread(np.arange(len(own))) + 1
    if not shows_trend(codes, arm.seen, frequencies):
        return np.empty((len(arm.members), 0, 2))
    passing = np.zeros(len(arm.members))
    passing[arm.members] = own.mean(group_dropout(codes, arm.seen, arm.chance.values, frequencies).level)
    lasting = np.nan_to_num(group_means(cells.clusters, passing, arm.members * 1.0))
    levels = np.column_stack([passing, lasting, _STAGE_SPREAD * passing[:, None] * _stages(cells, arm)])
    return np.dstack([levels, levels])


def _stages(cells: Cells, arm: ArmCompletion) -> Array:
    """Mark equal spans of the time since the switch or, before it, of the periods: units × stages."""
    times = times_as_seen(cells.sequences, cells.places)[cells.clusters, cells.periods]
    times = np.where(times > 0, times, cells.places[cells.periods])[arm.members]
    spans = _STAGES * (times - times.min()) // (np.ptp(times) + 1)
    stages = np.zeros((len(arm.members), _STAGES))
    stages[arm.members, spans.astype(int)] = 1
    return stages


def _chances(arm: ArmCompletion, frequencies: Array) -> Array:
    """Return units × terms × 2: the means of a quadratic in π, among everyone and among those who stayed.

    A term in 1/π would rest on the few who were least likely to stay. The terms are for the bias of a ratio
    of weighted sums, which falls as one over the number of outcomes, so they are scaled by that.
    """
    chance = arm.chance.values
    standardized = (chance - chance.mean()) / max(chance.std(), _LEAST_SPREAD)
    outcomes = max(frequencies @ arm.seen / len(arm.sample.clusters), 1)
    basis = [standardized / outcomes, standardized**2 / outcomes]
    means = np.zeros((len(arm.members), len(basis), 2))
    for place, values in enumerate(basis):
        means[arm.members, place, 0] = arm.sample.clusters.mean(values)
        means[arm.members, place, 1] = weighted_among_seen(arm, values)
    return means


class Correction:
    """What dropout hid from the `fit` of J × T × P `columns`: the `change` in its coefficients.

    The first `n_effects` columns are the exposure's. The others join the terms of `everyone` and of those who
    `stayed`, in which the outcome has these `slopes`. `present` marks the cluster-periods, seen or not.
    """

    def __init__(self, fit: Fit, columns: Array, n_effects: int, dropout: Dropout) -> None:
        seen = fit.weighting.panel
        self.present = dropout.sizes > 0
        self._predicted = dropout.predicted
        self._covariance = fit.weighting.covariance
        if seen.fixed:
            dropout = dropout.with_terms(dropout.lapses.terms(fit))
        trend = self._trend(fit, columns, dropout)
        if dropout.failures is None:
            coefficients = Jackknife(trend).coefficients
        else:
            failures = dropout.failures
            dropout = dropout.with_terms(failures.terms)
            coefficients = failures.coefficients(trend, self._trend(fit, columns, dropout))
        self.everyone = np.dstack([columns[..., n_effects:], dropout.everyone])
        self.stayed = np.dstack([columns[..., n_effects:], dropout.stayed])
        self.slopes = coefficients @ np.eye(len(coefficients.values))[:, n_effects:]
        of_everyone = self._coefficients(replace(seen, sizes=dropout.sizes), self.everyone, columns)
        self.change = of_everyone - self._coefficients(seen, self.stayed, columns)

    def expected(self, terms: Array) -> Array:
        """Predict the J × T means from their `terms`."""
        return self._predicted + terms @ self.slopes.values

    def _trend(self, fit: Fit, columns: Array, dropout: Dropout) -> Fit:
        """A standard normal prior holds back the slopes that few cluster-periods determine."""
        seen = fit.weighting.panel
        penalty = block_diag(fit.idle, max(fit.unit, _LEAST_PENALTY) * np.eye(dropout.stayed.shape[2]))
        weighting = self._weighting(seen, seen.outcome - dropout.predicted)
        return Fit(weighting, np.dstack([columns, dropout.stayed]), penalty)

    def _weighting(self, panel: Panel, outcome: Array) -> Weighting:
        return Weighting(replace(panel, outcome=outcome * panel.seen), self._covariance)

    def _coefficients(self, panel: Panel, terms: Array, columns: Array) -> Linearized:
        """Fit the expected means, and count the error of their slopes."""
        fit = Fit(self._weighting(panel, self.expected(terms)), columns, idle_columns(panel, columns))
        by_slopes = inner(terms, fit.weighted) @ fit.inverse
        return Jackknife(fit).coefficients + (self.slopes @ by_slopes).errors_only()
