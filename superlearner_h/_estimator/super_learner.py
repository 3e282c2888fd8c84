"""`SuperLearner`: the ensemble as a scikit-learn estimator."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from superlearner_h._data import Array, Table, effect_notes, imputation_notes, read_training
from superlearner_h._ensemble import (
    Ensemble,
    Levels,
    Scoring,
    capped_note,
    check_outcome,
    fit_ensemble,
    is_adaptive,
    quantile_of,
    table_folds,
    weigh,
)
from superlearner_h._support import InputError, check_probability, counted, shown, warn

from .intervals import mean_intervals, row_intervals
from .knowing import check_knowable, known_notes, with_rows, with_training_clusters
from .model import Model, Record, calibrated, missed_quantile
from .plots import plot_effects, plot_weights
from .predicting import known_rows, lone_share, means_of, read_more, rows_of
from .row_errors import with_row_calibrations
from .settings import WithLibrary, grouping_of, plan_of
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _may_be_binary(ensemble: "SuperLearner") -> bool:
    return not hasattr(ensemble, "_model") or ensemble._model.classes is not None


class SuperLearner(RegressorMixin, WithLibrary):
    """A cross-validated blend of cluster-level and pooled learners.

    Args:
        library: A dict of name → candidate, a list of candidates, the name of a published library,
            or a function from a `Task` to one of these. A bare estimator means `Pooled(estimator)`.
        cluster: The column of `X` that holds cluster ids, or a list of columns whose combination does. It
            is never a covariate. Without it, clusters come from `groups`; with neither, each row is its
            own cluster.
        subcluster: The column, or columns, of a middle level, such as classes in schools. Its ids are read
            within their cluster, which stays the independent unit.
        known_clusters: Use a training cluster's own outcomes to predict more of its rows. The model then
            holds the clusters' ids and effects.
        time: The column of `X` that says when each row was seen, to forecast later rows of known clusters. It
            holds numbers, dates, numbered names or ordered categories, and is a covariate too.
        loss: `"squared_error"`, `"log_loss"`, `"poisson"`, `"absolute"`, a `Quantile`, or a callable
            `loss(outcome, prediction)` that returns one value per element. For a rate, `y` is events over
            time and `sample_weight` the time.
        loss_level: `"cluster"` scores candidates on cluster means, `"individual"` on rows.
        metalearner: `"convex"`, `"discrete"`, or a callable
            `metalearner(predictions, outcome, weights, loss)` that returns one weight per candidate.
        cv: A number of folds, a splitter, or one fold label per row. `None` leaves one cluster out
            up to 40 clusters, and uses 10 folds up to 5,000 and 5 beyond.
        repeats: How often to repeat the cross-validation on new folds. One set of weights is fitted
            to all the repetitions.
        n_jobs: The number of workers, as in joblib. It never changes a result.
        random_state: The seed of the folds, and of each learner whose own `random_state` is `None`.

    Attributes:
        n_features_in_ (int): The number of columns of `X`, the cluster id included.
        feature_names_in_ (numpy.ndarray): Their names, when all are text.
    """

    # For estimators that were pickled without them.
    subcluster: Any = None
    known_clusters = False
    time: Any = None

    def __init__(
        self,
        library: Any = "default",
        *,
        cluster: Hashable | Sequence[Hashable] | None = None,
        subcluster: Hashable | Sequence[Hashable] | None = None,
        known_clusters: bool = False,
        time: Hashable | None = None,
        loss: Any = "squared_error",
        loss_level: str = "cluster",
        metalearner: Any = "convex",
        cv: Any = None,
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.library = library
        self.cluster = cluster
        self.subcluster = subcluster
        self.known_clusters = known_clusters
        self.time = time
        self.loss = loss
        self.loss_level = loss_level
        self.metalearner = metalearner
        self.cv = cv
        self.repeats = repeats
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Cross-validate the library, find the weights, and refit each candidate on all the data.

        Args:
            X: A pandas, polars or Arrow table, or an array. Columns may be numeric, boolean, text,
                categorical or dates, with missing values.
            y: Numbers, or two labels, of which the later in sorted order counts as 1.
            sample_weight: The weight of each row (w_ij). By default clusters count equally.
            groups: The cluster of each row, when `cluster` names no column.
        """
        table, classes, names = read_training(X, y, grouping_of(self, groups, sample_weight))
        plan = plan_of(self, table.sample)
        if self.known_clusters:
            check_knowable(table, plan)
        folds, labels = table_folds(table, self.cv, self.repeats, plan.seed)
        ensemble, fitted = fit_ensemble(table.sample, plan, folds)
        columns = table.sample.covariates.columns
        notes = [
            *table.notes,
            *capped_note(self.cv, folds[0]),
            *effect_notes(columns, raw=ensemble.has_raw),
            *imputation_notes(columns, raw=ensemble.has_raw),
        ]
        if classes is not None and classes.dtype == object:
            notes.append(f"Predictions are probabilities of {shown(classes[1])}.")
        if unweighted := np.count_nonzero(table.sample.clusters.weights == 0):
            notes.append(f"{counted(unweighted, 'row')} with weight zero took no part in the fit.")
        for message in ensemble.warnings:
            warn(message)
        grouped, outcome = bool(table.sample.clusters.sizes.max() > 1), getattr(y, "name", None)
        model = Model(
            ensemble,
            columns,
            names,
            classes,
            [],
            grouped,
            notes,
            outcome=outcome if isinstance(outcome, str) else None,
            clock=table.clock,
            dates=table.dates,
        )
        return self._finish(model, Record(table, labels[folds[0]], fitted.predictions, plan))

    def _finish(self, model: Model, record: Record) -> Self:
        """Become the fitted estimator for newly found weights."""
        model = calibrated(replace(model, prior=None, known=None, row_calibrations=None), record)
        model = replace(model, lone_share=lone_share(model.ensemble, record.table.sample))
        for message in missed_quantile(model, record):
            warn(message)
        return self._adopt(with_training_clusters(model, record) if self.known_clusters else model, record)

    def _adopt(self, model: Model, record: Record | None) -> Self:
        """Become the fitted estimator for `model`."""
        self._model, self._record = model, record
        self.n_features_in_ = len(model.names)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in model.names):
            self.feature_names_in_ = np.array(model.names, dtype=object)
        return self

    def update(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Return a copy that also knows these rows' clusters, new ones included. It refits no learner.

        Give each row once: the rows of training are known already if `known_clusters` was set.
        The arguments are as in `fit`.
        """
        check_is_fitted(self)
        if y is None:
            raise InputError("update learns from outcomes, and y is None. Pass the rows' outcomes.")
        table = read_more(self._model, X, grouping_of(self, groups, sample_weight), y)
        return copy.copy(self)._adopt(with_rows(self._model, self._record, table), self._record)

    def predict(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict each row's expected outcome, in input order. For a binary outcome, a probability.

        The rows of a cluster, weighted by `sample_weight`, average to its `predict_clusters` value,
        so pass each new cluster whole. A row of a known cluster may come alone. Under `"absolute"` or a
        `Quantile`, this is the row's own median or quantile, and those do not average.
        """
        table = self._read(X, groups, sample_weight)
        return table.order.restore_rows(rows_of(self._model, table, known_rows(self._model, table)))

    @available_if(_may_be_binary)
    def predict_proba(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict the probability of each of `classes_`, for a binary outcome."""
        probability = self.predict(X, groups, sample_weight)
        return np.column_stack([1 - probability, probability])

    def predict_clusters(
        self, X: Any, groups: Any = None, sample_weight: Any = None, *, level: Any = None
    ) -> pd.Series:
        """Predict the mean outcome of each cluster's rows, as a Series sorted by id.

        With `level`, the subclusters' column or `"subcluster"`, predict theirs.
        """
        table = self._read(X, groups, sample_weight)
        return means_of(self._model, table, known_rows(self._model, table), self._depth(level))

    def predict_intervals(
        self,
        X: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        confidence: float = 0.9,
        level: Any = None,
    ) -> pd.DataFrame:
        """Return `prediction`, `lower` and `upper` for the mean outcome of each cluster's rows.

        `level` is as in `predict_clusters`, or `"individual"` for each row's own outcome, in input order.
        Intervals assume that new clusters are like the training ones and, without `time`, that a known
        cluster's new rows are like its old ones.
        """
        check_probability("confidence", confidence)
        table = self._read(X, groups, sample_weight)
        by_row = (
            isinstance(level, str) and level == "individual" and level not in (self.cluster, self.subcluster)
        )
        model = self._model
        if by_row or model.forecaster is not None:
            model = with_row_calibrations(model, self._record)
        if by_row:
            return row_intervals(model, table, confidence)
        return mean_intervals(model, table, self._depth(level), confidence)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of the row predictions."""
        predictions, classes = self.predict(X, groups), self._model.classes
        outcome = np.asarray(y) if classes is None or classes.dtype != object else np.asarray(y) == classes[1]
        return float(r2_score(outcome, predictions, sample_weight=sample_weight))

    def reweight(self, *, loss: Any = None, loss_level: str | None = None, metalearner: Any = None) -> Self:
        """Return a fitted copy with new weights. It reuses the cross-validation, and the learners' fits."""
        record, other = self._cross_validation(), copy.copy(self)
        if self._model.updated:
            raise InputError(
                "New weights would lose the rows that update added. Reweight first, and then update."
            )
        changes = {"loss": loss, "loss_level": loss_level, "metalearner": metalearner}
        other.set_params(**{name: value for name, value in changes.items() if value is not None})
        scoring = Scoring.read(other.loss, other.loss_level, other.metalearner)
        check_outcome(scoring.loss, record.table.sample.outcome)
        if is_adaptive(self.library) and quantile_of(scoring.loss) != quantile_of(record.plan.scoring.loss):
            raise InputError(
                "The library chose its learners for the loss that it was fitted with, and weights cannot "
                "turn a mean into a quantile, or the reverse. Fit again with the new loss."
            )
        blend, risks, overruled = weigh(record.predictions, record.table.sample, scoring)
        for message in overruled:
            warn(message)
        old = self._model.ensemble
        notes = [note for note in old.notes if not note.startswith("The metalearner")] + overruled
        model = replace(self._model, ensemble=replace(old, blend=blend, risks=risks, notes=notes))
        return other._finish(model, replace(record, plan=replace(record.plan, scoring=scoring)))

    def summary(self) -> pd.DataFrame:
        """Return each candidate's level, risk and weights. It prints with notes on the fit."""
        return summarize(
            self._fitted(), [*self._model.notes, *self._fitted().notes, *known_notes(self._model)]
        )

    def plot_weights(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the candidates' weights, colored by level."""
        return plot_weights(self.summary(), ax)

    def plot_effects(self, ax: "Axes | None" = None, level: Any = None) -> "Axes":
        """Draw the known clusters' effects, or with `level` the subclusters', with 95% intervals."""
        return plot_effects(self._effects(self._depth(level)), ax)

    @property
    def cluster_effects_(self) -> pd.DataFrame:
        """Each known cluster's shrunken `effect` on its mean, its `std_error`, and the `size` seen."""
        return self._effects(0)

    @property
    def subcluster_effects_(self) -> pd.DataFrame:
        """The same for each known subcluster, beyond the effect of its cluster."""
        return self._effects(1)

    @property
    def weights_(self) -> pd.Series:
        """The weight of each candidate that did not fail."""
        return self._by_candidate(self._fitted().blend.weights, "weight")

    @property
    def subcluster_weights_(self) -> pd.Series:
        """With three levels, the weights that blend the subclusters' deviations from their cluster."""
        if (weights := self._fitted().blend.subcluster_weights) is None:
            raise AttributeError("subcluster_weights_ exists only with subcluster=.")
        return self._by_candidate(weights, "subcluster_weight")

    @property
    def within_weights_(self) -> pd.Series:
        """The weights of the rows' deviations from the level above. Under an individual loss, `weights_`."""
        return self._by_candidate(self._fitted().blend.within_weights, "within_weight")

    @property
    def cv_risk_(self) -> pd.Series:
        """Each candidate's cross-validated weighted mean loss."""
        return self._by_candidate(self._fitted().risks, "cv_risk")

    @property
    def failures_(self) -> dict[str, Exception]:
        """The exception of each candidate that was dropped."""
        return dict(self._fitted().failures)

    @property
    def cv_predictions_(self) -> pd.DataFrame:
        """Out-of-fold predictions, rows × candidates, from the first repetition."""
        record = self._cross_validation()
        values = record.table.order.restore_rows(record.predictions[0])
        return pd.DataFrame(values, index=record.table.index, columns=list(self._fitted().fits))

    @property
    def folds_(self) -> Array:
        """The fold of each row, in the first repetition."""
        record = self._cross_validation()
        return record.table.order.restore_rows(record.table.sample.clusters.spread(record.folds))

    @property
    def classes_(self) -> Array:
        """The two labels of a binary outcome. `predict` gives the probability of the second."""
        self._fitted()
        if self._model.classes is None:
            raise AttributeError("classes_ exists only for a binary outcome.")
        return self._model.classes

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def _fitted(self) -> Ensemble:
        check_is_fitted(self)
        return self._model.ensemble

    def _cross_validation(self) -> Record:
        check_is_fitted(self)
        if self._record is None or not len(self._record.predictions):
            raise AttributeError(
                "This ensemble has no out-of-fold predictions: a saved model holds no training rows, "
                "and a lone candidate inside a TMLE may not be cross-validated. Fit it again to get them."
            )
        return self._record

    def _by_candidate(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=pd.Index(list(self._model.ensemble.fits), name="candidate"), name=name)

    def _read(self, X: Any, groups: Any, sample_weight: Any) -> Table:
        check_is_fitted(self)
        return read_more(self._model, X, grouping_of(self, groups, sample_weight))

    def _depth(self, level: Any) -> int:
        return Levels(self.cluster, self.subcluster).depth(level)

    def _effects(self, depth: int) -> pd.DataFrame:
        check_is_fitted(self)
        known = self._model.known
        if known is None or depth >= len(known.ids):
            raise AttributeError(
                "This ensemble knows no subcluster. Fit it with subcluster= and known_clusters=True."
                if depth
                else "This ensemble knows no cluster. Fit it with known_clusters=True, or call update."
            )
        return known.table(depth)


def fitted_parts(ensemble: SuperLearner) -> tuple[Model, Record | None]:
    """Take a fitted estimator apart."""
    check_is_fitted(ensemble)
    return ensemble._model, ensemble._record


def from_parts(settings: SuperLearner, model: Model, record: Record | None) -> SuperLearner:
    """Return a fitted copy of `settings`, without fitting anything."""
    return copy.copy(settings)._adopt(model, record)
