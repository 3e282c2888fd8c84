"""Encode a category of many levels by each level's shrunken effect on the outcome."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array, Clusters, Covariates, Sample

from .crossed import CrossedModel
from .inputs import Inputs

_FOLDS = 10


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """`tables` has levels × effects for each column of many levels. A level not seen has no effect."""

    tables: dict[Hashable, Array]

    def fill(self, covariates: Covariates, clusters: Clusters) -> Covariates:
        """Give each row the effects of its levels."""
        if not self.tables or covariates.filled_by is self:
            return covariates
        return covariates.with_effects(self.of_rows(covariates), clusters, self)

    def of_rows(self, covariates: Covariates, rows: Array | slice = slice(None)) -> dict[Hashable, Array]:
        """Return rows × effects for each column."""
        return {
            name: np.vstack([table, np.zeros(table.shape[1])])[_codes(covariates, name)[rows]]
            for name, table in self.tables.items()
        }


NO_EFFECTS = LevelEffects({})


@dataclass(frozen=True, eq=False)
class CrossFitted:
    """The `final` effects of some training clusters, and each row's effects from the other clusters."""

    final: LevelEffects
    rows: dict[Hashable, Array]

    @classmethod
    def fit(cls, sample: Sample, training: Array, seed: int) -> "CrossFitted":
        """Estimate from the `training` clusters (a mask). The other clusters' rows get the final effects."""
        if not sample.covariates.codes:
            return cls(NO_EFFECTS, {})
        clusters = sample.clusters
        used = np.flatnonzero(clusters.spread(training) * clusters.weights)
        model = _model(sample, training, used)

        def solve(chosen: Array) -> LevelEffects:
            return LevelEffects(dict(zip(sample.covariates.codes, model.effects(chosen), strict=True)))

        final = solve(np.arange(len(used)))
        rows = final.of_rows(sample.covariates)
        units = np.unique(clusters.spread(sample.units)[used], return_inverse=True)[1]
        folds = (np.random.default_rng(seed).permutation(units.max() + 1) % _FOLDS)[units]
        for fold in np.unique(folds):
            out = used[folds == fold]
            effects = solve(np.flatnonzero(folds != fold))
            for name, values in effects.of_rows(sample.covariates, out).items():
                rows[name][out] = values
        return cls(final, rows)

    def fill(self, sample: Sample) -> Sample:
        """Return the sample as the learners of this fit are to see it."""
        if not self.rows:
            return sample
        return replace(sample, covariates=sample.covariates.with_effects(self.rows, sample.clusters, self))


def _model(sample: Sample, training: Array, rows: Array) -> CrossedModel:
    """Set up the model for these rows of the `training` clusters, with the columns of many levels first."""
    covariates, clusters = sample.covariates, sample.clusters
    others = sample.features([name for name in sample.offered if name not in covariates.codes])
    fill = covariates.fill_values(clusters.totals * training)
    design = Inputs(True, others, [], fill).matrix(covariates, clusters, rows, {})
    precisions = clusters.weights[rows] if sample.weighted else np.ones(len(rows))
    factors = [
        (_codes(covariates, each.name)[rows], len(each.levels or ()))
        for each in covariates.columns
        if each.effects
    ]
    nested = [(level.spread(np.arange(len(level)))[rows], len(level)) for level in clusters.levels]
    return CrossedModel.of(design, sample.outcome[rows], precisions, factors, nested)


def _codes(covariates: Covariates, name: Hashable) -> Array:
    return np.nan_to_num(covariates.values[:, covariates.codes[name]], nan=-1).astype(np.int64)
