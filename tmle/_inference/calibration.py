"""`variance="auto"`: a jackknife, corrected for leverage.

For an unadjusted comparison it is Welch's variance, and for a linear regression it is HC2 with the
degrees of freedom of Bell and McCaffrey. The manual's page on intervals has the reasoning.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, sum_by
from tmle._estimation import Choice, Run

from .deletion import leave_out_units
from .first_stage import first_stage_terms
from .working_model import hat_bases, root_weights

_MOST_LEVERAGE = 0.5
_LEAST_DF = 4


@dataclass(frozen=True, eq=False)
class _Leverage:
    """The working model's hat matrix over clusters, which is `basis @ basis.T`."""

    basis: Array
    units: Array

    @cached_property
    def diagonal(self) -> Array:
        return np.minimum((self.basis**2).sum(axis=1), _MOST_LEVERAGE)

    def by_unit(self, loadings: Array) -> Array:
        """Average the leverages of a block's clusters by how much the contrast leans on each."""
        shares = loadings**2 + 1e-300
        return sum_by(self.units, shares * self.diagonal) / sum_by(self.units, shares)

    def degrees_of_freedom(self, loadings: Array) -> float:
        """Match a chi-squared to the corrected variance, as if residuals had equal variances."""
        scaled = loadings / np.sqrt(1 - self.diagonal)
        lengths, fitted = scaled**2, scaled[:, None] * self.basis
        if self.units.max() + 1 < len(self.units):  # some units are blocks of clusters
            lengths, fitted = sum_by(self.units, lengths), sum_by(self.units, fitted)
        explained = np.einsum("ij,ij->i", fitted, fitted)
        squares = lengths @ lengths - 2 * lengths @ explained + np.sum((fitted.T @ fitted) ** 2)
        return (
            float((lengths.sum() - explained.sum()) ** 2 / squares)
            if squares > 1e-12 * lengths @ lengths
            else 1.0
        )


@dataclass(frozen=True, eq=False)
class Calibrated:
    """For each contrast: the standard error, its df, and each unit's part in it.

    `wobble` is the relative error that the choice of folds leaves in the difference's standard error.
    """

    errors: Array
    df: Array
    parts: Array
    refitted: bool
    wobble: float


def calibrate(run: Run, gradients: Array) -> Calibrated:
    """Estimate the uncertainty of each column of `gradients`."""
    clusters, units = run.observations.clusters, run.observations.units
    arms, covariates = hat_bases(run)
    found = leave_out_units(run, arms, covariates)
    loadings = clusters.mean(run.solution.clever) + found.used * found.adjustment
    changes = found.changes
    if run.completion.arms:
        terms = sum_by(units, first_stage_terms(run.completion, loadings / clusters.totals.sum()))
        changes = changes + terms - terms.mean(axis=0)

    leverage = _Leverage(np.asfortranarray(np.column_stack([arms, covariates * np.sqrt(found.used)])), units)
    arms_only, roots = _Leverage(arms, units), root_weights(run)
    loadings, plain_loadings = loadings * roots, arms / (roots * arms).sum(axis=0)
    choices = [] if run.selection is None else list(run.selection.choices.values())
    rivals = sum(choice.rivals() for choice in choices)
    variances, df = [], []
    for gradient in gradients.T:
        seen = (changes @ gradient) ** 2 @ (1 - leverage.by_unit(loadings @ gradient))
        variances.append(seen + np.sum((found.hidden @ gradient) ** 2))
        df.append(leverage.degrees_of_freedom(loadings @ gradient) - rivals)
        if df[-1] < _LEAST_DF:
            df[-1] = max(df[-1], min(_LEAST_DF, arms_only.degrees_of_freedom(plain_loadings @ gradient)), 1)

    hidden = (found.hidden @ (1, -1)) ** 2
    total = np.sum((changes @ (1, -1)) ** 2) + hidden.sum()
    wobble = float(hidden.std() * np.sqrt(len(hidden)) / total / 2) if hidden.any() else 0.0
    errors = np.sqrt(np.array(variances) * _choice_factor(run, choices))
    return Calibrated(errors, np.array(df), changes @ gradients, found.refitted, wobble)


def _choice_factor(run: Run, choices: list[Choice]) -> float:
    """Allow for what was chosen on the held-out data: ensemble weights, and an adaptive selection."""
    clusters = len(run.observations.clusters)  # in blocks too, each has its own loss
    free_weights = sum(
        np.count_nonzero(fit.ensemble.blend.weights) - 1 for fit in run.fits.values() if fit.features()
    )
    return float((1 + free_weights / clusters) * np.prod([choice.optimism() for choice in choices]))
