"""`variance="auto"`: the weighted jackknife of Wu (1986), with Bell and McCaffrey's degrees of freedom.

For an unadjusted comparison it is Welch's variance. For a linear regression on units that count equally it
is HC2, which with one assignment unit in each independent unit is CR2.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, sum_by
from tmle._estimation import Run, against_control

from .deletion import Deletions
from .first_stage import first_stage_terms
from .residuals import DegreesOfFreedom, Residuals
from .working_model import Hat, by_unit, outcome_adjustment, project, root_weights

_MOST_MEAN_LEVERAGE = 0.5
_LEAST_RESIDUAL_DF = 2
# An arm whose residuals all vanish keeps this share of the largest arm's variance, so that its mean has df.
_LEAST_VARIANCE_SHARE = 1e-8


def calibrate(run: Run, hat: Hat, found: Deletions) -> tuple[Array, DegreesOfFreedom]:
    """Weight each unit's change by 1 − its leverage. Return `Estimate`'s deviations and df, for the means."""
    assignments, units = run.observations.assignments, run.observations.units
    changes = found.changes
    loadings = assignments.mean(run.solution.clever) + found.used * outcome_adjustment(run, linear=True)
    if run.completion.arms:
        terms = first_stage_terms(run.completion, loadings / assignments.totals.sum())
        changes = changes + sum_by(units, terms)

    loadings = loadings * root_weights(run)
    count = np.count_nonzero(by_unit(units, run.completion.information))
    of_design = _leverages(units, loadings, hat.arms, hat.strata)
    of_covariates = _leverages(units, loadings, hat.covariates, None)
    room = max(_MOST_MEAN_LEVERAGE * count - of_design.sum(), 0)
    share = min(found.used, room / max(of_covariates.sum(), 1e-300))
    kept = np.maximum(1 - of_design - share * of_covariates, 0)

    # The residuals' covariance is then I − P − share × B, for the hat matrices of the design and covariates.
    shrunk = hat.covariates * np.sqrt(1 - np.sqrt(1 - share))
    basis = np.asfortranarray(np.column_stack([hat.arms, shrunk]))
    equal = Residuals(basis, hat.strata, units, np.ones(len(units)))
    clusters = run.completion.data.clusters
    correlated = replace(equal, variances=np.bincount(clusters, assignments.totals)[clusters])
    weights = _weights(kept, correlated, loadings)
    chosen = _share_chosen(run)
    centered = changes - weights @ changes / weights.sum()
    deviations = centered * np.sqrt(weights * (1 + chosen))[:, None]

    # A unit that the regression fits exactly has no residual to count.
    loadings = loadings / np.sqrt(np.where(kept > 1e-6, kept, np.inf))[units, None]
    by_arm = replace(equal, variances=_arm_variances(run, kept))
    residual = count * (1 - chosen) - of_design.sum() - found.used * of_covariates.sum()
    return deviations, DegreesOfFreedom(equal, by_arm, loadings, max(residual, _LEAST_RESIDUAL_DF))


def _weights(kept: Array, correlated: Residuals, loadings: Array) -> Array:
    """Give each squared change the larger of its CR2 weights, under the two ends of the correlation.

    `kept`, 1 − the leverage, is unbiased if a mean's variance falls as its weight rises, as with independent
    people. If people are `correlated`, a large cluster's mean varies as much as a small one's.
    """
    units, variances = correlated.units, correlated.variances
    if np.ptp(variances) <= 1e-9 * variances.max():
        return kept
    differences = against_control(loadings)
    before = by_unit(units, (differences**2).sum(axis=1) * variances)
    after = sum(correlated.term_variances(difference) for difference in differences.T)
    unbiased = np.divide(kept**2 * before, after, out=np.zeros(len(kept)), where=after > 1e-9 * before)
    return np.maximum(kept, unbiased)


def _arm_variances(run: Run, kept: Array) -> Array:
    """Return the residual variance of each assignment unit's arm, relative to the largest.

    It is that of the independent units' mean residuals in the arm, so rows and their totals give the same.
    """
    data, units = run.completion.data, run.observations.units
    weights = data.arm_masks().T * root_weights(run) ** 2
    totals = sum_by(units, weights)
    sums = sum_by(units, weights * run.solution.net_residuals(run.observations)[:, None])
    squares = (sums**2 / np.where(totals > 0, totals, np.inf)).sum(axis=0)
    variances = squares / np.maximum(kept @ (totals > 0), 1e-6) + 1e-24
    return np.maximum(variances / variances.max(), _LEAST_VARIANCE_SHARE)[data.exposure]


def _leverages(units: Array, loadings: Array, basis: Array, strata: sparse.csr_array | None) -> Array:
    """Return l'Hl / l'l, for a unit's own block of the hat matrix and its loadings on the differences."""
    differences = against_control(loadings) + 1e-100
    fitted = sum((project(units, each, basis, strata) ** 2).sum(axis=1) for each in differences.T)
    return fitted / by_unit(units, (differences**2).sum(axis=1))


def _share_chosen(run: Run) -> float:
    """Count the parameters that the jackknife holds, over the number of losses that chose them.

    Ensemble weights have a loss for each cluster. An adaptive choice among K candidates has one for each
    unit, and counts as ln K parameters, after Foster and George (1994).
    """
    data, weights = (
        run.completion.data,
        [fit.ensemble.blend.weights for fit in run.fits.values() if fit.features()],
    )
    free = sum(np.count_nonzero(each) - 1 for each in weights)
    candidates = len(run.choices["outcome"].names) if run.choices else 1
    return float(free / (data.clusters.max() + 1) + np.log(candidates) / data.n_units)
