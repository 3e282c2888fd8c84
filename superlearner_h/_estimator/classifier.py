"""`SuperLearnerClassifier`: the ensemble as a scikit-learn classifier."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from superlearner_h._data import Array, Outcome, Table, as_series, both_classes, class_order, read_classes
from superlearner_h._support import InputError, listed, shown

from .base import Estimator
from .predicting import known_rows, means_of, rows_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SuperLearnerClassifier(ClassifierMixin, Estimator):
    """A Super Learner for two classes or more, in which a cluster's outcome is its share of each class.

    It takes the arguments of `SuperLearner`, and has its `fit`, `update`, `reweight`, `summary`,
    `candidate_predictions`, `plot_weights` and fitted attributes. For two classes, its probabilities are
    those of `SuperLearner`.

    Args:
        loss: `"squared_error"` (the Brier score), `"log_loss"`, or a callable that is applied to each class's
            share. With three classes or more, the risk is the sum over the classes.
        time: For two classes only.
        ordered: The classes have an order, so the named libraries add cumulative-logit candidates. It is that
            of a categorical's categories, or else sorted order. An ordered categorical needs no `True`.
    """

    def __init__(
        self,
        library: Any = "default",
        *,
        cluster: Hashable | Sequence[Hashable] | None = None,
        subcluster: Hashable | Sequence[Hashable] | None = None,
        known_clusters: bool = False,
        time: Hashable | None = None,
        ordered: bool = False,
        loss: Any = "squared_error",
        loss_level: str = "cluster",
        metalearner: Any = "convex",
        cv: Any = None,
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            library,
            cluster=cluster,
            subcluster=subcluster,
            known_clusters=known_clusters,
            time=time,
            loss=loss,
            loss_level=loss_level,
            metalearner=metalearner,
            cv=cv,
            repeats=repeats,
            n_jobs=n_jobs,
            random_state=random_state,
        )
        self.ordered = ordered

    def predict(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict each row's likeliest class, in input order."""
        likeliest = self.predict_proba(X, groups, sample_weight).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any, groups: Any = None, sample_weight: Any = None) -> Array:
        """Predict each row's probability of each of `classes_`, in input order.

        The rows of a cluster, weighted by `sample_weight`, average to its `predict_clusters` shares, so pass
        each new cluster whole. A row of a known cluster may come alone.
        """
        model, table = self._read(X, groups, sample_weight)
        return self._sorted(table.order.restore_rows(rows_of(model, table, known_rows(model, table))))

    def predict_clusters(
        self, X: Any, groups: Any = None, sample_weight: Any = None, *, level: Any = None
    ) -> pd.DataFrame:
        """Predict each cluster's share of each class, sorted by id. `level` is as in `SuperLearner`."""
        model, table = self._read(X, groups, sample_weight)
        shares = means_of(model, table, known_rows(model, table), self._depth(level))
        return pd.DataFrame(self._sorted(shares.to_numpy()), shares.index, self.classes_)

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """Return the share of rows whose class is predicted rightly."""
        predicted = self.predict(X, groups)
        observed = as_series(y, pd.DataFrame(index=range(len(predicted))), "y", indexed=False)
        return float(
            np.average(observed.to_numpy(dtype=object) == predicted.astype(object), weights=sample_weight)
        )

    def explain(
        self, X: Any, groups: Any = None, sample_weight: Any = None, *, label: Any = None
    ) -> pd.DataFrame:
        """Split each row's probability of the class `label`, as `SuperLearner.explain` does.

        By default that is the second of two `classes_` or, with more, the class predicted for each row.
        """
        return self._explanation(*self._read(X, groups, sample_weight), self._checked(label))

    def plot_explanation(
        self,
        X: Any,
        row: Any = None,
        ax: "Axes | None" = None,
        *,
        label: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> "Axes":
        """Draw `explain`: for the `row` of this index label as a waterfall, or else a dot for every row."""
        model, table = self._read(X, groups, sample_weight)
        label = self._checked(label)
        if label is None and (row is not None or len(table.index) == 1):
            marked = table.index.isin(table.index if row is None else [row])
            label = next(iter(self.predict(X, groups, sample_weight)[marked]), None)
        what = f"probability of {'the predicted class' if label is None else shown(label)}"
        return self._plot_explanation(X, model, table, row, label, what, ax)

    @property
    def classes_(self) -> Array:
        """The labels, sorted as scikit-learn's scorers expect, even if they have another order."""
        return self._labels[class_order(self._labels)]

    @property
    def cluster_effects_(self) -> pd.DataFrame:
        """Known clusters × classes: each one's shrunken effect on each class's share."""
        return self._class_effects(0)

    @property
    def subcluster_effects_(self) -> pd.DataFrame:
        """The same for each known subcluster, beyond the effect of its cluster."""
        return self._class_effects(1)

    @property
    def _labels(self) -> Array:
        """The labels in the order of the candidates' predictions."""
        self._fitted()
        assert self._model.classes is not None
        return self._model.classes

    def _read_outcome(self, series: pd.Series) -> Outcome:
        if not isinstance(self.ordered, bool | np.bool_):
            raise InputError(
                "ordered must be True or False. To state the order, make y an ordered categorical, as with "
                "pandas.Categorical(y, ['low', 'high'], ordered=True)."
            )
        return read_classes(series, bool(self.ordered))

    def _sorted(self, probabilities: Array) -> Array:
        return both_classes(probabilities)[:, class_order(self._labels)]

    def _by_row(self, table: Table, candidates: Array) -> pd.DataFrame:
        if candidates.ndim == 2:
            return super()._by_row(table, candidates)
        values = (
            table.order.restore_rows(self._sorted(candidates)).swapaxes(1, 2).reshape(len(candidates), -1)
        )
        columns = pd.MultiIndex.from_product([list(self._model.ensemble.fits), self.classes_])
        return pd.DataFrame(values, table.index, columns.set_names(["candidate", "class"]))

    def _checked(self, label: Any) -> Any:
        if label is not None and not (np.ndim(label) == 0 and label in list(self._labels)):
            raise InputError(f"label={shown(label)} is not a class. Choose one of {listed(self.classes_)}.")
        return self._labels[1] if label is None and len(self._labels) == 2 else label

    def _of_class(self, parts: Array, label: Any) -> Array:
        if parts.ndim == 2:  # the first class has the rest of the baseline, and the opposite parts
            parts = np.stack([np.eye(parts.shape[1])[0] - parts, parts], axis=1)
        chosen = parts.sum(axis=2).argmax(axis=1) if label is None else list(self._labels).index(label)
        return parts[np.arange(len(parts)), chosen]

    def _class_effects(self, depth: int) -> pd.DataFrame:
        table = self._effects(depth)
        effects = (
            np.outer(table.effect, [-1, 1]) if len(self._labels) == 2 else self._sorted(table.to_numpy())
        )
        return pd.DataFrame(effects, table.index, self.classes_)
