"""`variance="auto"`: the weighted jackknife of Wu (1986), with Bell and McCaffrey's degrees of freedom.

For an unadjusted comparison it is Welch's variance. For a linear regression it is HC2, which with one
assignment unit in each independent unit is CR2.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, sum_by
from tmle._estimation import Run, against_control

from .deletion import Deletions
from .first_stage import first_stage_terms
from .working_model import Hat, by_unit, outcome_adjustment, project, root_weights

_MOST_MEAN_LEVERAGE = 0.5
_LEAST_RESIDUAL_DF = 2


@dataclass(frozen=True, eq=False)
class DegreesOfFreedom:
    """Bell and McCaffrey's, and at `most` the residual ones.

    The hat matrix is `basis @ basis.T` plus the same of the `strata`. `loadings` is assignment units × arms:
    the weight of each residual in each mean, over the root of 1 − its unit's leverage.
    """

    basis: Array
    strata: sparse.csr_array | None
    units: Array
    loadings: Array
    most: float

    def __call__(self, contrast: Array) -> float:
        """Return Satterthwaite's approximation, as if the residuals had equal variances."""
        scaled = self.loadings @ (contrast / np.abs(contrast).max())
        lengths, fitted = by_unit(self.units, scaled**2), project(self.units, scaled, self.basis, self.strata)
        explained = (fitted**2).sum(axis=1)
        squares = lengths @ lengths - 2 * lengths @ explained + ((fitted.T @ fitted) ** 2).sum()
        total = lengths.sum() - explained.sum()
        df = total**2 / squares if squares > 1e-12 * lengths @ lengths else 1
        return float(np.clip(df, 1, self.most))


def calibrate(run: Run, hat: Hat, found: Deletions) -> tuple[Array, DegreesOfFreedom]:
    """Weight each unit's change by 1 − its leverage. Return `Estimate`'s deviations and df, for the means."""
    assignments, units = run.observations.assignments, run.observations.units
    changes = found.changes
    loadings = assignments.mean(run.solution.clever) + found.used * outcome_adjustment(run, linear=True)
    if run.completion.arms:
        terms = first_stage_terms(run.completion, loadings / assignments.totals.sum())
        changes = changes + sum_by(units, terms)

    loadings, count = (
        loadings * root_weights(run),
        np.count_nonzero(by_unit(units, run.completion.information)),
    )
    of_design = _leverages(units, loadings, hat.arms, hat.strata)
    of_covariates = _leverages(units, loadings, hat.covariates, None)
    room = max(_MOST_MEAN_LEVERAGE * count - of_design.sum(), 0)
    share = min(found.used, room / max(of_covariates.sum(), 1e-300))
    weights = np.maximum(1 - of_design - share * of_covariates, 0)

    chosen, centered = _share_chosen(run), changes - weights @ changes / weights.sum()
    deviations = centered * np.sqrt(weights * (1 + chosen))[:, None]

    basis = np.asfortranarray(np.column_stack([hat.arms, hat.covariates * np.sqrt(share)]))
    # A unit that the regression fits exactly has no residual to count.
    loadings = loadings / np.sqrt(np.where(weights > 1e-6, weights, np.inf))[units, None]
    residual = count * (1 - chosen) - of_design.sum() - found.used * of_covariates.sum()
    return deviations, DegreesOfFreedom(basis, hat.strata, units, loadings, max(residual, _LEAST_RESIDUAL_DF))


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
