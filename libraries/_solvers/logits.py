"""Penalized maximum likelihood for multinomial and cumulative logits.

The penalty is half its factor times the sum of the squared slopes of standardized columns. L-BFGS works on
the principal components, scaled by the information at the start, so it takes few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from superlearner_h._data import Array

from .columns import moments

# Separated classes have no maximum. This many steps leave their probabilities as good as 0 and 1.
_MOST_STEPS = 300


@dataclass(frozen=True, eq=False)
class _Components:
    """`scores` is components × rows, and `loadings` takes their slopes back to the columns."""

    scores: Array
    variances: Array
    loadings: Array
    center: Array

    @classmethod
    def of(cls, X: Array, shares: Array) -> "_Components":
        center, scale = moments(X, shares)
        standard = ((X - center) * scale).T
        variances, axes = np.linalg.eigh((standard * shares) @ standard.T)
        kept = variances > 1e-11
        return cls(axes[:, kept].T @ standard, variances[kept], scale[:, None] * axes[:, kept], center)


def fit_multinomial(X: Array, labels: Array, weights: Array, penalty: float) -> tuple[Array, Array]:
    """Return an intercept for each class, and classes × slopes. Each sums to 0 over the classes."""
    shares = weights / weights.sum()
    parts, totals = _Components.of(X, shares), np.bincount(labels, shares)
    design = np.vstack([np.ones(len(X)), parts.scores])
    observed = np.array([np.bincount(labels, row * shares) for row in design]).T
    penalties = np.append(0, np.full(len(parts.variances), penalty))

    def objective(coefficients: Array) -> tuple[float, Array]:
        odds = coefficients @ design
        odds -= (highest := odds.max(axis=0))
        sums = np.exp(odds, out=odds).sum(axis=0)
        odds *= shares / sums
        pulls = penalties * coefficients
        value = shares @ (np.log(sums) + highest) + np.sum((pulls / 2 - observed) * coefficients)
        return value, odds @ design.T - observed + pulls

    start = np.zeros_like(observed)
    start[:, 0] = np.log(totals)
    found = _minimize(objective, start, np.outer(totals, np.append(1, parts.variances)) + penalties)
    found -= found.mean(axis=0)
    slopes = found[:, 1:] @ parts.loadings.T
    return found[:, 0] - slopes @ parts.center, slopes


def fit_cumulative(X: Array, labels: Array, weights: Array, penalty: float) -> tuple[Array, Array]:
    """Return thresholds and slopes, such that logit P(label ≤ k) = thresholds[k] − X @ slopes."""
    shares = weights / weights.sum()
    parts, totals = _Components.of(X, shares), np.bincount(labels, shares)
    count = len(totals) - 1

    def thresholds_of(parameters: Array) -> Array:
        """The parameters are the thresholds' weighted mean, the logs of their gaps, and the slopes."""
        places = np.append(0, np.cumsum(np.exp(parameters[1:count])))
        return parameters[0] + places - masses @ places

    def objective(parameters: Array) -> tuple[float, Array]:
        ends = np.concatenate([[-np.inf], thresholds_of(parameters), [np.inf]])
        slopes, gaps = parameters[count:], np.exp(parameters[1:count])
        linear = slopes @ parts.scores
        # A class's probability is the product of these two and of 1 − exp(−its gap).
        below, above = expit(ends[labels + 1] - linear), expit(linear - ends[labels])
        value = -shares @ np.log((below * above).clip(1e-300)) - totals[1:-1] @ np.log(-np.expm1(-gaps))
        upper, lower = shares * (1 - below), shares * (1 - above)
        pulls = np.bincount(labels, lower)[1:] - np.bincount(labels, upper)[:-1]
        later = np.cumsum((pulls - pulls.sum() * masses)[::-1])[::-1][1:]
        widening = gaps * (later - totals[1:-1] * np.exp(-gaps) / -np.expm1(-gaps))
        gradient: list[Array] = [
            pulls.sum(keepdims=True),
            widening,
            parts.scores @ (upper - lower) + penalty * slopes,
        ]
        return value + penalty * slopes @ slopes / 2, np.concatenate(gradient)

    masses = (totals[1:] + totals[:-1]) / (totals[1:] + totals[:-1]).sum()
    first, spread = logit(np.cumsum(totals)[:-1].clip(1e-15, 1 - 1e-15)), (1 - np.sum(totals**3)) / 3
    start = [np.array([masses @ first]), np.log(np.diff(first).clip(1e-15)), 0 * parts.variances]
    information = [np.array([spread]), totals[1:-1], spread * parts.variances + penalty]
    found = _minimize(objective, np.concatenate(start), np.concatenate(information))
    slopes = parts.loadings @ found[count:]
    return thresholds_of(found) + slopes @ parts.center, slopes


def _minimize(objective: Callable[[Array], tuple[float, Array]], start: Array, information: Array) -> Array:
    steps = 1 / np.sqrt(information)

    def scaled(moves: Array) -> tuple[float, Array]:
        value, gradient = objective(start + steps * moves.reshape(start.shape))
        return value, (steps * gradient).ravel()

    options = {"maxiter": _MOST_STEPS, "gtol": 1e-7, "ftol": 1e-14, "maxcor": 20}
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        moves = minimize(scaled, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options).x
    return start + steps * moves.reshape(start.shape)
