"""The scale on which series move: the outcome's own, or a logarithmic one if they move in proportion."""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, sum_by

from .series import Series

# The largest changes take no part in the choice, so that one odd outcome does not make it.
_TRIMMED = 0.02
_CLEARLY = 0.95


@dataclass(frozen=True)
class Scale:
    """asinh(outcome / `unit`), which is a logarithm that takes zeros. A unit of 0 changes nothing."""

    unit: float

    @classmethod
    def choose(cls, series: Series, outcome: Array) -> "Scale":
        """Take logarithms if the changes are clearly likelier in proportion to each series' mean size.

        Sizes that differ only over time are no reason, since growth curves level off. `outcome` is by row.
        """
        values, within = series.values[:, 0], np.diff(series.owners) == 0
        if outcome.min() < 0 or len(np.unique(outcome)) < 3:
            return cls(0.0)
        logarithmic, changes = cls(float(outcome[outcome > 0].min())), np.abs(np.diff(values)[within])
        sizes = logarithmic.slopes(sum_by(series.owners, values) / series.lengths)[series.owners[1:][within]]
        usual = changes <= np.quantile(changes, 1 - _TRIMMED, method="higher")
        relative = np.mean(changes[usual] / sizes[usual]) * np.exp(np.log(sizes[usual]).mean())
        return logarithmic if relative < _CLEARLY * changes[usual].mean() else cls(0.0)

    @property
    def floor(self) -> float:
        """Series that move in proportion never cross zero."""
        return 0.0 if self.unit else -np.inf

    def apply(self, values: Array) -> Array:
        """Map outcomes to the scale."""
        return np.arcsinh(values / self.unit) if self.unit else values

    def mean(self, means: Array, variances: Array, peaks: Array) -> Array:
        """Return the mean outcome of a normal distribution on the scale. Great doubt does not inflate it.

        Growth seldom compounds for long, so above a series' peak the scale goes on along its tangent.
        """
        if not self.unit:
            return means
        beyond = np.maximum(means - self.apply(peaks), 0)
        within = self.unit * np.sinh((means - beyond).clip(0)) * np.exp(np.minimum(variances, 1) / 2)
        return within + beyond * self.slopes(peaks)

    def slopes(self, values: Array) -> Array:
        """Return how far the outcome moves, at these values, for one step on the scale."""
        return np.hypot(values, self.unit) if self.unit else np.ones(values.shape)
