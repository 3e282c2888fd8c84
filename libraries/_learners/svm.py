"""A support vector machine whose scores are calibrated to the outcome's mean."""

from typing import Any, Self

import numpy as np
from scipy.spatial.distance import cdist

from libraries._solvers import FAMILIES, choose_family, moments
from superlearner_h._data import Array

from .base import Learner, read_fit, tuning_folds
from .glm import GLM


class SVM(Learner):
    """A radial-kernel machine on standardized columns. Its support vectors are training rows.

    A machine's score is not a mean, so a GLM on out-of-fold scores maps it to one (Platt scaling).

    Args:
        C: The cost of an error.
        gamma: The kernel's inverse width. `None` is one over the number of columns.
        max_rows: The machine sees at most this many rows, drawn at random, since its time grows
            with their square. The calibration uses all rows.
        random_state: The seed of that draw.
    """

    def __init__(
        self,
        C: float = 1.0,
        gamma: float | None = None,
        max_rows: int = 3000,
        random_state: int | None = None,
    ) -> None:
        self.C = C
        self.gamma = gamma
        self.max_rows = max_rows
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit a machine on each of three folds of whole groups to calibrate, then on all rows."""
        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        self.center_, self.scale_ = moments(X, weights)
        self.gamma_ = self.gamma or 1 / max(int(np.count_nonzero(self.scale_)), 1)
        scaled, target = (X - self.center_) * self.scale_, (y - y.mean()) / (y.std() or 1)
        drawn = np.random.default_rng(self.random_state).permutation(len(y)) < self.max_rows
        folds, scores = tuning_folds(groups, 3), np.zeros(len(y))
        for fold in np.unique(folds):
            training = drawn & (folds != fold)
            self._fit_machine(scaled[training], target[training], weights[training])
            scores[folds == fold] = self._scores(scaled[folds == fold])
        self._fit_machine(scaled[drawn], target[drawn], weights[drawn])
        self.family_ = choose_family("auto", y).name
        calibration = GLM().fit(scores[:, None], y, weights)
        if calibration.coef_[0] < 0:  # scores that point the wrong way carry no signal
            calibration.fit(np.zeros((len(y), 1)), y, weights)
        self.intercept_, self.slope_ = calibration.intercept_, float(calibration.coef_[0])
        return self

    def _fit_machine(self, X: Array, y: Array, weights: Array) -> None:
        from sklearn.svm import SVC, SVR

        self.support_vectors_, self.dual_coef_, self.bias_ = X[:0], np.empty(0), 0.0
        values = len(np.unique(y))
        if values < 2 or not X.shape[1]:
            return
        if values == 2:  # balanced, or a rare event's machine would predict "no" everywhere
            machine = SVC(C=self.C, gamma=self.gamma_, class_weight="balanced").fit(X, y == y.max(), weights)
        else:
            machine = SVR(C=self.C, gamma=self.gamma_).fit(X, y, weights)
        self.support_vectors_, self.dual_coef_ = machine.support_vectors_, machine.dual_coef_[0]
        self.bias_ = float(machine.intercept_[0])

    def _scores(self, scaled: Array) -> Array:
        parts = np.array_split(scaled, 1 + len(scaled) // 1000)
        kernels = (np.exp(-self.gamma_ * cdist(part, self.support_vectors_, "sqeuclidean")) for part in parts)
        return self.bias_ + np.concatenate([kernel @ self.dual_coef_ for kernel in kernels])

    def _predict(self, X: Array) -> Array:
        scores = self._scores((X - self.center_) * self.scale_)
        return FAMILIES[self.family_].mean(self.intercept_ + self.slope_ * scores)
