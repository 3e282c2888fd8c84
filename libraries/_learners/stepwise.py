"""Stepwise regression by AIC."""

from typing import Any, Self

import numpy as np

from libraries._solvers import Blocks, choose_family, independent_columns, maximize_likelihood
from superlearner_h._data import Array

from .base import read_fit
from .glm import Linear


class Stepwise(Linear):
    """Start from all main terms, and drop or add one at a time while AIC falls. A TMLE's exposure stays.

    Wald and score statistics propose each move, and a refit confirms it. Unless the outcome is
    binary, the deviance is divided by the full model's dispersion.

    Args:
        cost: The price of a term: 2 for AIC, log(n) for BIC.
        family: As in `GLM`.
    """

    def __init__(self, cost: float = 2.0, family: str = "auto") -> None:
        self.cost = cost
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None, n_required: int = 0) -> Self:
        """Select terms and fit. The first `n_required` columns are always kept."""
        X, y, weights, _ = read_fit(self, X, y, sample_weight)
        family, design = choose_family(self.family, y), Blocks.build(X, weights)
        y, weights = y[design.order], weights[design.order]
        usable = independent_columns(design.gram(weights))[: max(len(y) - 2, 1 + n_required)]

        def refit(terms: Array) -> tuple[Array, float]:
            found = maximize_likelihood(design, y, weights, family, terms).coefficients
            return found, float(weights @ family.loss(y, design.times(found)))

        chosen = usable
        coefficients, loss = refit(chosen)
        mean, price = family.mean(design.times(coefficients)), self.cost / 2
        if family.linear or not np.isin(y, (0, 1)).all():
            price *= weights @ ((y - mean) ** 2 / family.variance(mean)) / max(len(y) - len(usable), 1)
        while True:
            hessian = design.gram(weights * family.variance(mean))
            changes = _loss_changes(hessian, design.cross(weights * (y - mean)), coefficients, chosen, usable)
            gains = {
                c: (price if c in chosen else -price) - change
                for c, change in changes.items()
                if c > n_required
            }
            for column in sorted(gains, key=lambda c: -gains[c])[:3]:
                terms = np.setxor1d(chosen, [column])
                trial, trial_loss = refit(terms)
                if trial_loss + price * len(terms) < loss + price * (len(chosen) - 1e-9):
                    chosen, coefficients, loss = terms, trial, trial_loss
                    mean = family.mean(design.times(coefficients))
                    break
            else:
                self._keep(design, coefficients, family)
                return self


def _loss_changes(
    hessian: Array, gradient: Array, coefficients: Array, chosen: Array, usable: Array
) -> dict[int, float]:
    """Approximate what dropping each chosen column, or adding each other one, does to the loss."""
    others = np.setdiff1d(usable, chosen)
    inverse = np.linalg.pinv(hessian[np.ix_(chosen, chosen)], hermitian=True)
    between = hessian[np.ix_(chosen, others)]
    information = hessian[others, others] - np.sum(between * (inverse @ between), axis=0)
    drops = coefficients[chosen] ** 2 / np.maximum(inverse.diagonal(), 1e-300)
    adds = -(gradient[others] ** 2) / np.maximum(information, 1e-12)
    return dict(zip([*chosen.tolist(), *others.tolist()], np.concatenate([drops, adds]) / 2, strict=True))
