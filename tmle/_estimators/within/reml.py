"""The working covariance of the least squares, estimated by restricted maximum likelihood (REML).

Sampling weights say nothing of a cluster's variance, so they enter only the final fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from superlearner_h._data import Array

from .gls import INDEPENDENT, Covariance, Fit, Panel, Weighting, idle_columns, inner

# Residuals whose sum of squares is under this share of the outcomes' are rounding errors.
_PERFECT_FIT = 1e-18
# The least standard deviation of the noise, as a share of the residuals', and the slowest decay.
_LEAST_NOISE = 1e-3
_MOST_DECAY = 0.999
# The wider model's parameters start at least this far from zero, where their gradients vanish.
_LEAST_START = 0.2


def fit_reml(panel: Panel, columns: Array, exposed: Array | None = None) -> Fit:
    """Estimate the working covariance, and fit the J × T × P `columns` under it.

    If the J × T `exposed` cluster-periods are given, each cluster may have an effect and a trend of its own.
    Those random slopes stay if they lower Akaike's criterion.
    """
    idle = idle_columns(panel, columns)
    plain = Fit(Weighting(panel, INDEPENDENT), columns, idle)
    squares = np.sum(plain.residuals * (plain.weighting.precision @ plain.residuals))
    if not squares > _PERFECT_FIT * np.sum(panel.outcome**2):
        return plain
    variance = squares / panel.seen.sum()
    scaled = replace(panel, outcome=panel.outcome / np.sqrt(variance), weights=None)
    likelihood = _Likelihood(scaled, columns, idle)
    point, deviance = likelihood.maximize(np.array([0 if panel.fixed else 0.6, 0.6, 0.6, 0.5]))
    covariance = likelihood.covariance(point)
    if exposed is not None:
        times = np.broadcast_to(panel.places / panel.places[-1], exposed.shape)
        wider = replace(likelihood, slopes_on=np.dstack([exposed, times, np.ones(exposed.shape)]))
        # Two factors start as the effect and the trend, and may come to load on the level too.
        slopes = _LEAST_START * np.eye(3, 2).ravel()
        point, wider_deviance = wider.maximize(np.append(np.maximum(point, _LEAST_START), slopes))
        # A rotation of the two factors changes nothing, so one of their loadings is not a parameter.
        if deviance - wider_deviance > 2 * (len(slopes) - 1):
            covariance = wider.covariance(point)
    return Fit(Weighting(panel, covariance), columns, idle, variance)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """A point has three standard deviations, the decay, and any factors' loadings on `slopes_on`."""

    panel: Panel
    columns: Array
    idle: Array
    slopes_on: Array | None = None

    def covariance(self, point: Array) -> Covariance:
        loadings = None
        if self.slopes_on is not None:
            loadings = self.slopes_on @ point[4:].reshape(self.slopes_on.shape[2], -1)
        return Covariance(point[0] ** 2, point[1] ** 2, point[2] ** 2, point[3], loadings)

    def maximize(self, start: Array) -> tuple[Array, float]:
        """Return the best point, and −2 × its restricted log-likelihood."""
        free = (None, None)
        bounds = [(0, 0) if self.panel.fixed else free, free, (_LEAST_NOISE, None), (0, _MOST_DECAY)]
        found = minimize(
            self._mean_deviance,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds + [free] * (len(start) - len(bounds)),
            options={"ftol": 1e-13, "gtol": 1e-8, "maxiter": 200},
        )
        return found.x, found.fun * self.panel.seen.sum()

    def _mean_deviance(self, point: Array) -> tuple[float, Array]:
        """Return −2 × the restricted log-likelihood over the number of cluster-periods, and its gradient."""
        covariance = self.covariance(point)
        weighting = Weighting(self.panel, covariance)
        fit = Fit(weighting, self.columns, self.idle)
        precision = weighting.precision
        scores = precision @ fit.residuals
        value = weighting.log_determinant + np.linalg.slogdet(fit.information)[1]
        value += np.sum(scores * fit.residuals)

        # The derivatives in each cluster's covariance matrix, J × T × T.
        by_cluster = precision - precision @ weighting.inverse_levels @ precision
        by_cluster -= fit.weighted @ fit.inverse @ fit.weighted.swapaxes(1, 2) + scores * scores.swapaxes(
            1, 2
        )
        total = by_cluster.sum(axis=0)
        lags = self.panel.distances
        gradient = [
            2 * point[0] * total.sum(),
            2 * point[1] * np.sum(total * covariance.decay**lags),
            2 * point[2] * np.einsum("jtt,jt->", by_cluster, self.panel.inverse_sizes),
            covariance.period * np.sum(total * lags * covariance.decay ** np.maximum(lags - 1, 0)),
        ]
        if self.slopes_on is not None:
            gradient.extend(2 * inner(self.slopes_on, by_cluster @ covariance.loadings).ravel())
        count = self.panel.seen.sum()
        return value / count, np.array(gradient) / count
