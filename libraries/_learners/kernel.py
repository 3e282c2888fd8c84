"""Kernel ridge regression on random Fourier features, which keeps no training rows."""

from typing import Any, Self

import numpy as np
from scipy.linalg.lapack import dposv

from superlearner_h._data import Array, chunks, interpolated, score_knots
from superlearner_h._support import check_count

from .base import Learner, read_fit, tuning_folds

_FOLDS = 3
_PENALTIES = 10.0 ** np.arange(2.5, -2.1, -0.75)
_PILOT_ROWS = 5000


class KernelRidge(Learner):
    """Kernel ridge regression with an exponential kernel on the columns' normal scores.

    The kernel is approximated by random Fourier features (Rahimi and Recht), so time is linear in the rows.
    A pilot fit sets each column's length scale by the root mean square of its gradient, as in a recursive
    feature machine. The penalty is tuned on folds of whole groups. Predictions stay in the outcome's range.

    Args:
        n_components: The number of random features.
        random_state: The seed of those.
    """

    def __init__(self, n_components: int = 200, random_state: int | None = None) -> None:
        self.n_components = n_components
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Draw the features, learn the length scales, and fit."""
        check_count("n_components", self.n_components, 1)
        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        self.knots_, self.limits_ = [score_knots(column) for column in X.T], np.array([y.min(), y.max()])
        scores, folds = interpolated(X, self.knots_), tuning_folds(groups, _FOLDS)
        random, count = np.random.default_rng(self.random_state), self.n_components
        # The spectrum of a rough kernel has heavy tails: here a multivariate t on 2 degrees of freedom.
        draws = random.normal(size=(X.shape[1], count)) / np.sqrt(random.chisquare(2, count) / 2)
        self.phases_, variances = random.uniform(0, 2 * np.pi, count), scores.var(axis=0)

        def fit_with(relevance: Array, rows: slice, penalties: Array) -> int:
            self.frequencies_ = draws * (relevance / (np.sqrt(relevance**2 @ variances) or 1))[:, None]
            return self._fit_ridge(scores[rows], y[rows], weights[rows], folds[rows], penalties)

        pilot = slice(None, None, 1 + len(y) // _PILOT_ROWS)
        chosen = fit_with(np.ones(X.shape[1]), pilot, _PENALTIES[::2])
        slopes = np.sin(self._angles(scores[pilot]).astype(np.float32)) * self.amplitudes_
        relevance = np.sqrt(weights[pilot] @ (slopes @ self.frequencies_.T) ** 2)
        fit_with(relevance, slice(None), _PENALTIES[max(2 * chosen - 1, 0) :])
        return self

    def _angles(self, scores: Array) -> Array:
        return scores @ self.frequencies_ + self.phases_

    def _fit_ridge(self, scores: Array, y: Array, weights: Array, folds: Array, penalties: Array) -> int:
        """Go down the penalties while the cross-validated error falls. Return the place of the best."""
        mean, count = float(np.average(y, weights=weights)), self.n_components
        # Each fold's cross-products of a constant, the features and the outcome.
        grams = np.zeros((folds.max() + 1, count + 2, count + 2))
        for gram, rows in ((gram, np.flatnonzero(folds == fold)) for fold, gram in enumerate(grams)):
            for part in (rows[each] for each in chunks(len(rows), 2048)):
                block = np.ones((len(part), count + 2))
                block[:, 1:-1] = np.cos(self._angles(scores[part]).astype(np.float32))
                block[:, -1] = y[part] - mean
                block *= np.sqrt(weights[part])[:, None]
                gram += np.dot(block.T, block)
        whole = grams.sum(axis=0)
        rests = [whole - gram for gram in grams]

        def solve(gram: Array, penalty: float) -> Array:
            system = gram[:-1, :-1].copy()
            system.flat[:: count + 2] += np.append(1e-9, np.full(count, penalty * count / 2))
            return dposv(system.T, gram[:-1, -1], lower=True, overwrite_a=True)[1]

        best, least = 0, np.inf
        for place, penalty in enumerate(penalties):
            contrasts = [np.append(solve(rest, penalty), -1) for rest in rests]
            error = sum(each @ gram @ each for each, gram in zip(contrasts, grams, strict=True))
            if error >= least:
                break
            best, least = place, error
        coefficients = solve(whole, penalties[best])
        self.intercept_, self.amplitudes_ = mean + float(coefficients[0]), coefficients[1:]
        return best

    def _predict(self, X: Array) -> Array:
        scores = interpolated(X, self.knots_)
        waves = [np.cos(self._angles(scores[rows])) @ self.amplitudes_ for rows in chunks(len(X), 2048)]
        return (self.intercept_ + np.concatenate(waves)).clip(*self.limits_)
