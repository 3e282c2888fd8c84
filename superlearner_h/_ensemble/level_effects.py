"""Encode a category of many levels by each level's shrunken effect on the outcome.

The effects are best linear unbiased predictions in a model with crossed random intercepts, for the levels and
for the clusters, after a regression on the other covariates. The variances are Henderson's moment estimates.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg

from superlearner_h._data import Array, Clusters, Covariates, Sample, sum_by

from .inputs import Inputs

_FOLDS = 10
_LEAST_NOISE = 0.01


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
        model = _Model.of(sample, training, used)
        final = model.solve(np.arange(len(used)))
        rows = final.of_rows(sample.covariates)
        units = np.unique(clusters.spread(sample.units)[used], return_inverse=True)[1]
        folds = (np.random.default_rng(seed).permutation(units.max() + 1) % _FOLDS)[units]
        for fold in np.unique(folds):
            out = used[folds == fold]
            effects = model.solve(np.flatnonzero(folds != fold))
            for name, values in effects.of_rows(sample.covariates, out).items():
                rows[name][out] = values
        return cls(final, rows)

    def fill(self, sample: Sample) -> Sample:
        """Return the sample as the learners of this fit are to see it."""
        if not self.rows:
            return sample
        return replace(sample, covariates=sample.covariates.with_effects(self.rows, sample.clusters, self))


@dataclass(frozen=True, eq=False)
class _Model:
    """The training rows. `groupings` number their levels, first of the columns in `sizes`, or are -1.

    `cells` number the combinations of each two groupings.
    """

    design: Array
    outcome: Array
    precisions: Array
    sizes: dict[Hashable, int]
    groupings: list[Array]
    cells: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, sample: Sample, training: Array, rows: Array) -> "_Model":
        covariates, clusters = sample.covariates, sample.clusters
        precisions = clusters.weights[rows] if sample.weighted else np.ones(len(rows))
        others = sample.features([name for name in sample.offered if name not in covariates.codes])
        fill = covariates.fill_values(clusters.totals * training)
        design = Inputs(True, others, [], fill).matrix(covariates, clusters, rows, {})
        spreads = design.std(axis=0)
        design = (design - design.mean(axis=0)) / np.where(np.ptp(design, axis=0) > 0, spreads, np.inf)
        sizes = {column.name: len(column.levels or ()) for column in covariates.columns if column.effects}
        groupings = [_codes(covariates, name)[rows] for name in sizes]
        groupings += [level.spread(np.arange(len(level)))[rows] for level in clusters.levels]
        cells = {
            (a, b): np.where((first < 0) | (second < 0), -1, pd.factorize(first << 32 | second)[0])
            for a, first in enumerate(groupings)
            for b, second in enumerate(groupings)
        }
        outcome = sample.outcome[rows].reshape(len(rows), -1)
        return cls(design, outcome, precisions / precisions.mean(), sizes, groupings, cells)

    def solve(self, rows: Array) -> LevelEffects:
        """Estimate the effects from these rows alone."""
        tables = {name: np.zeros((size, self.outcome.shape[1])) for name, size in self.sizes.items()}
        if len(rows) < 2 or not np.ptp(self.outcome[rows], axis=0).any():
            return LevelEffects(tables)
        residuals, precisions = self._residuals(rows), self.precisions[rows]
        ratios = self._variance_ratios(rows, residuals)
        counts = [*self.sizes.values(), *(each.max() + 1 for each in self.groupings[len(self.sizes) :])]
        blocks = [
            _indicators(codes[rows], count) * np.sqrt(ratio)
            for codes, count, ratio in zip(self.groupings, counts, ratios, strict=True)
            if ratio > 0
        ]
        # An effect of vast variance stands in for the intercept, which large clusters should not decide.
        design = sparse.hstack([*blocks, np.full((len(rows), 1), 10.0)], format="csr")
        weighted = design.T.multiply(precisions).tocsr()
        system = weighted @ design + sparse.identity(design.shape[1])
        scaling = sparse.diags(1 / system.diagonal())
        solutions = np.column_stack([cg(system, each, M=scaling)[0] for each in (weighted @ residuals).T])
        parts = np.split(solutions, np.cumsum(counts[: len(tables)]))
        return LevelEffects(
            {name: part * np.sqrt(ratio) for name, part, ratio in zip(tables, parts, ratios, strict=False)}
        )

    def _residuals(self, rows: Array) -> Array:
        """Regress on the other covariates, with a ridge that matters only where they are many."""
        design, outcome, precisions = self.design[rows], self.outcome[rows], self.precisions[rows]
        design -= precisions @ design / precisions.sum()
        outcome = outcome - precisions @ outcome / precisions.sum()
        if not (width := design.shape[1]):
            return outcome
        system = LinearOperator(
            (width, width), lambda v: (precisions * (design @ v)) @ design + width * v, dtype=float
        )
        slopes = [cg(system, (precisions * each) @ design)[0] for each in outcome.T]
        return outcome - design @ np.transpose(slopes)

    def _variance_ratios(self, rows: Array, residuals: Array) -> Array:
        """Match the products of residuals that share a level to what each grouping adds to them.

        A column's ratio is at least its standard error if it had no effect. If effects all but vanished in
        the inner folds and not in the final fit, a learner's slope would multiply the difference.
        """
        precisions, count = self.precisions[rows], len(self.groupings)
        products, shared, pairs = np.zeros(count), np.zeros((count, count)), np.zeros(count)
        for a, grouping in enumerate(self.groupings):
            codes = grouping[rows] + 1
            totals = np.bincount(codes, precisions)
            scaled = precisions / np.sqrt(totals[codes]) * (codes > 0)
            products[a] = _pair_products(codes, scaled[:, None] * residuals)
            for b in range(count):
                cells = self.cells[a, b][rows] + 1
                shared[a, b] = _pair_products(cells, scaled * (cells > 0))
            pairs[a] = _pair_products(codes, scaled**2 / precisions)
        variances = nnls(shared, products)[0]
        total = np.sum(precisions @ residuals**2) / precisions.sum()
        ratios = variances / max(total - variances.sum(), _LEAST_NOISE * total, 1e-300)
        errors = np.divide(np.sqrt(2 * pairs.clip(0)), np.diag(shared), np.ones(count), where=pairs > 1e-9)
        return np.maximum(ratios, np.minimum(errors, 1) * (np.arange(count) < len(self.sizes)))


def _pair_products(codes: Array, values: Array) -> float:
    """Add up the products of each two different rows that have the same code."""
    return float(np.sum(sum_by(codes, values) ** 2) - np.sum(values**2))


def _codes(covariates: Covariates, name: Hashable) -> Array:
    return np.nan_to_num(covariates.values[:, covariates.codes[name]], nan=-1).astype(np.int64)


def _indicators(codes: Array, count: int) -> sparse.csr_matrix:
    seen = codes >= 0
    return sparse.csr_matrix(
        (np.ones(seen.sum()), codes[seen], np.append(0, seen.cumsum())), (len(codes), count)
    )
