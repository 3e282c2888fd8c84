"""Generalized least squares on J clusters × T periods, under a given working covariance.

Every model has a level for each period in each stratum. Those levels are absorbed, and never become columns.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from superlearner_h._data import Array

_NULL = 1e-9
# A random level with so many times the other variances acts as a fixed effect.
_FIXED = 1e6


@dataclass(frozen=True, eq=False)
class Panel:
    """The cluster-periods' mean `outcome` and their `sizes`, J × T. Both are zero where nobody was seen.

    `strata` goes by cluster. With `fixed`, each cluster has a fixed effect in place of a random one.
    `places` are the periods' steps from the first. Any sampling `weights` go by cluster, with a mean of 1.
    """

    outcome: Array
    sizes: Array
    strata: Array
    places: Array
    fixed: bool
    weights: Array | None = None

    @cached_property
    def seen(self) -> Array:
        """J × T: the cluster-periods with an outcome."""
        return self.sizes > 0

    def keep(self, cells: Array) -> "Panel":
        """Keep the marked cluster-periods."""
        return replace(self, outcome=self.outcome * cells, sizes=self.sizes * cells)

    @cached_property
    def membership(self) -> sparse.csr_array:
        """Strata × J."""
        return sparse.csr_array((np.ones(len(self.strata)), (self.strata, np.arange(len(self.strata)))))

    @cached_property
    def distances(self) -> Array:
        """T × T: how many steps apart."""
        return np.abs(self.places - self.places[:, None])

    @cached_property
    def inverse_sizes(self) -> Array:
        """J × T: the variance of each mean's sampling noise, as a multiple of the average one."""
        inverse = self.seen / np.where(self.seen, self.sizes, 1)
        return inverse / inverse[self.seen].mean()

    @cached_property
    def idle_levels(self) -> Array:
        """Strata × T × T: the projection on the levels that the data do not determine."""
        return _null_projection(_by_stratum(self, _precision(self, INDEPENDENT)[0]))


@dataclass(frozen=True, eq=False)
class Covariance:
    """The variances of a cluster's lasting level, of its level in a period, and of the average noise.

    A period's level is correlated with the next one's by `decay`, as a first-order autoregression. Any
    random slopes are J × T × Q `loadings` on independent standard normal factors.
    """

    cluster: float
    period: float
    noise: float
    decay: float
    loadings: Array | None = None


INDEPENDENT = Covariance(0, 0, 1, 0)


def _covariances(panel: Panel, covariance: Covariance) -> Array:
    """Return J × T × T, in which a period that was not seen stands alone with a variance of 1."""
    pairs = panel.seen[:, :, None] & panel.seen[:, None, :]
    periods = np.arange(panel.seen.shape[1])
    matrices = pairs * (covariance.cluster + covariance.period * covariance.decay**panel.distances)
    matrices = matrices.astype(float, copy=False)
    if covariance.loadings is not None:
        matrices += pairs * (covariance.loadings @ covariance.loadings.swapaxes(1, 2))
    matrices[:, periods, periods] += covariance.noise * panel.inverse_sizes + ~panel.seen
    return matrices


def _precision(panel: Panel, covariance: Covariance) -> tuple[Array, float]:
    """Return the inverse covariances, J × T × T, and their share of the REML criterion."""
    pairs = panel.seen[:, :, None] & panel.seen[:, None, :]
    matrices = _covariances(panel, covariance)
    precision, log_determinant = np.linalg.inv(matrices) * pairs, np.linalg.slogdet(matrices)[1].sum()
    if panel.fixed:
        sums = precision.sum(axis=2)
        totals = np.where(panel.seen.any(axis=1), sums.sum(axis=1), 1)
        precision -= sums[:, :, None] * sums[:, None, :] / totals[:, None, None]
        log_determinant += np.log(totals).sum()
    return precision, log_determinant


def _by_stratum(panel: Panel, values: Array) -> Array:
    sums = panel.membership @ values.reshape(len(values), math.prod(values.shape[1:]))
    return sums.reshape(len(sums), *values.shape[1:])


def _null_projection(matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * (values < _NULL)[..., None, :]) @ vectors.swapaxes(-1, -2)


class Weighting:
    """A panel under one working covariance. `inverse_levels` is each cluster's stratum's, J × T × T."""

    def __init__(self, panel: Panel, covariance: Covariance) -> None:
        self.panel, self.covariance = panel, covariance
        self.precision, log_determinant = _precision(panel, covariance)
        if panel.weights is not None:
            self.precision *= panel.weights[:, None, None]
        levels = _by_stratum(panel, self.precision) + panel.idle_levels
        self.inverse_levels = np.linalg.inv(levels)[panel.strata]
        self.log_determinant = log_determinant + np.linalg.slogdet(levels)[1].sum()

    def center(self, columns: Array) -> Array:
        """Take the fitted levels off J × T × P columns."""
        sums = _by_stratum(self.panel, self.precision @ columns)[self.panel.strata]
        return (columns - self.inverse_levels @ sums) * self.panel.seen[..., None]


def inner(first: Array, second: Array) -> Array:
    """Sum the cross-products of J × T × P and J × T × Q over the cluster-periods."""
    cells = first.shape[0] * first.shape[1]
    return first.reshape(cells, first.shape[2]).T @ second.reshape(cells, second.shape[2])


def idle_columns(panel: Panel, columns: Array) -> Array:
    """Return P × P: the projection on the coefficients that the data do not determine."""
    plain = Weighting(replace(panel, weights=None), INDEPENDENT)
    centered = plain.center(columns)
    return _null_projection(inner(centered, plain.precision @ centered) / np.sqrt(panel.seen.sum()))


def estimable(idle: Array) -> Array:
    """Mark the coefficients that the data determine, given `idle_columns`."""
    return np.diag(idle) < _NULL


class Fit:
    """The GLS fit of J × T × P columns. `centered` and `residuals` are net of the levels.

    The working covariance is a multiple of `unit`, which is a variance on the outcome's scale.
    """

    def __init__(self, weighting: Weighting, columns: Array, idle: Array, unit: float = 0) -> None:
        self.weighting, self.idle, self.unit = weighting, idle, unit
        both = weighting.center(np.concatenate([columns, weighting.panel.outcome[..., None]], axis=2))
        self.centered, outcome = both[..., :-1], both[..., -1:]
        self.weighted = weighting.precision @ self.centered
        self.information = inner(self.centered, self.weighted) + idle
        self.inverse = np.linalg.inv(self.information)
        self.coefficients = self.inverse @ inner(self.weighted, outcome)[:, 0]
        self.residuals = outcome - self.centered @ self.coefficients[:, None]

    @property
    def estimable(self) -> Array:
        """Mark the coefficients that the data determine."""
        return estimable(self.idle)


def innovations(fit: Fit) -> Array:
    """Return J × T: each residual, less what its cluster's earlier ones predict, standardized."""
    panel, covariance = fit.weighting.panel, fit.weighting.covariance
    if panel.fixed:
        covariance = replace(covariance, cluster=_FIXED * (covariance.period + covariance.noise))
    return np.linalg.solve(np.linalg.cholesky(_covariances(panel, covariance)), fit.residuals)[..., 0]
