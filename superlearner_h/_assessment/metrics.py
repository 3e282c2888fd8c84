"""Measures of held-out predictions, with standard errors that treat clusters as independent."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from superlearner_h._data import Array, Clusters, Sample
from superlearner_h._ensemble import logit

_TIE = 1e-12


def mean_and_error(values: Array, totals: Array) -> tuple[float, float]:
    """Return the weighted mean over clusters, and its standard error."""
    shares, count = totals / totals.sum(), np.count_nonzero(totals)
    mean = shares @ values
    if count < 2:
        return float(mean), np.nan
    return float(mean), float(np.sqrt(np.sum((shares * (values - mean)) ** 2) * count / (count - 1)))


def level_folds(probabilities: Array, levels: Array, folds: Array) -> Array:
    """Scale each fold's odds so that all the folds' fits have one mean risk, where they had `levels`.

    Leaving out clusters of high risk lowers a fit's level, and so the very predictions for those clusters.
    Ranked together as they are, even a constant's predictions would run against the outcome.
    """
    if levels.min() <= 0 or levels.max() >= 1:
        return probabilities
    inside = probabilities.clip(0, 1)
    scaled = inside * np.exp(logit(levels).mean() - logit(levels))[folds]
    return scaled / (1 - inside + scaled) + (probabilities - inside)


def auc(outcome: Array, scores: Array, clusters: Clusters) -> tuple[float, float]:
    """Return the weighted area under the ROC curve, and its standard error from the influence curve."""
    events, others = (w / w.sum() for w in (clusters.weights * outcome, clusters.weights * (1 - outcome)))
    distinct, places = np.unique(scores, return_inverse=True)
    ranks = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _TIE)[places]

    def share_below(weights: Array) -> Array:
        at = np.bincount(ranks, weights)
        return (np.cumsum(at) - at / 2)[ranks]

    beaten, beating = share_below(others), 1 - share_below(events)
    area, count = events @ beaten, np.count_nonzero(clusters.totals)
    pulls = clusters.sum(events * (beaten - area) + others * (beating - area))
    return float(area), float(np.sqrt(pulls @ pulls * count / (count - 1))) if count > 1 else np.nan


def calibration_line(outcome: Array, probabilities: Array, weights: Array) -> tuple[float, float]:
    """Regress the outcome on the predicted log-odds. Perfect calibration has intercept 0 and slope 1."""
    odds = logit(probabilities.clip(1e-6, 1 - 1e-6))[:, None]
    if np.ptp(odds[weights > 0]) < 1e-9:  # a constant has no slope
        return np.nan, np.nan
    # Huge weights drown the penalty, whose own argument has another name from scikit-learn 1.10 on.
    heavy = 1e12 * weights / weights.mean()
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit(odds, outcome, heavy)
    return float(fit.intercept_[0]), float(fit.coef_[0, 0])


def calibration_table(sample: Sample, probabilities: Array) -> pd.DataFrame:
    """Compare predicted and observed risk in up to ten bins of rows."""
    clusters, rows = sample.clusters, []
    live = clusters.weights > 0
    bins = np.searchsorted(np.quantile(probabilities[live], np.linspace(0.1, 0.9, 9)) + _TIE, probabilities)
    for index in np.unique(bins[live]):
        weights = clusters.weights * (bins == index)
        totals = clusters.sum(weights)
        means = clusters.sum(weights * sample.outcome) / np.where(totals > 0, totals, 1)
        observed = mean_and_error(means, totals) if np.count_nonzero(totals) > 1 else (means.sum(), np.nan)
        rows.append([np.count_nonzero(weights), weights @ probabilities / weights.sum(), *observed])
    return pd.DataFrame(rows, columns=["rows", "predicted", "observed", "std_error"]).rename_axis("bin")
