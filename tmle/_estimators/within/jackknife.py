"""The leave-one-cluster-out jackknife of a GLS fit (CR3), which holds whatever the true covariance.

The working covariance is held, so each cluster's change follows from its whitened residuals and leverages.
"""

import numpy as np
from scipy import sparse

from superlearner_h._data import Array

from .gls import Fit, inner

_FULL_LEVERAGE = 1e-7


def _root(matrices: Array) -> Array:
    """Return the symmetric square roots of positive semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.where(values > 1e-13 * values[..., -1:], values, 0)
    return (vectors * np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


class Jackknife:
    """`deviations` and `influence` are J × P, as in `Estimate`.

    What one cluster alone determines leaves no residual. That part of the covariance, `unchecked`, is taken
    from the working covariance.
    """

    def __init__(self, fit: Fit) -> None:
        weighting, whiten = fit.weighting, _root(fit.weighting.precision)
        columns, residuals = whiten @ fit.centered, whiten @ fit.residuals
        # The hat matrix is the cross-product of these: the columns' part, and the levels' in each stratum.
        self._bases = columns @ _root(fit.inverse), whiten @ _root(weighting.inverse_levels)
        leverages, axes = np.linalg.eigh(sum(each @ each.swapaxes(1, 2) for each in self._bases))
        is_full, plain = leverages > 1 - _FULL_LEVERAGE, columns @ fit.inverse
        rest, along_axes = np.where(is_full, np.inf, 1 - leverages), axes.swapaxes(1, 2) @ plain
        self._loadings, self._strata = axes @ (along_axes / np.sqrt(rest)[..., None]), weighting.panel.strata
        present = weighting.panel.seen.any(axis=1)
        self._count, peers = int(present.sum()), np.bincount(self._strata, present)[self._strata]
        self._alone = inner(*[along_axes * is_full[..., None]] * 2)

        self.influence = len(plain) * (plain * residuals).sum(axis=1)
        changes = (axes @ (along_axes / rest[..., None]) * residuals).sum(axis=1)
        self.deviations = changes * np.sqrt(1 - 1 / np.maximum(peers, 1))[:, None]
        self.unchecked = fit.unit * self._alone

    @property
    def covariance(self) -> Array:
        """P × P."""
        return self.deviations.T @ self.deviations + self.unchecked

    def df(self, contrasts: Array, mixture: Array) -> float:
        """Return Bell and McCaffrey's degrees of freedom for a `mixture` of the P × Q `contrasts`."""
        contrast = contrasts @ (mixture / np.abs(mixture).max())
        loadings = self._loadings @ contrast
        shared, own = ((loadings[:, None, :] @ each)[:, 0] for each in self._bases)
        clusters, periods = own.shape
        places = np.repeat(np.arange(clusters), periods), np.add.outer(self._strata * periods, range(periods))
        levels = sparse.csr_array((own.ravel(), (places[0], places[1].ravel())))
        lengths, explained = (loadings**2).sum(axis=1), (shared**2).sum(axis=1) + (own**2).sum(axis=1)
        overlaps = np.sum((shared.T @ shared) ** 2) + 2 * np.sum((levels.T @ shared) ** 2)
        overlaps += np.sum((levels.T @ levels).data ** 2)
        squares = lengths @ lengths - 2 * lengths @ explained + overlaps
        total = lengths.sum() - explained.sum() + contrast @ self._alone @ contrast
        return float(np.clip(total**2 / max(squares, 1e-300), 1, max(self._count - 1, 1)))
