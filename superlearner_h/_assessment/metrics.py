"""Measures of held-out predictions, with standard errors that treat clusters as independent."""

from itertools import compress

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from superlearner_h._data import Array, Clusters, logit

_TIE = 1e-12
_LEAST = 1e-6
_LEAST_TO_RANK = 10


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
    """Return the weighted area under the ROC curve, and its standard error from the influence curve.

    For rows × classes it is the mean over those that are `rankable`, each against the rest.
    """
    pairs = (
        [(outcome, scores)]
        if outcome.ndim == 1
        else compress(zip(outcome.T, scores.T, strict=True), rankable(outcome, clusters))
    )
    found = [_area(events, ranked, clusters) for events, ranked in pairs]
    if not found:
        return np.nan, np.nan
    area, pulls = (np.mean(each, axis=0) for each in zip(*found, strict=True))
    count = np.count_nonzero(clusters.totals)
    return float(area), float(np.sqrt(pulls @ pulls * count / (count - 1))) if count > 1 else np.nan


def rankable(outcome: Array, clusters: Clusters) -> Array:
    """Mark the classes with ten rows, in two clusters or more. A rarer one's luck would move the mean AUC."""
    counts = clusters.sum(outcome * (clusters.weights > 0)[:, None])
    totals = counts.sum(axis=0)
    return (totals >= _LEAST_TO_RANK) & (np.count_nonzero(counts, axis=0) > 1) & (totals < totals.sum())


def _area(outcome: Array, scores: Array, clusters: Clusters) -> tuple[float, Array]:
    events, others = (w / w.sum() for w in (clusters.weights * outcome, clusters.weights * (1 - outcome)))
    distinct, places = np.unique(scores, return_inverse=True)
    ranks = np.cumsum(np.diff(distinct, prepend=distinct[0]) > _TIE)[places]

    def share_below(weights: Array) -> Array:
        at = np.bincount(ranks, weights)
        return (np.cumsum(at) - at / 2)[ranks]

    beaten, beating = share_below(others), 1 - share_below(events)
    area = float(events @ beaten)
    return area, clusters.sum(events * (beaten - area) + others * (beating - area))


def class_scores(outcome: Array, probabilities: Array, clusters: Clusters) -> dict[str, float]:
    """Score rows × classes. For two classes, the Brier score counts one of them."""
    halved = 2 if outcome.shape[1] == 2 else 1
    rows = {
        "log_loss": -np.sum(outcome * np.log(probabilities.clip(_LEAST, 1)), axis=1),
        "brier": np.sum((outcome - probabilities) ** 2, axis=1) / halved,
        "accuracy": outcome[np.arange(len(outcome)), probabilities.argmax(axis=1)],
    }
    found: dict[str, float] = {}
    for name, values in rows.items():
        found[name], found[f"{name}_std_error"] = mean_and_error(clusters.mean(values), clusters.totals)
    return found


def calibration_line(outcome: Array, probabilities: Array, weights: Array) -> tuple[float, float]:
    """Regress the outcome on the predicted log-odds. Perfect calibration has intercept 0 and slope 1."""
    odds = logit(probabilities.clip(_LEAST, 1 - _LEAST))[:, None]
    if np.ptp(odds[weights > 0]) < 1e-9 or not np.ptp(outcome[weights > 0]):  # a constant has no slope
        return np.nan, np.nan
    # Huge weights drown the penalty, whose own argument has another name from scikit-learn 1.10 on.
    heavy = 1e12 * weights / weights.mean()
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-8).fit(odds, outcome, heavy)
    return float(fit.intercept_[0]), float(fit.coef_[0, 0])


def calibration_table(outcome: Array, probabilities: Array, clusters: Clusters) -> pd.DataFrame:
    """Compare predicted and observed risk in up to ten bins of rows."""
    live, rows = clusters.weights > 0, []
    bins = np.searchsorted(np.quantile(probabilities[live], np.linspace(0.1, 0.9, 9)) + _TIE, probabilities)
    for index in np.unique(bins[live]):
        weights = clusters.weights * (bins == index)
        totals = clusters.sum(weights)
        means = clusters.sum(weights * outcome) / np.where(totals > 0, totals, 1)
        observed = mean_and_error(means, totals) if np.count_nonzero(totals) > 1 else (means.sum(), np.nan)
        rows.append([np.count_nonzero(weights), weights @ probabilities / weights.sum(), *observed])
    return pd.DataFrame(rows, columns=["rows", "predicted", "observed", "std_error"]).rename_axis("bin")
