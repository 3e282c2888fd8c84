"""The lasso and the elastic net, with the penalty tuned on folds that keep clusters whole.

Each fit follows the path of penalties by proximal Newton steps from a warm start. A step reduces
the data to a Gram matrix, on which scikit-learn's coordinate descent runs.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtrs
from sklearn import config_context
from sklearn.linear_model import enet_path

from libraries._base import read_fit, tuning_folds
from libraries._blocks import Blocks
from libraries._families import Family, choose_family
from libraries._glm import Linear
from libraries._newton import independent_columns, maximize_likelihood, solve
from superlearner_h._clusters import Array
from superlearner_h._isolation import collected_warnings
from superlearner_h._messages import InputError

_FOLDS = 5
_SHRINK = 0.7
_PATIENCE = 4
# The Gram matrix is reused until a linear predictor has moved this far.
_DRIFT = 0.5


@dataclass(eq=False)
class _Path:
    """One training set's coefficients, moving along the penalties. The first `free` are not penalized."""

    design: Blocks
    outcome: Array
    weights: Array
    family: Family
    l1_ratio: float
    free: int
    coefficients: Array

    def __post_init__(self) -> None:
        self.weights = self.weights / self.weights.sum()
        self.linear = self.design.times(self.coefficients)
        self.hessian, self.drift = np.empty(0), 0.0

    def approximate(self) -> Array:
        """Renew the Gram matrix if it is stale, and return the weighted residuals."""
        mean = self.family.mean(self.linear)
        if not self.hessian.size or (self.drift > _DRIFT and not self.family.linear):
            self.drift = 0.0
            self.hessian = self.design.gram(self.weights * np.maximum(self.family.variance(mean), 1e-5))
        return self.weights * (self.outcome - mean)

    def propose(self, gradient: Array, penalty: float) -> Array:
        """Return the coefficients that minimize the penalized quadratic approximation."""
        hessian, free = self.hessian, self.free
        target = gradient + hessian @ self.coefficients
        partial = solve(
            hessian[:free, :free] + 1e-12 * np.eye(free),
            np.column_stack([hessian[:free, free:], target[:free]]),
        )
        gram = hessian[free:, free:] - hessian[free:, :free] @ partial[:, :-1]
        slopes = self._descend(gram, target[free:] - hessian[free:, :free] @ partial[:, -1], penalty)
        return np.concatenate([partial[:, -1] - partial[:, :-1] @ slopes, slopes])

    def move(self, proposal: Array, linear: Array, penalty: float) -> float:
        """Go to, or toward, a proposal and its linear predictor. Return the largest proposed change."""
        change = linear - self.linear
        largest = float(np.abs(change).max())
        if largest > 2 and not self.family.linear:  # far from the approximation, so check for overshoot
            before = self._objective(self.coefficients, self.linear, penalty)
            for _ in range(20):
                if self._objective(proposal, self.linear + change, penalty) <= before:
                    break
                proposal, change = (proposal + self.coefficients) / 2, change / 2
        self.coefficients, self.linear = proposal, self.linear + change
        self.drift += largest
        return largest

    def _objective(self, coefficients: Array, linear: Array, penalty: float) -> float:
        slopes = coefficients[self.free :]
        size = self.l1_ratio * np.abs(slopes).sum() + (1 - self.l1_ratio) * slopes @ slopes / 2
        return float(self.weights @ self.family.loss(self.outcome, linear) + penalty * size)

    def _descend(self, gram: Array, target: Array, penalty: float) -> Array:
        width = len(target)
        gram = gram + (penalty * (1 - self.l1_ratio) + 1e-10 * (1 + gram.trace())) * np.eye(width)
        if self.l1_ratio == 0:
            return np.linalg.solve(gram, target)
        lower = cholesky(gram, lower=True, check_finite=False)
        _, slopes, _ = enet_path(
            np.asfortranarray(lower.T),
            dtrtrs(lower, target, lower=True)[0],
            l1_ratio=1.0,
            alphas=np.array([penalty * self.l1_ratio / width]),
            precompute=False,
            coef_init=self.coefficients[self.free :].copy(),
            check_input=False,
            tol=1e-9,
        )
        return slopes[:, 0]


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
        family, design = choose_family(self.family, y), Blocks.build(X, weights)
        y, weights, groups = y[design.order], weights[design.order], groups[design.order]
        center = float(weights @ y / len(y)) if family.linear else 0.0
        unit = (float(np.sqrt(weights @ (y - center) ** 2 / len(y))) or 1.0) if family.linear else 1.0
        y, free = (y - center) / unit, 1 + n_required
        required = independent_columns(design.gram(weights)[:free, :free])
        coefficients = maximize_likelihood(design, y, weights, family, required)
        pull = design.cross(weights * (y - family.mean(design.times(coefficients))))[free:] / len(y)
        self.penalty_ = self.penalty
        if len(pull) and np.abs(pull).max() > 1e-12:

            def path(shares: Array) -> _Path:
                return _Path(design, y, shares, family, self.l1_ratio, free, coefficients)

            penalties = self._penalties(float(np.abs(pull).max()), X.shape)
            # A descent that stops early warns, but the next step takes up where it stopped.
            with config_context(skip_parameter_validation=True), collected_warnings():
                if self.penalty is None:
                    folds = tuning_folds(groups, _FOLDS)
                    held_out = [folds == fold for fold in np.unique(folds) if (folds != fold).any()]
                    penalties = _tune(
                        [path(weights * ~out) for out in held_out], held_out, weights, penalties
                    )
                coefficients, self.penalty_ = _follow(path(weights), penalties), float(penalties[-1])
        coefficients = coefficients * unit
        coefficients[0] += center
        self._keep(design, coefficients, family)
        return self

    def _penalties(self, pull: float, shape: tuple[int, ...]) -> Array:
        """Go down from the penalty at which the first column enters."""
        largest = pull / max(self.l1_ratio, 0.01)
        smallest = self.penalty or pull * (1e-3 if shape[0] > shape[1] else 1e-2)
        steps = max(int(np.ceil(np.log(smallest / largest) / np.log(_SHRINK))), 0)
        return np.append(largest * _SHRINK ** np.arange(steps), smallest)


def _step(paths: list[_Path], penalty: float) -> float:
    """Take a Newton step on each path. Together they read the design once, and stall other threads less."""
    design = paths[0].design
    gradients = design.cross(np.array([path.approximate() for path in paths]))
    proposals = np.array([path.propose(each, penalty) for path, each in zip(paths, gradients, strict=True)])
    moves = zip(paths, proposals, design.times(proposals), strict=True)
    return max(path.move(proposal, linear, penalty) for path, proposal, linear in moves)


def _tune(paths: list[_Path], held_out: list[Array], weights: Array, penalties: Array) -> Array:
    """Return the penalties down to the best. Stop looking once the deviance has risen for a while."""
    if not paths:
        return penalties[:1]
    losses: list[float] = []
    rows = [np.flatnonzero(out) for out in held_out]
    for penalty in penalties:
        _step(paths, penalty)
        if not losses:  # the start was fitted to the held-out rows too
            _step(paths, penalty)
        total = 0.0
        for path, out in zip(paths, rows, strict=True):
            total += weights[out] @ path.family.loss(path.outcome[out], path.linear[out])
        losses.append(total)
        if len(losses) - np.argmin(losses) > _PATIENCE and np.all(np.diff(losses[-_PATIENCE:]) > 0):
            break
    return penalties[: np.argmin(losses) + 1]


def _follow(path: _Path, penalties: Array) -> Array:
    for penalty in penalties[:-1:2]:
        _step([path], penalty)
    for _ in range(50):
        if _step([path], penalties[-1]) < 1e-6:
            break
    return path.coefficients


class Lasso(ElasticNet):
    """`ElasticNet` with `l1_ratio=1`, which sets weak coefficients to zero."""

    l1_ratio = 1.0

    def __init__(self, penalty: float | None = None, family: str = "auto") -> None:
        self.penalty = penalty
        self.family = family
