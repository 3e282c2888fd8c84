"""The size of a row's error: a gamma regression of absolute errors, additive on the log scale."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from superlearner_h._data import Array, interpolated, score_knots, sum_by

_BENDS = np.array([-np.inf, -0.8, 0, 0.8])
_MOST_TERMS = 8
# The chance that a needless column enters, in each step of the forward selection.
_FALSE_ENTRY = 0.1
# The ridge penalties on a slope and on each of its bends, in rows.
_PENALTIES = np.array([1.0, 4, 4, 4])
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Noise:
    """The log of the expected absolute error is a broken line in the normal scores of each of `columns`.

    It stays within `limits`, the range that it had in training.
    """

    columns: Array
    knots: list[Array]
    coefficients: Array
    limits: Array

    @classmethod
    def fit(cls, values: Array, sizes: Array, weights: Array, clusters: Array) -> tuple["Noise", Array]:
        """Choose columns of `values` by forward selection. Also return each size's out-of-fold fit."""
        weights, mean = weights / weights.mean(), float(np.average(sizes, weights=weights))
        if not mean:
            return cls(np.empty(0, dtype=int), [], np.zeros(1), np.zeros(2)), np.ones(len(sizes))
        sizes = sizes / mean + 1e-3  # an error of exactly zero would pull its fit down without end
        knots = [
            score_knots(np.nan_to_num(each[~np.isnan(each)] if np.isfinite(each).any() else each))
            for each in values.T
        ]
        scores = np.nan_to_num(interpolated(values, knots))
        chosen: list[int] = []
        while True:
            design = _design(scores[:, chosen])
            coefficients = _gamma_regression(design, sizes, weights)
            excess = sizes / np.exp(design @ coefficients) - 1
            others = [each for each in range(scores.shape[1]) if each not in chosen]
            p_values = [_p_value(scores[:, each], excess, weights, clusters) for each in others]
            if len(chosen) == _MOST_TERMS or min(p_values, default=1) * max(len(others), 1) > _FALSE_ENTRY:
                break
            chosen.append(others[np.argmin(p_values)])
        fitted, folds = design @ coefficients, clusters % _FOLDS
        limits, held_out = np.array([fitted.min(), fitted.max()]), fitted.copy()
        for out in (folds == fold for fold in np.unique(folds) if chosen and np.ptp(folds)):
            held_out[out] = design[out] @ _gamma_regression(design[~out], sizes[~out], weights[~out])
        coefficients[0] += np.log(mean)
        noise = cls(
            np.array(chosen, dtype=int), [knots[each] for each in chosen], coefficients, limits + np.log(mean)
        )
        return noise, mean * np.exp(held_out.clip(*limits))

    def sizes(self, values: Array) -> Array:
        """Return the expected absolute errors, from the values of `columns` alone."""
        scores = np.nan_to_num(interpolated(values, self.knots))
        return np.exp((_design(scores) @ self.coefficients).clip(*self.limits))


def _design(scores: Array) -> Array:
    return np.column_stack([np.ones(len(scores)), *(np.maximum(each[:, None], _BENDS) for each in scores.T)])


def _gamma_regression(design: Array, sizes: Array, weights: Array) -> Array:
    """Maximize the penalized likelihood by Fisher scoring, whose matrix never changes under a log link."""
    penalties = np.append(0, np.tile(_PENALTIES, design.shape[1] // len(_BENDS)))
    inverse = np.linalg.inv((design.T * weights) @ design + np.diag(penalties))
    coefficients = np.zeros(design.shape[1])
    for _ in range(40):
        excess = sizes / np.exp(design @ coefficients) - 1
        step = inverse @ ((weights * excess) @ design - penalties * coefficients)
        change = np.abs(design @ step).max()
        coefficients += step / max(change, 1)
        if change < 1e-3:
            break
    return coefficients


def _p_value(scores: Array, excess: Array, weights: Array, clusters: Array) -> float:
    """Test a column's slope, and its whole broken line, each with a design effect for the clusters."""
    columns = np.maximum(scores[:, None], _BENDS)
    roots = np.sqrt(weights)[:, None]
    columns = (columns - weights @ columns / len(scores)) * roots
    if not np.ptp(scores):
        return 1.0
    found = []
    for block in (columns[:, :1], columns):
        lengths, directions = np.linalg.eigh(block.T @ block)
        kept = lengths > 1e-9 * lengths[-1]
        basis = block @ directions[:, kept] / np.sqrt(lengths[kept]) * roots
        effects = excess @ basis
        left = excess - basis @ effects / weights
        independent = np.average(left**2, weights=weights) * np.sum(basis**2)
        variance = max(np.sum(sum_by(clusters, basis * left[:, None]) ** 2), independent) / kept.sum()
        found.append(chdtrc(kept.sum(), effects @ effects / (variance or np.inf)))
    return float(min(found))
