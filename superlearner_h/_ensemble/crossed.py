"""A linear model with crossed random intercepts, and moment estimates of their variances, after Henderson."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, cg

from superlearner_h._data import Array, membership, sum_by

_LEAST_NOISE = 0.01
# At this ratio of variances, an effect is hardly shrunk.
_NEARLY_FIXED = 10.0
# The prior standard deviations of the intercept and of the columns' sum, in units of the noise.
_INTERCEPT, _COLUMNS = 10.0, 3.0

# Each row's level, or -1 for none, and the number of levels.
Factor = tuple[Array, int]


@dataclass(frozen=True, eq=False)
class CrossedModel:
    """The effects of the first `wanted` of the `groupings` are what the model is for.

    `cells` number the combinations of each two groupings' levels from 1, with 0 for none.
    """

    design: Array
    outcome: Array
    precisions: Array
    groupings: list[Factor]
    wanted: int
    cells: dict[tuple[int, int], Array]

    @classmethod
    def of(
        cls, columns: Array, outcome: Array, precisions: Array, wanted: list[Factor], others: list[Factor]
    ) -> "CrossedModel":
        """`outcome` is rows, or rows × classes, which then share their variances."""
        groupings = [*wanted, *others]
        cells = {
            (a, b): (pd.factorize(first << 32 | second)[0] + 1) * ((first >= 0) & (second >= 0))
            for a, (first, _) in enumerate(groupings)
            for b, (second, _) in enumerate(groupings)
        }
        outcome = outcome.reshape(len(outcome), -1)
        return cls(
            _broken_lines(columns), outcome, precisions / precisions.mean(), groupings, len(wanted), cells
        )

    def effects(self, rows: Array) -> list[Array]:
        """Return levels × classes for each wanted grouping: best linear unbiased predictions from these rows.

        A slope that ignores the levels takes up part of their effects. So, as with Amemiya, the variances are
        estimated from the slopes within the levels.
        """
        if len(rows) < 2 or not np.ptp(self.outcome[rows], axis=0).any():
            return [np.zeros((count, self.outcome.shape[1])) for _, count in self.groupings[: self.wanted]]
        design, outcome = self.design[rows], self.outcome[rows]
        outcome = outcome - outcome.mean(axis=0)
        slopes = np.zeros((0, outcome.shape[1]))
        if design.shape[1]:
            slopes = self._solve(
                rows, design, outcome, _NEARLY_FIXED * (np.arange(len(self.groupings)) < self.wanted)
            )[0]
        ratios = self._variance_ratios(rows, outcome - design @ slopes)
        return self._solve(rows, design, outcome, ratios)[1][: self.wanted]

    def _solve(self, rows: Array, design: Array, outcome: Array, ratios: Array) -> tuple[Array, list[Array]]:
        """Solve the mixed model equations by conjugate gradients. Return the slopes, and all the effects."""
        spreads, precisions, width = np.sqrt(ratios), self.precisions[rows], design.shape[1]
        blocks = [
            membership(codes[rows], count) * spread if spread else sparse.csr_matrix((len(rows), count))
            for (codes, count), spread in zip(self.groupings, spreads, strict=True)
        ]
        random = sparse.hstack(
            [*blocks, sparse.csr_matrix(np.full((len(rows), 1), _INTERCEPT))], format="csr"
        )
        turned = random.T.tocsr()

        def scores(values: Array) -> Array:
            weighted = precisions * values
            return np.append(weighted @ design, turned @ weighted)

        diagonal = 1 + np.append(
            np.einsum("i,ij,ij->j", precisions, design, design), turned.power(2) @ precisions
        )
        system = LinearOperator(
            (len(diagonal),) * 2,
            lambda each: each + scores(design @ each[:width] + random @ each[width:]),
            dtype=float,
        )
        scaling = sparse.diags(1 / diagonal)
        solutions = np.column_stack([cg(system, scores(each), M=scaling)[0] for each in outcome.T])
        parts = np.split(solutions[width:], np.cumsum([count for _, count in self.groupings]))
        return solutions[:width], [part * spread for part, spread in zip(parts, spreads, strict=False)]

    def _variance_ratios(self, rows: Array, residuals: Array) -> Array:
        """Return each grouping's variance over that of the noise.

        The product of two rows' residuals has, as its mean, the variances of the groupings that they share.
        Summing such products within each grouping's levels gives one equation for each grouping.
        """
        precisions, count = self.precisions[rows], len(self.groupings)
        residuals = residuals - precisions @ residuals / precisions.sum()
        products, shared, errors = np.zeros(count), np.zeros((count, count)), np.ones(count)
        for a in range(count):
            levels = self.cells[a, a][rows]
            weights = precisions / np.sqrt(np.bincount(levels, precisions))[levels]
            products[a] = _pair_products(levels, weights[:, None] * residuals)
            shared[a] = [_pair_products(self.cells[a, b][rows], weights) for b in range(count)]
            if shared[a, a] > 1e-9:
                errors[a] = np.sqrt(2 * abs(_pair_products(levels, weights**2 / precisions))) / shared[a, a]
        variances = nnls(shared, products)[0]
        total = np.sum(precisions @ residuals**2) / precisions.sum()
        ratios = variances / max(total - variances.sum(), _LEAST_NOISE * total, 1e-300)
        # If effects all but vanished in the inner folds, and not in the final fit, a learner's slope would
        # multiply the difference. So a ratio is at least what its standard error would be without any effect.
        ratios[: self.wanted] = np.maximum(ratios, errors.clip(max=1))[: self.wanted]
        return ratios


def _broken_lines(columns: Array) -> Array:
    """Standardize the columns, and let each bend at three quantiles, or a curve would count as noise."""
    terms = [np.empty((0, len(columns)))]
    for column in (each for each in columns.T if np.ptp(each)):
        knots = np.unique(np.quantile(column, [1 / 6, 1 / 2, 5 / 6], method="nearest"))
        knots = knots[(knots > column.min()) & (knots < column.max())]
        terms.append(np.vstack([column, np.abs(column - knots[:, None])]))
    design = np.vstack(terms).T
    return (design - design.mean(axis=0)) * (_COLUMNS / design.std(axis=0) / np.sqrt(max(design.shape[1], 1)))


def _pair_products(levels: Array, values: Array) -> float:
    """Add up the products of each two different rows that have the same level, other than 0."""
    return float(np.sum(sum_by(levels, values)[1:] ** 2) - np.sum(values[levels > 0] ** 2))
