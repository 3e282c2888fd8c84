"""`variance="auto"`: a jackknife on the cross-validation's own fits, corrected for leverage.

For an unadjusted comparison it is Welch's variance, and for a linear regression it is HC2 with the
degrees of freedom of Bell and McCaffrey. The manual's page on intervals has the reasoning.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from superlearner_h._data import Array, sum_by
from tmle._estimation import Choice, FoldSolutions, Run

from .working_model import hat_bases, outcome_adjustment, propensity_adjustment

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


def calibrate(run: Run, gradients: Array) -> tuple[Array, Array, Array]:
    """Return, for each column of `gradients`, the standard error, its df, and each unit's part in it."""
    by_fold, observations, solution = run.reused(), run.observations, run.solution
    clusters, units = observations.clusters, observations.units
    held_out = observations.residuals(by_fold.held_out.fitted)
    adjustment = outcome_adjustment(run)
    terms = _linear_terms(run, held_out, adjustment)
    changes = solution.means - (by_fold.whole_sample_means if run.procedure.sample_effect else by_fold.means)

    arms, covariates = hat_bases(run)
    used = _share_used(run, arms, covariates, clusters.mean(held_out))
    leverage, arms_only = (
        _Leverage(np.asfortranarray(np.column_stack([arms, covariates * np.sqrt(used)])), units),
        _Leverage(arms, units),
    )
    roots = np.sqrt(clusters.totals)[:, None]
    loadings = (clusters.mean(solution.clever) + used * adjustment) * roots
    plain_loadings = arms / (roots * arms).sum(axis=0)

    choices = [] if run.selection is None else list(run.selection.choices.values())
    rivals = sum(choice.rivals() for choice in choices)
    variances, df, parts = [], [], []
    for gradient in gradients.T:
        part, unexplained = _apportion(changes @ gradient, terms @ gradient, _unit_folds(by_fold, units))
        variances.append(part**2 @ (1 - leverage.by_unit(loadings @ gradient)) + unexplained)
        df.append(leverage.degrees_of_freedom(loadings @ gradient) - rivals)
        if df[-1] < _LEAST_DF:
            df[-1] = max(df[-1], min(_LEAST_DF, arms_only.degrees_of_freedom(plain_loadings @ gradient)), 1)
        parts.append(part)
    return np.sqrt(np.array(variances) * _choice_factor(run, choices)), np.array(df), np.column_stack(parts)


def _unit_folds(by_fold: FoldSolutions, units: Array) -> Array:
    folds = np.zeros(units.max() + 1, dtype=int)
    folds[units] = by_fold.folds
    return folds


def _linear_terms(run: Run, held_out: Array, adjustment: Array) -> Array:
    """Return 3 × units × arms: how a unit moves the means directly, through Q̄, and through g."""
    observations, solution = run.observations, run.solution
    direct = solution.clever * held_out[:, None]
    if not run.procedure.sample_effect:
        direct += solution.fitted - solution.means
    mean = observations.clusters.mean
    terms = [mean(direct), adjustment * mean(held_out)[:, None], propensity_adjustment(run)]
    by_unit = np.array([observations.to_units(term) for term in terms])
    return (by_unit - by_unit.mean(axis=1, keepdims=True)) / by_unit.shape[1]


def _apportion(changes: Array, terms: Array, folds: Array) -> tuple[Array, float]:
    """Share out what leaving out each fold changes, among the fold's units.

    The changes are regressed on the folds' sums of the linear terms, which are known unit by unit.
    Return the units' parts, and the variance that the regression leaves hidden inside the folds.
    With one unit per fold, the parts are the jackknife's own changes.
    """
    sizes = np.bincount(folds)
    changes = changes - changes.sum() * sizes / len(folds)
    if sizes.max() == 1:
        return changes[folds], 0.0
    lengths = np.linalg.norm(terms, axis=1, keepdims=True)
    terms = np.divide(terms, lengths, out=np.zeros_like(terms), where=lengths > 1e-6 * lengths.max())
    sums = sum_by(folds, terms.T)
    slopes = nnls(sums, changes)[0]
    rest = changes - sums @ slopes
    return slopes @ terms + (rest / sizes)[folds], float(rest**2 @ (1 - 1 / sizes) * (1 - 1 / len(sizes)))


def _share_used(run: Run, arms: Array, covariates: Array, held_out: Array) -> float:
    """Measure how much of the covariates' leverage the fits really use, from 0 (shrunk away) to 1.

    In a linear fit, a residual is the held-out residual times one minus the leverage.
    """
    clusters = run.observations.clusters
    residuals, weighted = (
        clusters.mean(run.observations.residuals(run.solution.fitted)),
        clusters.totals * held_out,
    )
    possible = weighted @ (held_out * (covariates**2).sum(axis=1))
    seen = weighted @ (held_out * (1 - (arms**2).sum(axis=1)) - residuals)
    return float(np.clip(seen / possible, 0, 1)) if possible > 0 else 0.0


def _choice_factor(run: Run, choices: list[Choice]) -> float:
    """Allow for what was chosen on the held-out data: ensemble weights, and an adaptive selection."""
    clusters = len(run.observations.clusters)  # in blocks too, each has its own loss
    free_weights = sum(np.count_nonzero(fit.ensemble.blend.weights) - 1 for fit in run.fits.values())
    return float((1 + free_weights / clusters) * np.prod([choice.optimism() for choice in choices]))
