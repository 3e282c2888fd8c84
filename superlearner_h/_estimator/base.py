"""What `SuperLearner` and `SuperLearnerClassifier` share: fitting, and looking inside the fit."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from superlearner_h._data import (
    Array,
    Outcome,
    Table,
    effect_notes,
    imputation_notes,
    read_training,
)
from superlearner_h._ensemble import (
    Ensemble,
    Levels,
    capped_note,
    fit_ensemble,
    is_adaptive,
    quantile_of,
    table_folds,
    weigh,
)
from superlearner_h._inspection import plot_contributions, plot_waterfall, plot_weights
from superlearner_h._reading import as_frame
from superlearner_h._support import InputError, counted, shown, single_threaded, warn

from .knowing import check_knowable, known_notes, small_sizes, with_rows, with_training_clusters
from .lone_rows import lone_share, without_groups
from .model import Model, Record, calibrated, missed_quantile, with_background
from .predicting import as_seen, explained, known_rows, read_more
from .settings import WithLibrary, grouping_of, plan_of, scoring_of
from .summary import summarize

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PARTS = ("baseline", "cluster effect")


class Estimator(WithLibrary):
    """An ensemble behind scikit-learn's interface. A subclass reads the outcome, and predicts."""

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
            y: For `SuperLearner`, numbers, or two labels, of which the later in sorted order counts as 1. For
                `SuperLearnerClassifier`, labels.
            sample_weight: The weight of each row (w_ij). By default clusters count equally.
            groups: The cluster of each row, when `cluster` names no column.
        """
        table, names = read_training(X, y, grouping_of(self, groups, sample_weight), self._read_outcome)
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
        if (classes := table.classes) is not None and classes.dtype == object and not is_classifier(self):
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
            small_sizes=small_sizes(table.sample.clusters),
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

    def candidate_predictions(self, X: Any, groups: Any = None, sample_weight: Any = None) -> pd.DataFrame:
        """Return rows × candidates: each one's own prediction, without any known cluster's effect.

        With three classes or more, the columns are pairs of a candidate and a class.
        """
        model, table = self._read(X, groups, sample_weight)
        covariates, everyone = (
            as_seen(model, table, known_rows(model, table)),
            np.ones(len(model.ensemble.fits)),
        )
        with single_threaded():
            return self._by_row(table, model.ensemble.candidates(covariates, table.sample.clusters, everyone))

    def reweight(self, *, loss: Any = None, loss_level: str | None = None, metalearner: Any = None) -> Self:
        """Return a fitted copy with new weights. It reuses the cross-validation, and the learners' fits."""
        record, other = self._cross_validation(), copy.copy(self)
        if self._model.updated:
            raise InputError(
                "New weights would lose the rows that update added. Reweight first, and then update."
            )
        changes = {"loss": loss, "loss_level": loss_level, "metalearner": metalearner}
        other.set_params(**{name: value for name, value in changes.items() if value is not None})
        scoring = scoring_of(other).suited(record.table.sample)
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
        """Out-of-fold predictions from the first repetition, laid out as `candidate_predictions`."""
        record = self._cross_validation()
        return self._by_row(record.table, record.predictions[0])

    @property
    def learners_(self) -> dict[str, Any]:
        """Each candidate's learner, fitted to all the data. It takes the columns in `learner_columns_`."""
        return {name: fit.model for name, fit in self._fitted().fits.items()}

    @property
    def learner_columns_(self) -> dict[str, list[Hashable]]:
        """The names of each learner's inputs, in order, such as `"kind=b"` or `"age (cluster mean)"`."""
        return {name: fit.design.labels(self._model.columns) for name, fit in self._fitted().fits.items()}

    @property
    def folds_(self) -> Array:
        """The fold of each row, in the first repetition."""
        record = self._cross_validation()
        return record.table.order.restore_rows(record.table.sample.clusters.spread(record.folds))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        return tags

    def _read_outcome(self, series: pd.Series) -> Outcome:
        raise NotImplementedError

    def _by_row(self, table: Table, candidates: Array) -> pd.DataFrame:
        return pd.DataFrame(
            table.order.restore_rows(candidates), table.index, list(self._model.ensemble.fits)
        )

    def _of_class(self, parts: Array, label: Any) -> Array:
        return parts

    def _explanation(self, model: Model, table: Table, label: Any) -> pd.DataFrame:
        names, parts = explained(with_background(model, self._record), table, self.n_jobs)
        names = [f"{name} (covariate)" if name in _PARTS else name for name in names]
        columns = pd.Index([_PARTS[0], *names, _PARTS[1]], tupleize_cols=False)
        return pd.DataFrame(table.order.restore_rows(self._of_class(parts, label)), table.index, columns)

    def _plot_explanation(
        self, X: Any, model: Model, table: Table, row: Any, label: Any, what: str, ax: "Axes | None"
    ) -> "Axes":
        frame = as_frame(X)
        frame = (
            frame
            if set(self._model.names) & set(frame.columns)
            else frame.set_axis(self._model.names, axis=1)
        )
        values = frame.rename(columns={name: f"{name} (covariate)" for name in _PARTS})
        if row is None and len(frame) > 1:
            return plot_contributions(self._explanation(model, table, label), values, what, ax)
        marked = table.index.isin(table.index if row is None else [row])
        if marked.sum() != 1:
            raise InputError(
                f"row={shown(row)} is the index label of {counted(marked.sum(), 'row')} of X, and must be "
                "that of one. For the first, pass X.index[0], and if labels repeat, X.reset_index(drop=True)."
            )
        clusters = table.sample.clusters
        fellows = table.keep_rows(clusters.spread(clusters.sum(marked[table.order.rows] * 1) > 0))
        parts = self._explanation(model, fellows, label)[fellows.index.isin(table.index[marked])]
        return plot_waterfall(parts.iloc[0], values[marked].astype(object).iloc[0], what, ax)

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

    def _read(self, X: Any, groups: Any, sample_weight: Any) -> tuple[Model, Table]:
        """Encode rows to predict, and choose the model for them."""
        check_is_fitted(self)
        table = read_more(self._model, X, grouping_of(self, groups, sample_weight))
        if self._model.grouped and not table.identified:
            return without_groups(self._model, self._record), table
        return self._model, table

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


Fitted = TypeVar("Fitted", bound=Estimator)


def read_data(settings: Estimator, X: Any, y: Any, groups: Any, sample_weight: Any) -> Table:
    """Encode training data as this estimator's `fit` would."""
    return read_training(X, y, grouping_of(settings, groups, sample_weight), settings._read_outcome)[0]


def fitted_parts(ensemble: Estimator) -> tuple[Model, Record | None]:
    """Take a fitted estimator apart."""
    check_is_fitted(ensemble)
    return ensemble._model, ensemble._record


def from_parts(settings: Fitted, model: Model, record: Record | None) -> Fitted:
    """Return a fitted copy of `settings`, without fitting anything."""
    return copy.copy(settings)._adopt(model, record)
