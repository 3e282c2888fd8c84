"""Gradient-boosted trees, fitted by XGBoost."""

from typing import Any, Self

import numpy as np

from libraries._solvers import FAMILIES, checked_booster, choose_family
from superlearner_h._data import Array

from .base import read_fit, tuning_folds
from .trees import TreeLearner

_PATIENCE = 15
_OBJECTIVES = {"gaussian": "reg:squarederror", "binomial": "reg:logistic", "poisson": "count:poisson"}


class XGBoost(TreeLearner):
    """Boosted trees. A quarter of the groups is held out to choose their number, then all rows are fitted.

    Args:
        n_estimators: The most trees to grow.
        max_depth: The depth of a tree.
        learning_rate: The shrinkage of each tree.
        min_samples_leaf: The least size of a leaf, in rows of average weight, whatever the outcome's scale.
            In the Poisson family a leaf can be half that size, since XGBoost multiplies the hessian by e^0.7.
        subsample: The share of rows that each tree sees.
        early_stopping: `False` grows all `n_estimators` trees.
        random_state: The seed, which matters when `subsample` is below 1.
        family: As in `GLM`.
    """

    def __init__(
        self,
        n_estimators: int = 500,
        max_depth: int = 3,
        learning_rate: float = 0.1,
        min_samples_leaf: float = 10,
        subsample: float = 1.0,
        early_stopping: bool = True,
        random_state: int | None = None,
        family: str = "auto",
    ) -> None:
        self.n_estimators = n_estimators
        self.max_depth = max_depth
        self.learning_rate = learning_rate
        self.min_samples_leaf = min_samples_leaf
        self.subsample = subsample
        self.early_stopping = early_stopping
        self.random_state = random_state
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Grow the trees, and keep them in XGBoost's stable model format."""
        import xgboost

        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        mean, family = float(weights @ y / len(y)), choose_family(self.family, y)
        self.family_ = family.name
        self.n_trees_, self.trees_ = 0, np.empty(0, dtype=np.uint8)
        self.offset_, self.unit_ = mean, float(y.std())
        if not X.shape[1] or not np.ptp(y):
            return self
        self._fit_scaling(X)
        X = self._single(X)
        if family.linear:
            y, start = (y - self.offset_) / self.unit_, 0.0
        else:
            unit = family.unit(mean)
            y, start = y / unit, float(np.clip(mean / unit, 1e-6, family.outcome_range[1] - 1e-6))
            self.offset_, self.unit_ = family.link(start * unit), 1.0
        hessian = float(family.variance(np.array(start)))
        params = {
            "objective": _OBJECTIVES[family.name],
            "eval_metric": "poisson-nloglik" if family.name == "poisson" else "rmse",
            "base_score": start,
            "max_depth": self.max_depth,
            "eta": self.learning_rate,
            "min_child_weight": min(self.min_samples_leaf, len(y) / 8) * hessian,
            "lambda": hessian,
            "subsample": self.subsample,
            "seed": self.random_state or 0,
            "nthread": 1,
        }

        def matrix(rows: Any) -> Any:
            return xgboost.DMatrix(X[rows], y[rows], weight=weights[rows], nthread=1)

        self.n_trees_, held_out = self.n_estimators, tuning_folds(groups, 4) == 1
        if self.early_stopping and held_out.any():
            trial = xgboost.train(
                params,
                matrix(~held_out),
                self.n_estimators,
                evals=[(matrix(held_out), "held_out")],
                early_stopping_rounds=_PATIENCE,
                verbose_eval=False,
            )
            self.n_trees_ = trial.best_iteration + 1
        booster = xgboost.train(params, matrix(slice(None)), self.n_trees_)
        self.trees_ = np.frombuffer(booster.save_raw("ubj"), dtype=np.uint8)
        return self

    def _check_stored(self) -> None:
        if self.n_trees_:
            self.trees_ = np.frombuffer(
                checked_booster(self.trees_.tobytes(), self.n_features_in_), dtype=np.uint8
            )

    def _predict(self, X: Array) -> Array:
        import xgboost

        if not self.n_trees_:
            return np.full(len(X), self.offset_)
        booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(self.trees_))
        # The starting value is kept apart, because XGBoost 3.0 silently misreads that of later versions.
        trees = booster.inplace_predict(self._single(X), predict_type="margin", base_margin=np.zeros(len(X)))
        return FAMILIES[self.family_].mean(self.offset_ + self.unit_ * trees.astype(float))
