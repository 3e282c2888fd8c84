"""Check that a fitted candidate keeps the contract of `groups` at prediction."""

import numpy as np
from scipy import stats

from superlearner_h._data import Array, Sample
from superlearner_h._support import InputError

from .candidates import FittedCandidate
from .learners import innermost, needs_groups

# As a share of the outcome's spread. It allows for rounding, and for predictions made by simulation.
_NOTABLE_GAP = 0.02
_ROUNDING = 1e-6
# The p-value under which a smaller gap is taken to follow the groups' own outcomes.
_LEVEL = 0.001


def check_groups(fit: FittedCandidate, sample: Sample) -> None:
    """Refuse a fit whose prediction for a group follows that group's number, or its place in the call."""
    if not needs_groups(fit.model):
        return
    covariates, clusters, units = sample.covariates, sample.clusters, sample.units
    chosen = units >= sample.n_units // 2
    rows = clusters.spread(chosen)
    together = fit.predict(covariates, clusters, units=units)[rows]
    apart = fit.predict(covariates, clusters, chosen, units=sample.n_units - 1 - units)
    gap = np.abs(together - apart).mean()
    spread = np.std(together) + np.std(sample.outcome)
    if gap <= _ROUNDING * spread + 1e-12:
        return
    residuals = sample.outcome[rows] - (together + apart) / 2
    is_recalled = _go_together(together - apart, residuals, clusters.spread(units)[rows])
    is_notable = gap > _NOTABLE_GAP * spread
    if is_recalled or (is_notable and gap > 2 * np.abs(together - _reseeded(fit, sample)[rows]).mean()):
        raise InputError(
            "it predicts a group differently under another number, or beside other groups. At prediction, "
            "groups only say which rows belong together: look up a training group by its number, never by "
            "its place, and predict each group from its own rows"
        )


def _go_together(gaps: Array, residuals: Array, units: Array) -> bool:
    """Test whether the units' mean gaps rise with their mean residuals, as a recalled effect would."""
    _, places, sizes = np.unique(units, return_inverse=True, return_counts=True)
    means = [
        np.bincount(places, values.reshape(len(units), -1)[:, 0]) / sizes for values in (gaps, residuals)
    ]
    if len(sizes) < 3 or not np.ptp(means, axis=1).all():
        return False
    return bool(stats.pearsonr(*means, alternative="greater").pvalue < _LEVEL)


def _reseeded(fit: FittedCandidate, sample: Sample) -> Array:
    """Predict again with other random draws, if the learner makes any."""
    learner = innermost(fit.model)
    seed = getattr(learner, "__dict__", {}).get("random_state")
    if not isinstance(seed, int | np.integer):
        return fit.predict(sample.covariates, sample.clusters, units=sample.units)
    learner.random_state = seed + 1
    try:
        return fit.predict(sample.covariates, sample.clusters, units=sample.units)
    finally:
        learner.random_state = seed
