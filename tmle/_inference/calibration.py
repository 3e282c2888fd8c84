"""`variance="auto"`: a jackknife, corrected for leverage.

For an unadjusted comparison it is Welch's variance. For a linear regression it is HC2, and with several
assignment units in a unit close to CR2, with the degrees of freedom of Bell and McCaffrey (2002).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, sum_by
from tmle._estimation import Run, against_control

from .deletion import leave_out_units
from .first_stage import first_stage_terms
from .working_model import by_unit, hat_bases, project, root_weights

_MOST_LEVERAGE = 0.5
_LEAST_DF = 4


class _Leverage:
    """A working model's hat matrix H, which is `basis @ basis.T` plus the same of the `strata`.

    `loadings` is assignment units × arms: the weight of each residual in each mean. A unit's leverage is
    l'Hl / l'l, for its own block of H and its own loadings l on the differences from the control.
    """

    def __init__(self, basis: Array, strata: sparse.csr_array | None, units: Array, loadings: Array) -> None:
        self.basis, self.strata, self.units, self.loadings = basis, strata, units, loadings
        differences = against_control(loadings) + 1e-100
        fitted = sum((project(units, each, basis, strata) ** 2).sum(axis=1) for each in differences.T)
        self.leverages = np.minimum(fitted / by_unit(units, (differences**2).sum(axis=1)), _MOST_LEVERAGE)

    def degrees_of_freedom(self, contrast: Array) -> float:
        """Satterthwaite's approximation for the corrected variance, as if residuals had equal variances."""
        scaled = self.loadings @ (contrast / np.abs(contrast).max()) / np.sqrt(1 - self.leverages)[self.units]
        lengths, fitted = by_unit(self.units, scaled**2), project(self.units, scaled, self.basis, self.strata)
        explained = (fitted**2).sum(axis=1)
        squares = lengths @ lengths - 2 * lengths @ explained + ((fitted.T @ fitted) ** 2).sum()
        total = lengths.sum() - explained.sum()
        return float(total**2 / squares) if squares > 1e-12 * lengths @ lengths else 1.0


@dataclass(frozen=True, eq=False)
class _DegreesOfFreedom:
    """The working model's, less the `rivals` of an adaptive choice. The arms alone set a floor."""

    model: _Leverage
    arms_alone: _Leverage
    rivals: float

    def __call__(self, contrast: Array) -> float:
        df = self.model.degrees_of_freedom(contrast) - self.rivals
        if df >= _LEAST_DF:
            return df
        return max(df, min(_LEAST_DF, self.arms_alone.degrees_of_freedom(contrast)), 1)


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The means' covariance is the cross-product of `deviations` (units × arms), plus that of `hidden`.

    `fold_error` is the relative Monte Carlo error that the folds leave in the differences' standard errors.
    """

    deviations: Array
    hidden: Array
    df: _DegreesOfFreedom
    refitted: bool
    fold_error: float
    method: str


def calibrate(run: Run) -> Calibrated:
    """Leave out each unit, and shrink the change by the root of 1 − its leverage."""
    assignments, units, hat = run.observations.assignments, run.observations.units, hat_bases(run)
    found, roots = leave_out_units(run, hat), root_weights(run)
    changes, loadings = found.changes, assignments.mean(run.solution.clever) + found.used * found.adjustment
    if run.completion.arms:
        terms = sum_by(units, first_stage_terms(run.completion, loadings / assignments.totals.sum()))
        changes = changes + terms - terms.mean(axis=0)

    basis = np.asfortranarray(np.column_stack([hat.arms, hat.covariates * np.sqrt(found.used)]))
    model = _Leverage(basis, hat.strata, units, loadings * roots)
    arms = run.completion.data.arm_masks().T * roots
    arms_alone = _Leverage(hat.arms, hat.strata, units, arms / (roots * arms).sum(axis=0))
    df = _DegreesOfFreedom(model, arms_alone, sum(choice.rivals() for choice in run.choices.values()))

    hidden, inflation = np.sum(against_control(found.hidden) ** 2, axis=1), np.sqrt(_selection_factor(run))
    total = np.sum(against_control(changes) ** 2) + hidden.sum()
    fold_error = float(hidden.std() * np.sqrt(len(hidden)) / total / 2) if hidden.any() else 0.0
    deviations = inflation * changes * np.sqrt(1 - model.leverages)[:, None]
    return Calibrated(deviations, inflation * found.hidden, df, found.refitted, fold_error, found.method)


def _selection_factor(run: Run) -> float:
    """Allow for what was chosen on the held-out data: ensemble weights, and an adaptive selection."""
    clusters = run.completion.data.clusters.max() + 1  # in blocks too, each has its own loss
    free = sum(
        np.count_nonzero(fit.ensemble.blend.weights) - 1 for fit in run.fits.values() if fit.features()
    )
    return float((1 + free / clusters) * np.prod([each.optimism() for each in run.choices.values()]))
