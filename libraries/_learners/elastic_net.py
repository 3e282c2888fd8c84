"""The lasso and the elastic net, with the penalty tuned on folds that keep clusters whole."""

from typing import Any, Self

import numpy as np
from sklearn import config_context

from libraries._solvers import (
    Blocks,
    Paths,
    choose_family,
    distinct_rows,
    follow_path,
    maximize_likelihood,
    tune_penalty,
)
from superlearner_h._data import Array
from superlearner_h._support import InputError, collected_warnings

from .base import read_fit, tuning_folds
from .glm import Linear

_FOLDS = 5
_SHRINK = 0.7


class ElasticNet(Linear):
    """A GLM with glmnet's penalty on standardized columns. A TMLE's exposure is not penalized.

    Args:
        l1_ratio: The lasso's share of the penalty: 1 is the lasso and 0 is ridge regression.
        penalty: glmnet's lambda. `None` picks the one of least deviance on 5 folds of whole groups.
        family: As in `GLM`. A least-squares outcome is standardized too.
    """

    def __init__(self, l1_ratio: float = 0.5, penalty: float | None = None, family: str = "auto") -> None:
        self.l1_ratio = l1_ratio
        self.penalty = penalty
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, n_required: int = 0) -> Self:
        """Tune the penalty and fit. The first `n_required` columns are not penalized."""
        if not 0 <= self.l1_ratio <= 1 or (self.penalty is not None and not self.penalty > 0):
            raise InputError("l1_ratio must lie between 0 and 1, and penalty must be above 0 or None.")
        X, y, weights, groups = read_fit(self, X, y, sample_weight, groups)
        family, shape = choose_family(self.family, y), X.shape
        center = float(weights @ y / len(y)) if family.linear else 0.0
        unit = (float(np.sqrt(weights @ (y - center) ** 2 / len(y))) or 1.0) if family.linear else 1.0
        rate = family.unit(float(weights @ y / len(y)))
        y, free = (y - center) / (unit * rate), 1 + n_required
        folds = tuning_folds(groups, _FOLDS) if self.penalty is None else np.zeros(len(y), dtype=int)
        if (found := distinct_rows(*X.T, folds)) is not None:  # the deviance is linear in the outcome
            rows, kinds = found
            totals = np.bincount(kinds, weights)
            X, y, weights, folds = X[rows], np.bincount(kinds, weights * y) / totals, totals, folds[rows]
        design = Blocks.build(X, weights)
        y, weights, folds = y[design.order], weights[design.order], folds[design.order]
        coefficients = np.zeros(design.width)
        coefficients[:free] = maximize_likelihood(design.first(free), y, weights, family).coefficients
        pull = design.cross(weights * (y - family.mean(design.times(coefficients))))[free:] / shape[0]
        self.penalty_ = self.penalty
        if len(pull) and np.abs(pull).max() > 1e-12:

            def paths(shares: Array) -> Paths:
                return Paths(design, y, shares, family, self.l1_ratio, free, coefficients)

            penalties = self._penalties(float(np.abs(pull).max()), shape, rate)
            # A descent that stops early warns, but the next step takes up where it stopped.
            with config_context(skip_parameter_validation=True), collected_warnings():
                if self.penalty is None:
                    shares = weights * (folds != np.arange(folds.max() + 1)[:, None])
                    penalties = (
                        tune_penalty(paths(shares), folds, weights, penalties)
                        if folds.any()
                        else penalties[:1]
                    )
                coefficients, self.penalty_ = (
                    follow_path(paths(weights[None]), penalties),
                    float(penalties[-1]) * rate,
                )
        coefficients = coefficients * unit
        coefficients[0] += center + np.log(rate)
        self._keep(design, coefficients, family)
        return self

    def _penalties(self, pull: float, shape: tuple[int, ...], rate: float) -> Array:
        """Go down from the penalty at which the first column enters. The outcome was divided by `rate`."""
        if self.penalty and not self.l1_ratio:  # no column enters or leaves, so a path saves nothing
            return np.array([self.penalty / rate])
        largest = pull / max(self.l1_ratio, 0.01)
        smallest = self.penalty / rate if self.penalty else pull * (1e-3 if shape[0] > shape[1] else 1e-2)
        steps = max(int(np.ceil(np.log(smallest / largest) / np.log(_SHRINK))), 0)
        return np.append(largest * _SHRINK ** np.arange(steps), smallest)


class Lasso(ElasticNet):
    """`ElasticNet` with `l1_ratio=1`, which sets weak coefficients to zero."""

    l1_ratio = 1.0

    def __init__(self, penalty: float | None = None, family: str = "auto") -> None:
        self.penalty = penalty
        self.family = family
