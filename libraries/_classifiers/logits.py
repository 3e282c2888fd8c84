"""Multinomial and cumulative-logit regression."""

import numbers

import numpy as np
from scipy.special import expit

from libraries._solvers import fit_cumulative, fit_multinomial
from superlearner_h._data import Array
from superlearner_h._support import InputError, shown

from .base import Classifier, softmax


class MultinomialGLM(Classifier):
    """Multinomial logistic regression, as R's `multinom`. Collinear columns and separation do not stop it.

    Args:
        penalty: A ridge penalty on the slopes of standardized columns, as glmnet's lambda with `alpha=0`.

    Attributes:
        intercept_ (numpy.ndarray): One for each class. They sum to 0.
        coef_ (numpy.ndarray): Classes × columns. Each column's slopes sum to 0.
    """

    def __init__(self, penalty: float = 0.0) -> None:
        self.penalty = penalty

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        self.intercept_, self.coef_ = fit_multinomial(X, codes, weights, checked_penalty(self.penalty))

    def _probabilities(self, X: Array) -> Array:
        return softmax(self.intercept_[:, None] + self.coef_ @ X.T)


class CumulativeLogit(Classifier):
    """Proportional-odds regression for ordered classes, as R's `polr`.

    In an ensemble the classes have the outcome's order. Alone, it takes them in sorted order.

    Args:
        penalty: As in `MultinomialGLM`.

    Attributes:
        thresholds_ (numpy.ndarray): The log-odds of each class or an earlier one, where all columns are 0.
        coef_ (numpy.ndarray): Each column's log odds ratio for a later class.
    """

    def __init__(self, penalty: float = 0.0) -> None:
        self.penalty = penalty

    def _fit(self, X: Array, codes: Array, weights: Array) -> None:
        self.thresholds_, self.coef_ = fit_cumulative(X, codes, weights, checked_penalty(self.penalty))

    def _probabilities(self, X: Array) -> Array:
        return np.diff(expit(self.thresholds_[:, None] - X @ self.coef_), axis=0, prepend=0, append=1).T

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # for classes without an order
        return tags


def checked_penalty(penalty: object) -> float:
    """Refuse anything but a number from 0 up."""
    if not isinstance(penalty, numbers.Real) or not 0 <= float(penalty) < np.inf:
        raise InputError(f"penalty must be a number, 0 or more, and is {shown(penalty)}.")
    return float(penalty)
