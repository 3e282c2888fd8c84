"""Fit all the folds in one call, with a learner that offers `fit_folds`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError

from .adapter import UNWEIGHTED, FittedLearner, fresh, gives_probabilities, run_settings
from .arguments import parameters, params_of, takes_weights
from .classifiers import as_classes, is_classifier
from .tuning import tuning_counts

_ONE_EACH = "it must give one new learner, or None, for each fold"


def offers_folds(estimator: Any) -> bool:
    """Tell whether a learner has a `fit_folds` that stands for its `fit`.

    One that it inherits does not, once it has its own `fit`. Nor could one `cv` serve every fold.
    """
    for kind in type(estimator).__mro__:
        if "fit_folds" in vars(kind):
            return callable(estimator.fit_folds) and not tuning_counts(params_of(estimator))[0]
        if "fit" in vars(kind):
            break
    return False


def narrowing_folds(outcome: Array, folds: Array) -> Iterator[tuple[int, Array]]:
    """Yield each fold whose absence could narrow the outcome's range, with the outcome of the other rows."""
    for fold in {int(folds[outcome.argmin()]), int(folds[outcome.argmax()])} - {-1}:
        if len(rest := outcome[folds != fold]):
            yield fold, rest


def fit_learners(
    estimator: Any,
    X: Array,
    y: Array,
    weights: Array,
    groups: Array,
    folds: Array,
    *,
    protected: int,
    seed: int,
) -> Iterator[tuple[int, FittedLearner]]:
    """Yield what `fit_learner` would give without each fold, and last for all the rows, under -1.

    Whatever is not yielded is left to `fit_learner`.
    """
    model = fresh(estimator, protected)
    weighted, classifier = takes_weights(model), is_classifier(model, y)
    if y.min() == y.max() or folds.min() == folds.max() or _depends_on_fold(model, y, weighted, classifier):
        return
    constant = {fold for fold, rest in narrowing_folds(y, folds) if rest.min() == rest.max()}
    if classifier:
        rows, y, shares = as_classes(y, weighted)
        X, weights, groups, folds = X[rows], weights[rows] * shares, groups[rows], folds[rows]
    if settings := run_settings(model, params_of(model), seed):
        model.set_params(**settings)
    offered = {"sample_weight": weights / weights.mean(), "groups": groups, "n_required": protected}
    wanted, taken = (offered.keys() & parameters(model, method) for method in ("fit", "fit_folds"))
    if (missing := sorted(wanted - taken)) and "**" not in parameters(model, "fit_folds"):
        raise InputError(f"it must take {' and '.join(missing)}, as fit does")
    # A fold whose rows have no weight is not among them, so the others are numbered anew.
    labels = np.flatnonzero(np.bincount(folds + 1)[1:])
    numbers = np.where(folds < 0, -1, np.searchsorted(labels, folds))
    fits = iter(model.fit_folds(X, y, numbers, **{key: offered[key] for key in wanted}))
    del X  # the caller builds it again, to predict

    def as_learner(fit: Any) -> FittedLearner:
        return FittedLearner(fit, gives_probabilities(fit, y, classifier), () if weighted else (UNWEIGHTED,))

    last = model
    for label in labels.tolist():
        fit = next(fits, model)
        if fit is model or fit is last:
            raise InputError(_ONE_EACH)
        if fit is not None and label not in constant:
            yield label, as_learner(last := fit)
    if list(fits):
        raise InputError(_ONE_EACH)
    yield -1, as_learner(model)


def _depends_on_fold(model: Any, y: Array, weighted: bool, classifier: bool) -> bool:
    """Tell whether the rows of a fold could change how the learner is given its outcome, or asked for it."""
    if classifier:
        return not weighted and bool(((y > 0) & (y < 1)).any())
    return hasattr(model, "predict_proba")
