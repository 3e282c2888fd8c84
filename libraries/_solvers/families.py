"""The two families of regression: logistic for outcomes in [0, 1], least squares otherwise."""

import math

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import expit
from superlearner_h._support import InputError, check_choice

# An outcome of a smaller range lies in [0, 1] by its units, and a logistic fit would lose it in rounding.
_NARROWEST = 1e-5


class Gaussian:
    """Least squares."""

    name = "gaussian"
    linear = True

    def link(self, mean: float) -> float:
        """Map a mean to the linear scale."""
        return mean

    def mean(self, linear: Array) -> Array:
        """Map the linear scale to means."""
        return linear

    def variance(self, mean: Array) -> Array:
        """Return the variance function, which is also the working weight."""
        return np.ones_like(mean)

    def loss(self, outcome: Array, linear: Array) -> Array:
        """Return the negative log-likelihood, up to a constant."""
        return (outcome - linear) ** 2 / 2


class Binomial(Gaussian):
    """Logistic regression, fractions included."""

    name = "binomial"
    linear = False

    def link(self, mean: float) -> float:
        return math.log(max(mean, 1e-12) / max(1 - mean, 1e-12))

    def mean(self, linear: Array) -> Array:
        return expit(linear)

    def variance(self, mean: Array) -> Array:
        return np.maximum(mean * (1 - mean), 1e-13)

    def loss(self, outcome: Array, linear: Array) -> Array:
        return np.log1p(np.exp(-np.abs(linear))) + np.maximum(linear, 0) - outcome * linear


Family = Gaussian
FAMILIES: dict[str, Family] = {"gaussian": Gaussian(), "binomial": Binomial()}


def choose_family(name: str, outcome: Array) -> Family:
    """Resolve `"auto"`, and refuse a logistic fit to an outcome outside [0, 1]."""
    check_choice("family", name, ["auto", *FAMILIES])
    bounded = outcome.min() >= 0 and outcome.max() <= 1
    if name == "binomial" and not bounded:
        raise InputError(
            f"family='binomial' needs an outcome between 0 and 1, and this one runs from {outcome.min():g} "
            f"to {outcome.max():g}. Use family='gaussian'."
        )
    if name == "auto":
        name = "binomial" if bounded and not 0 < np.ptp(outcome) < _NARROWEST else "gaussian"
    return FAMILIES[name]
