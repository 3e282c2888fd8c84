"""`variance="auto"`: a jackknife, corrected for leverage.

For an unadjusted comparison it is Welch's variance, and for a linear regression it is HC2 with the
degrees of freedom of Bell and McCaffrey. The manual's page on intervals has the reasoning.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, sum_by
from tmle._estimation import Choice, Run, against_control

from .contrasts import Effects
from .deletion import Deletions, leave_out_units
from .first_stage import first_stage_terms
from .spread import Errors, Spread
from .working_model import hat_bases, leverages, root_weights

_MOST_LEVERAGE = 0.5
_LEAST_DF = 4


@dataclass(frozen=True, eq=False)
class _Leverage:
    """The working model's hat matrix over clusters: `basis @ basis.T`, plus the same of the `strata`."""

    basis: Array
    units: Array
    strata: sparse.csr_array | None = None

    @cached_property
    def diagonal(self) -> Array:
        return np.minimum(leverages(self.basis, self.strata), _MOST_LEVERAGE)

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
        if self.strata is not None:
            members = sparse.csr_array((scaled, (self.units, np.arange(len(scaled)))))
            fitted = sparse.hstack([sparse.csr_array(fitted), members @ self.strata], format="csr")
        explained = (fitted**2).sum(axis=1)
        squares = lengths @ lengths - 2 * lengths @ explained + ((fitted.T @ fitted) ** 2).sum()
        return (
            float((lengths.sum() - explained.sum()) ** 2 / squares)
            if squares > 1e-12 * lengths @ lengths
            else 1.0
        )


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The `deletions`, and how the means lean on each cluster: with the working model, and with arms alone.

    `rivals` and `factor` allow for what was chosen on the data. No error is less than the `floor`'s.
    """

    deletions: Deletions
    leverage: _Leverage
    loadings: Array
    plain_leverage: _Leverage
    plain_loadings: Array
    rivals: float
    factor: float
    floor: Spread | None = None

    def of(self, effects: Effects) -> Errors:
        """Return the errors of the defined contrasts."""
        parts, variances, df = self.deletions.changes @ effects.gradients, [], []
        for gradient, changes in zip(effects.gradients.T, parts.T, strict=True):
            changes *= np.sqrt(1 - self.leverage.by_unit(self.loadings @ gradient))
            variances.append(changes @ changes + np.sum((self.deletions.hidden @ gradient) ** 2))
            df.append(self.leverage.degrees_of_freedom(self.loadings @ gradient) - self.rivals)
            if df[-1] < _LEAST_DF:
                plain = self.plain_leverage.degrees_of_freedom(self.plain_loadings @ gradient)
                df[-1] = max(df[-1], min(_LEAST_DF, plain), 1)
        sizes = np.sqrt(np.array(variances) * self.factor)
        return Errors(
            np.maximum(sizes, self.floor.of(effects).sizes) if self.floor else sizes, np.array(df), parts
        )

    @property
    def wobble(self) -> float:
        """The relative error that the choice of folds leaves in the differences' standard errors."""
        hidden = np.sum(against_control(self.deletions.hidden) ** 2, axis=1)
        total = np.sum(against_control(self.deletions.changes) ** 2) + hidden.sum()
        return float(hidden.std() * np.sqrt(len(hidden)) / total / 2) if hidden.any() else 0.0


def calibrate(run: Run) -> Calibrated:
    """Leave out each unit, and set up the working model."""
    clusters, units, hat = run.observations.clusters, run.observations.units, hat_bases(run)
    found = leave_out_units(run, hat)
    loadings = clusters.mean(run.solution.clever) + found.used * found.adjustment
    if run.completion.arms:
        terms = sum_by(units, first_stage_terms(run.completion, loadings / clusters.totals.sum()))
        found = replace(found, changes=found.changes + terms - terms.mean(axis=0))

    basis = np.asfortranarray(np.column_stack([hat.arms, hat.covariates * np.sqrt(found.used)]))
    roots = root_weights(run)
    arms = run.completion.data.arm_masks().T * roots
    choices = [] if run.selection is None else list(run.selection.choices.values())
    return Calibrated(
        found,
        _Leverage(basis, units, hat.strata),
        loadings * roots,
        _Leverage(hat.arms, units, hat.strata),
        arms / (roots * arms).sum(axis=0),
        sum(choice.rivals() for choice in choices),
        _choice_factor(run, choices),
    )


def _choice_factor(run: Run, choices: list[Choice]) -> float:
    """Allow for what was chosen on the held-out data: ensemble weights, and an adaptive selection."""
    clusters = run.completion.data.owners.max() + 1  # in blocks too, each has its own loss
    free_weights = sum(
        np.count_nonzero(fit.ensemble.blend.weights) - 1 for fit in run.fits.values() if fit.features()
    )
    return float((1 + free_weights / clusters) * np.prod([choice.optimism() for choice in choices]))
