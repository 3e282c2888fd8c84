"""Losses. A loss is any callable `loss(outcome, prediction)` that returns one value per element."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import rel_entr

from superlearner_h._data import Array
from superlearner_h._support import InputError, check_choice, check_probability

Loss = Callable[[Array, Array], Array]


class SquaredError:
    """(outcome − prediction)²."""

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        return (outcome - prediction) ** 2

    def derivatives(self, outcome: Array, prediction: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in the prediction."""
        return 2 * (prediction - outcome), np.full(len(outcome), 2.0)


class LogLoss:
    """The negative Bernoulli log-likelihood, for outcomes in [0, 1], fractions included."""

    outcome_range = (0.0, 1.0)
    prediction_range = (1e-6, 1 - 1e-6)

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        prediction = np.clip(prediction, *self.prediction_range)
        return -outcome * np.log(prediction) - (1 - outcome) * np.log1p(-prediction)

    def derivatives(self, outcome: Array, prediction: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in the prediction."""
        event, other = outcome / prediction, (1 - outcome) / (1 - prediction)
        return other - event, event / prediction + other / (1 - prediction)


class ClassLogLoss:
    """One class's term of the negative multinomial log-likelihood: −share × log(prediction)."""

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        return -outcome * np.log(np.maximum(prediction, 1e-12))

    def derivatives(self, outcome: Array, prediction: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in the prediction."""
        return -outcome / prediction, outcome / prediction**2


class PoissonDeviance:
    """Twice the Poisson log-likelihood ratio, for counts, and for rates with time as the weight.

    A prediction counts as at least 1e-10 of its outcome, which keeps the loss finite in any units.
    """

    outcome_range = (0.0, np.inf)
    prediction_range = (0.0, np.inf)

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        prediction = np.maximum(prediction, 1e-10 * outcome)
        return 2 * (rel_entr(outcome, prediction) - outcome + prediction)

    def derivatives(self, outcome: Array, prediction: Array) -> tuple[Array, Array]:
        """Return the first and second derivatives in the prediction."""
        prediction = np.where(outcome > 0, np.maximum(prediction, 1e-10 * outcome), 1)
        return 2 * (1 - outcome / prediction), 2 * outcome / prediction**2


@dataclass(frozen=True)
class Quantile:
    """The pinball loss, for predicting a quantile of the outcome: `SuperLearner(loss=Quantile(0.9))`.

    Args:
        quantile: The share of outcomes that should lie below the prediction.
    """

    quantile: float

    def __post_init__(self) -> None:
        check_probability("quantile", self.quantile)

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        return (outcome - prediction) * (self.quantile - (outcome < prediction))


@dataclass(frozen=True)
class AbsoluteError(Quantile):
    """|outcome − prediction|, which is least at the median."""

    quantile: float = 0.5

    def __call__(self, outcome: Array, prediction: Array) -> Array:
        return np.abs(outcome - prediction)


LOSSES: dict[str, Loss] = {
    "squared_error": SquaredError(),
    "log_loss": LogLoss(),
    "poisson": PoissonDeviance(),
    "absolute": AbsoluteError(),
}


def find_loss(loss: Any) -> Loss:
    """Accept a loss or its name."""
    if loss is Quantile or (isinstance(loss, str) and loss == "quantile"):
        raise InputError("Say which quantile, as in loss=Quantile(0.9).")
    if callable(loss):
        return loss() if isinstance(loss, type) else loss
    check_choice("loss", loss, list(LOSSES))
    return LOSSES[loss]


def check_outcome(loss: Loss, outcome: Array) -> None:
    """Refuse an outcome that the loss cannot score, and a loss that does not score elementwise."""
    low, high = getattr(loss, "outcome_range", (-np.inf, np.inf))
    least, most = outcome.min(), outcome.max()
    if least < low or most > high:
        raise InputError(
            f"This loss needs an outcome between {low:g} and {high:g}, and the outcome runs from "
            f"{least:g} to {most:g}. Rescale it, or use loss='squared_error'."
        )
    if 0 < most < 100 * prediction_range(loss)[0]:
        raise InputError(
            f"This loss keeps predictions above {prediction_range(loss)[0]:g}, and the outcome is at most "
            f"{most:g}. Rescale it, or use loss='squared_error'."
        )
    if isinstance(loss, Quantile) and least < most and np.isin(outcome, (0, 1)).all():
        raise InputError(
            "A median or quantile of a binary outcome is just 0 or 1. For its probability, use "
            "loss='squared_error' or 'log_loss'."
        )
    ends = np.array([least, most])
    if np.shape(loss(ends, np.full(2, (least + most) / 2))) != ends.shape:
        raise InputError("A loss must return one value per element of the outcome. Do not average them.")


def is_for_rates(loss: Loss) -> bool:
    """Tell whether the outcome is a count or a rate by its loss, whatever its values. Weights are times."""
    return isinstance(loss, PoissonDeviance)


def quantile_of(loss: Loss) -> float | None:
    """Return the quantile that a built-in loss asks for, if it asks for one."""
    return float(loss.quantile) if isinstance(loss, Quantile) else None


def targets_mean(loss: Loss, outcome: Array) -> bool:
    """Tell whether a loss is least at the mean, by trying it on lopsided mixtures of the extreme outcomes."""
    if isinstance(loss, SquaredError | LogLoss | ClassLogLoss | PoissonDeviance | Quantile):
        return not isinstance(loss, Quantile)
    ends = np.array([outcome.min(), outcome.max()])
    for weights in (np.array([0.8, 0.2]), np.array([0.3, 0.7])):
        places = weights @ ends + np.ptp(ends) * np.array([0, -0.02, 0.02])
        at_mean, *beside = (risk(loss, ends, np.full(2, place), weights) for place in places)
        if min(beside) < at_mean:
            return False
    return True


def prediction_range(loss: Loss) -> tuple[float, float]:
    """Return the range to which candidates' predictions are clipped under this loss."""
    return getattr(loss, "prediction_range", (-np.inf, np.inf))


def risk(loss: Loss, outcome: Array, prediction: Array, weights: Array) -> float:
    """Return the weighted mean loss."""
    return float(weights @ loss(outcome, prediction) / weights.sum())


def risks(loss: Loss, outcome: Array, predictions: Array, weights: Array) -> Array:
    """Return the risk of each column of `predictions`."""
    return np.array([risk(loss, outcome, column, weights) for column in predictions.T])
