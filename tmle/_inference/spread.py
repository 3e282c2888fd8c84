"""The sampling spread of the arms' means, kept so that any contrast of them can be given its error."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from superlearner_h._data import Array

from .contrasts import Effects


@dataclass(frozen=True, eq=False)
class Errors:
    """A standard error (`sizes`) and degrees of freedom per defined contrast.

    `contributions` is units × contrasts. Two estimates from the same units correlate as these do.
    """

    sizes: Array
    df: Array
    contributions: Array

    @property
    def roots(self) -> Array:
        """Units × contrasts, whose cross products are the covariances."""
        centered = self.contributions - self.contributions.mean(axis=0)
        return centered / np.maximum(np.linalg.norm(centered, axis=0), 1e-300) * self.sizes


class Spread(Protocol):
    """What each way of estimating the variance leaves behind."""

    def of(self, effects: Effects) -> Errors:
        """Return the errors of the defined contrasts."""


@dataclass(frozen=True, eq=False)
class Curve:
    """An influence curve, units × arms, whose variance counts `factor` times."""

    curve: Array
    df: float
    factor: float

    def of(self, effects: Effects) -> Errors:
        """Take the sample variance."""
        curve = self.curve @ effects.gradients
        sizes = curve.std(axis=0, ddof=1) * np.sqrt(self.factor / len(curve))
        return Errors(sizes, np.full(len(sizes), self.df), curve)


@dataclass(frozen=True, eq=False)
class Replicates(Curve):
    """The means of resamples too, whose variance counts `factor` times instead."""

    means: Array

    def of(self, effects: Effects) -> Errors:
        """Use the delta method for a contrast that is undefined in some."""
        values = effects.values(self.means)
        values = np.where(np.isfinite(values).all(axis=0), values, self.means @ effects.gradients)
        return Errors(
            np.sqrt(self.factor * values.var(axis=0)),
            np.full(values.shape[1], self.df),
            self.curve @ effects.gradients,
        )
