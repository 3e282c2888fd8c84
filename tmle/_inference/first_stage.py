"""What the first stage, which completes missing outcomes, adds to an estimate's uncertainty.

Each of its candidates is replaced by a regression on the same columns, whose coefficients move with the data
in a known way: least squares for the outcome, with additive fluctuations, and a logistic one for the chance.
The terms vanish in large samples if both of the stage's models are right.
"""

import numpy as np

from libraries import Mean
from superlearner_h._data import Array, Sample, sum_by
from superlearner_h._ensemble import Constant, FittedCandidate
from tmle._estimation import ArmCompletion, Completion, Prediction

from .working_model import solve_weighted, standardized

_MOST_SHARE = 0.5
# Where a chance is fitted as nearly 0 or 1, one surprise would otherwise move the coefficients without limit.
_LEAST_SPREAD = 0.25


def first_stage_terms(completion: Completion, loadings: Array) -> Array:
    """Return clusters × arms: how a cluster moves the means through the first stage's fits.

    `loadings` is the derivative of each mean in each cluster's completed outcome, per unit of its weight.
    """
    terms = np.zeros_like(loadings)
    for arm in completion.arms:
        terms[arm.members] = np.column_stack([_arm_terms(arm, each) for each in loadings[arm.members].T])
    return terms


def _arm_terms(arm: ArmCompletion, loadings: Array) -> Array:
    clusters, outcome, chance = arm.sample.clusters, arm.sample.outcome, arm.chance.values
    if not loadings.any():
        return loadings
    weights, own, loading = clusters.weights, clusters.spread(arm.own), clusters.spread(loadings)
    inverse, shares = weights * arm.seen / chance, arm.shared_weights / arm.shared_weights.sum()

    # The mean's derivative in each row's prediction, and so in each fluctuation.
    pull = loading * (weights - inverse)
    own_lever = own * clusters.spread(clusters.sum(pull) / np.maximum(clusters.sum(inverse), 1e-300))
    lever, shared_score = pull[~own].sum(), shares * (outcome - arm.shared)
    through_shared = lever * clusters.sum(shared_score) / (1 - np.minimum(clusters.sum(shares), _MOST_SHARE))

    by_outcome = pull - own_lever * inverse - lever * shares
    by_log_odds = (chance - 1) * (
        (loading + own_lever) * inverse * (outcome - arm.targeted) + ~own * lever * shared_score
    )
    spread = np.maximum(chance * (1 - chance), _LEAST_SPREAD * arm.seen.var())
    residuals, surprises = arm.seen * (outcome - arm.initial.values), arm.seen - chance
    return (
        through_shared
        + _through_fit(arm.sample, arm.initial, weights * arm.seen, weights * residuals, by_outcome)
        + _through_fit(arm.sample, arm.chance, weights * spread, weights * surprises, by_log_odds)
    )


def _through_fit(
    sample: Sample, prediction: Prediction, information: Array, scores: Array, pull: Array
) -> Array:
    """Return how each cluster's `scores` move Σ `pull` × linear predictor, through the coefficients."""
    clusters, ensemble = sample.clusters, prediction.ensemble
    terms = np.zeros(len(clusters))
    if ensemble is None:
        return terms
    for fit, share in zip(ensemble.fits.values(), ensemble.blend.weights, strict=True):
        if share:
            columns = _columns(sample, fit)
            steps = columns @ solve_weighted(columns, information, np.eye(columns.shape[1])) * scores[:, None]
            # A row that would move its own log-odds far, as in a rare category, is past the linear range.
            steps /= np.maximum(np.abs(np.einsum("ij,ij->i", steps, columns)), 1)[:, None]
            terms += share * _beyond_chance(clusters.sum(steps), clusters.sum(columns * pull[:, None]))
    return terms


def _beyond_chance(steps: Array, pulls: Array) -> Array:
    """Return `steps` @ the total of `pulls`, shrunk by the share of it that chance explains.

    Where the other model is right, that total is noise, which the out-of-fold outcomes already carry.
    """
    terms, centered = steps @ pulls.sum(axis=0), pulls - pulls.mean(axis=0)
    noise = np.sum((steps.T @ steps) * (centered.T @ centered))
    return terms * (1 - noise / max(terms @ terms, noise, 1e-300))


def _columns(sample: Sample, fit: FittedCandidate) -> Array:
    """Return an intercept and the candidate's columns, standardized, by row."""
    clusters, intercept = sample.clusters, np.ones((len(sample.outcome), 1))
    if isinstance(fit.model, Mean | Constant):
        return intercept
    count = len(sample.outcome) if fit.design.pooled else len(clusters)
    matrix = standardized(fit.design.matrix(sample.covariates, clusters, np.arange(count), {}))
    return np.hstack([intercept, matrix if fit.design.pooled else clusters.spread(matrix)])


def dropout_score(arm: ArmCompletion) -> float:
    """Test that dropout in clusters without a fluctuation of their own does not follow their level.

    Under missing at random, one person's residual is unrelated to how many of the others stayed. The score
    is then standard normal.
    """
    clusters = arm.sample.clusters
    residuals, stayed = arm.seen * (arm.sample.outcome - arm.targeted), arm.seen - arm.chance.values
    others = clusters.spread(clusters.sum(stayed)) - stayed
    products = sum_by(arm.sample.units, ~arm.own * clusters.sum(residuals * others) / clusters.sizes)
    return float(products.sum() / max(np.linalg.norm(products), 1e-12))
