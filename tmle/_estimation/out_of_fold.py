"""Out-of-fold predictions for the candidates that may memorize their rows or clusters.

Such a fit leaves too little of the residuals for the targeting step, or predicts each cluster's own exposure,
and the estimate is then no longer doubly robust. Cross-validated TMLE (Zheng and van der Laan, 2011) avoids
that. Here it is applied candidate by candidate, with the fits that the cross-validation has already made.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, MinMaxScaler, RobustScaler, StandardScaler

from superlearner_h._data import Array, Clusters, Covariates, Sample
from superlearner_h._ensemble import (
    FEW_UNITS,
    Constant,
    FittedCandidate,
    Override,
    Protected,
    count_coefficients,
    is_regression,
)

# A regression keeps at least this share of the residuals that twice its mean leverage would leave.
_KEPT = 0.9
# However many its columns, a fit that keeps less than this share of them has memorized.
_LEAST_KEPT = 1 / 3
# In a smaller study a few covariates can outnumber the clusters, and regressions keep the paper's numbers.
_LEAST_UNITS = 20
# Steps that leave a regression on its own columns. The text is "passthrough".
_PLAIN_STEPS = (MaxAbsScaler, MinMaxScaler, RobustScaler, SimpleImputer, StandardScaler, str)


@dataclass(frozen=True, eq=False)
class Held(FittedCandidate):
    """A fit that has already predicted the whole study, under each of the `overrides`."""

    overrides: Sequence[Override]
    predictions: Sequence[Array]

    @classmethod
    def of(cls, fit: FittedCandidate, overrides: Sequence[Override], predictions: Sequence[Array]) -> "Held":
        """Stand in for `fit`."""
        return cls(fit.design, None, False, overrides, predictions, first_new_group=fit.first_new_group)

    def predict(
        self,
        covariates: Covariates,
        clusters: Clusters,
        chosen: Array | None = None,
        override: Override | None = None,
        units: Array | None = None,
    ) -> Array:
        return self.predictions[self.overrides.index(override or {})]


def may_memorize(fit: FittedCandidate, sample: Sample) -> bool:
    """Tell whether a fit has covariates, and is anything but a mean or a small regression of ours."""
    if isinstance(fit.model, Constant) or set(fit.design.used) <= set(sample.features([])):
        return False
    if _is_ours(fit.model) and is_regression(fit.model):
        return _has_many_coefficients(fit, sample)
    return True


def _is_ours(model: Any) -> bool:
    """Tell whether a fitted learner is built in, perhaps tuned, or after steps that only scale or screen."""
    if isinstance(model, Pipeline):
        *head, (_, last) = model.steps
        return all(_is_plain(step) for _, step in head) and _is_ours(last)
    if isinstance(model, TransformedTargetRegressor):
        return _is_ours(model.regressor_)
    if isinstance(model, GridSearchCV | RandomizedSearchCV):
        return _is_ours(model.best_estimator_)
    return type(model).__module__.startswith("libraries.")


def _is_plain(step: Any) -> bool:
    if isinstance(step, Protected):
        return all(_is_plain(inner) for _, inner in step.estimator.steps)
    return isinstance(step, _PLAIN_STEPS) or hasattr(step, "get_support")


def _has_many_coefficients(fit: FittedCandidate, sample: Sample) -> bool:
    """Up to 40 units the jackknife refits a regression, and only one that could fit them all is suspect."""
    count = count_coefficients(fit.model)
    if sample.n_units > FEW_UNITS:
        return 2 * count >= sample.n_units
    return not fit.design.pooled and _LEAST_UNITS <= len(sample.clusters) <= count


def memorizes(fit: FittedCandidate, sample: Sample, held_out: Array) -> bool:
    """Tell whether a fit is no regression, or absorbs more of its residuals than one on its columns would.

    A least-squares residual is 1 − h times the `held_out` one, for a leverage h whose mean is the number of
    coefficients over the number of clusters.
    """
    if not is_regression(fit.model):
        return True
    clusters = sample.clusters
    fitted = fit.predict(sample.covariates, clusters, units=sample.units)
    before = np.abs(clusters.mean(sample.outcome - held_out))
    after = np.abs(clusters.mean(sample.outcome - fitted))
    width = len(fit.design.labels(sample.covariates.columns))
    leverage = (1 + width) / sample.n_units
    least = max(_KEPT * (1 - 2 * leverage), _LEAST_KEPT)
    is_expanded = count_coefficients(fit.model) > width
    if is_expanded or _has_many_coefficients(fit, sample):
        least = _KEPT
    return bool(np.median(after - least * before) < -1e-9)


def predict_out_of_fold(
    fits: list[list[FittedCandidate]], folds: list[Array], sample: Sample, overrides: Sequence[Override]
) -> FittedCandidate:
    """Predict each unit with the fit that left it out, and average over the repetitions of the `folds`."""
    predictions = np.zeros((len(overrides), len(sample.outcome)))
    for labels, by_fold in zip(folds, fits, strict=True):
        for fold, fit in enumerate(by_fold):
            chosen = labels == fold
            rows = sample.clusters.spread(chosen)
            for total, override in zip(predictions, overrides, strict=True):
                total[rows] += fit.predict(sample.covariates, sample.clusters, chosen, override, sample.units)
    return Held.of(fits[0][0], overrides, list(predictions / len(folds)))
