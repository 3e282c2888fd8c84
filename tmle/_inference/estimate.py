"""`Estimate`: estimated quantities with their joint uncertainty, which can be stacked and transformed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array

_STEP = 1e-100


@dataclass(frozen=True, eq=False)
class Estimate:
    """P quantities, estimated from J independent units.

    Attributes:
        names: What each of the P `values` is.
        units: The ids of the J units.
        influence: J × P: the influence curve.
        deviations: J × P, whose cross-product is the covariance that is reported.
        df: Gives the degrees of freedom of a linear contrast, from its P coefficients.
    """

    names: Sequence[Any]
    values: Array
    units: pd.Index
    influence: Array
    deviations: Array
    df: Callable[[Array], float]

    @property
    def covariance(self) -> Array:
        """P × P."""
        return self.deviations.T @ self.deviations

    @cached_property
    def errors(self) -> Array:
        """The standard error of each value."""
        return np.linalg.norm(self.deviations, axis=0)

    @cached_property
    def degrees_of_freedom(self) -> Array:
        """Those of each value."""
        return np.array([self.df(each) for each in np.eye(len(self.values))])

    def transform(self, function: Callable[[Array], Array], names: Sequence[Any]) -> "Estimate":
        """Apply the delta method to a `function` from … × P values to … × `names`.

        It is differentiated by the complex step, which is exact for arithmetic, logs and exponentials.
        """
        slopes = function(self.values + 1j * _STEP * np.eye(len(self.values))).imag / _STEP
        values, df = function(self.values), partial(_df_through, self.df, slopes)
        return Estimate(names, values, self.units, self.influence @ slopes, self.deviations @ slopes, df)

    def take(self, places: Sequence[int] | Array) -> "Estimate":
        """Keep some of the values."""
        return self.transform(lambda values: values[..., places], [self.names[place] for place in places])

    def stack(self, others: Sequence["Estimate"]) -> "Estimate":
        """Join estimates, which covary through the units that they share."""
        parts = [self, *others]
        units = self.units.append([part.units for part in others]).unique()
        starts = np.cumsum([0, *(len(part.values) for part in parts)])
        influence, deviations = np.zeros((2, len(units), starts[-1]))
        for part, start, end in zip(parts, starts, starts[1:], strict=False):
            rows = units.get_indexer(part.units)
            influence[rows, start:end] = part.influence * len(units) / len(rows)
            deviations[rows, start:end] = part.deviations
        names = [name for part in parts for name in part.names]
        values = np.concatenate([part.values for part in parts])
        df = partial(_stacked_df, parts, starts[1:-1], len(units) < sum(len(part.units) for part in parts))
        return Estimate(names, values, units, influence, deviations, df)

    def with_errors(self, errors: Array) -> "Estimate":
        """Take other standard errors, and keep the correlations."""
        return replace(self, deviations=self.deviations * errors / np.maximum(self.errors, 1e-300))


def _df_through(df: Callable[[Array], float], slopes: Array, contrast: Array) -> float:
    return df(slopes @ contrast)


def _stacked_df(parts: list[Estimate], cuts: Array, share_units: bool, contrast: Array) -> float:
    """Return Welch–Satterthwaite's degrees of freedom or, if the parts share units, their least."""
    used = [(part, own) for part, own in zip(parts, np.split(contrast, cuts), strict=True) if own.any()]
    df, variances = np.array([(part.df(own), np.sum((part.deviations @ own) ** 2)) for part, own in used]).T
    if share_units or not variances.any():
        return float(df.min())
    with np.errstate(divide="ignore"):
        return float(1 / np.sum((variances / variances.sum()) ** 2 / df))
