"""`SuperLearner`: the ensemble as a scikit-learn regressor."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if

from superlearner_h._data import Array, Outcome, both_classes, read_quantity
from superlearner_h._inspection import plot_effects
from superlearner_h._support import check_probability

from .base import Estimator
from .intervals import mean_intervals, row_intervals
from .predicting import known_rows, means_of, rows_of
from .row_errors import with_row_calibrations

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _may_be_binary(ensemble: "SuperLearner") -> bool:
    return not hasattr(ensemble, "n_features_in_") or hasattr(ensemble, "classes_")


class SuperLearner(RegressorMixin, Estimator):
    """A cross-validated blend of cluster-level and pooled learners.

    Args:
        library: A dict of name → candidate, the name of a published library, a function from a `Task` to
            a library, or a list that mixes those and candidates. A bare estimator means `Pooled(estimator)`.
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

    def predict(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict each row's expected outcome, in input order. For a binary outcome, a probability.

        The rows of a cluster, weighted by `sample_weight`, average to its `predict_clusters` value,
        so pass each new cluster whole. A row of a known cluster may come alone. Under `"absolute"` or a
        `Quantile`, this is the row's own median or quantile, and those do not average.
        """
        model, table = self._read(X, groups, sample_weight)
        return table.order.restore_rows(rows_of(model, table, known_rows(model, table)))

    @available_if(_may_be_binary)
    def predict_proba(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict the probability of each of `classes_`, for a binary outcome."""
        return both_classes(self.predict(X, groups, sample_weight))

    def predict_clusters(
        self, X: Any, groups: Any = None, sample_weight: Any = None, *, level: Any = None
    ) -> pd.Series:
        """Predict the mean outcome of each cluster's rows, as a Series sorted by id.

        With `level`, the subclusters' column or `"subcluster"`, predict theirs.
        """
        model, table = self._read(X, groups, sample_weight)
        return means_of(model, table, known_rows(model, table), self._depth(level))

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
        model, table = self._read(X, groups, sample_weight)
        by_row = (
            isinstance(level, str) and level == "individual" and level not in (self.cluster, self.subcluster)
        )
        depth = 0 if by_row else self._depth(level)
        is_lone = model.grouped and not table.identified
        if by_row or is_lone or model.forecaster is not None:
            model = with_row_calibrations(model, self._record)
        if by_row or (is_lone and model.row_calibrations):  # a lone row's mean is its own outcome
            return row_intervals(model, table, confidence)
        return mean_intervals(model, table, depth, confidence)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the R² of the row predictions."""
        predictions, classes = self.predict(X, groups), self._model.classes
        outcome = np.asarray(y) if classes is None or classes.dtype != object else np.asarray(y) == classes[1]
        return float(r2_score(outcome, predictions, sample_weight=sample_weight))

    def plot_effects(self, ax: "Axes | None" = None, level: Any = None) -> "Axes":
        """Draw the known clusters' effects, or with `level` the subclusters', with 95% intervals."""
        return plot_effects(self._effects(self._depth(level)), ax)

    @property
    def classes_(self) -> Array:
        """The two labels of a binary outcome. `predict` gives the probability of the second."""
        self._fitted()
        if self._model.classes is None:
            raise AttributeError("classes_ exists only for a binary outcome.")
        return self._model.classes

    def explain(self, X: Any, groups: Any = None, sample_weight: Any = None) -> pd.DataFrame:
        """Split each row's prediction into a `"baseline"`, each covariate's part and a `"cluster effect"`.

        The covariates' parts are Shapley values against the training data, and include what acts through
        their cluster means. They are exact for up to five covariates, or if at most two interact at a time,
        and otherwise sampled. They describe the prediction, and are no causal effects.
        """
        return self._explanation(*self._read(X, groups, sample_weight), None)

    def plot_explanation(
        self,
        X: Any,
        row: Any = None,
        ax: "Axes | None" = None,
        *,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> "Axes":
        """Draw `explain`: for the `row` of this index label as a waterfall, or else a dot for every row."""
        return self._plot_explanation(X, *self._read(X, groups, sample_weight), row, None, "prediction", ax)

    @property
    def cluster_effects_(self) -> pd.DataFrame:
        """Each known cluster's shrunken `effect` on its mean, its `std_error`, and the `size` seen."""
        return self._effects(0)

    @property
    def subcluster_effects_(self) -> pd.DataFrame:
        """The same for each known subcluster, beyond the effect of its cluster."""
        return self._effects(1)

    def _read_outcome(self, series: pd.Series) -> Outcome:
        return read_quantity(series)
