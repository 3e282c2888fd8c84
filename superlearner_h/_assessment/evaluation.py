"""`Evaluation`: the tables and plots of an ensemble's held-out predictions."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Table, both_classes
from superlearner_h._ensemble import Plan
from superlearner_h._estimator import weights_by_fold
from superlearner_h._support import InputError, bullets, check_count, columns, counted, number, plain

from .held_out import HeldOut
from .importance import permutation_importance
from .metrics import auc, calibration_line, calibration_table, class_scores, level_folds, mean_and_error
from .plots import plot_calibration, plot_confusion, plot_importance, plot_predictions, plot_risks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """How an ensemble predicts clusters that it never saw or, with `known_clusters`, more rows of known ones.

    The predictors are `"ensemble"`, `"discrete"` (the best candidate of each training set) and every
    candidate. With `known_clusters` those take every cluster for new, and so does `"as_new"`, which is
    otherwise the ensemble. With `time`, `"last_value"` carries each cluster's last outcome forward.
    Standard errors treat clusters as independent, and the fitted models as given.
    The AUC and the calibration compare rows of different folds, so they first bring the folds' fits to one
    level.

    Attributes:
        notes: Candidates that failed, and remarks on the fits.
    """

    notes: tuple[str, ...]
    _table: Table
    _plan: Plan
    _held_out: HeldOut
    _predictions: dict[str, Array]
    _levels: dict[str, Array]

    @cached_property
    def risks(self) -> pd.DataFrame:
        """By level and predictor: the `risk` and its `difference` from the ensemble's, with errors."""
        sample = self._table.sample
        losses = {
            name: self._held_out.losses(self._plan.scoring.loss, p) for name, p in self._predictions.items()
        }
        rows = {
            (level, name): [
                *mean_and_error(each[level], sample.clusters.totals),
                *mean_and_error(each[level] - losses["ensemble"][level], sample.clusters.totals),
            ]
            for level in losses["ensemble"]
            for name, each in losses.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "predictor"])
        return pd.DataFrame(
            list(rows.values()), index, ["risk", "std_error", "difference", "difference_std_error"]
        )

    @property
    def predictions(self) -> pd.DataFrame:
        """Held-out predictions, rows × predictors, in input order. A row occurs each time it was scored.

        With three classes or more, the columns are pairs of a predictor and a class.
        """
        table = self._table
        return pd.DataFrame(
            {name: table.order.restore_rows(p[-1]) for name, p in self._predictions.items()}, table.index
        )

    @property
    def cluster_predictions(self) -> pd.DataFrame:
        """Each cluster's `size`, `observed` mean outcome, and the ensemble's held-out `prediction`.

        Where rows were held out, these are of the cluster's rows in one fold. With three classes or more,
        there is a row for each cluster and class.
        """
        return self._by_cluster(self._table.sample.outcome, self._predictions["ensemble"][0])

    def _by_cluster(self, outcome: Array, predictions: Array) -> pd.DataFrame:
        table, held_out = self._table, self._held_out
        parts, firsts = held_out.parts["cluster"], table.sample.clusters.starts
        values = {
            "size": np.bincount(parts)[parts[firsts]],
            "observed": held_out.means(outcome, "cluster")[firsts],
            "prediction": held_out.means(predictions, "cluster")[firsts],
        }
        return pd.DataFrame(
            {name: table.order.restore_clusters(each) for name, each in values.items()}, table.ids
        )

    @property
    def fold_weights(self) -> pd.DataFrame:
        """The ensemble's weights, outer folds × candidates."""
        return weights_by_fold([fit.ensemble for fit in self._held_out.fits])

    @cached_property
    def auc(self) -> pd.DataFrame | None:
        """For classes, each predictor's row-level `auc` and its `std_error`.

        With three or more it is the mean over the classes, each against the rest.
        """
        if not self._has_classes:
            return None
        sample = self._table.sample
        rows = [auc(sample.outcome, self._levelled(name), sample.clusters) for name in self._predictions]
        return pd.DataFrame(rows, pd.Index(list(self._predictions), name="predictor"), ["auc", "std_error"])

    @property
    def calibration(self) -> pd.DataFrame | None:
        """For classes, the ensemble's predicted and observed risk in up to ten bins; with three, by class."""
        if not self._has_classes:
            return None
        sample = self._table.sample
        return calibration_table(sample.outcome, self._levelled("ensemble"), sample.clusters)

    @property
    def calibration_line(self) -> pd.Series | pd.DataFrame | None:
        """For classes, the `intercept` and `slope` on the ensemble's log-odds, which are ideally 0 and 1.

        With three or more there is a row for each class.
        """
        if not self._has_classes:
            return None
        sample = self._table.sample
        line = calibration_line(sample.outcome, self._levelled("ensemble"), sample.clusters.weights)
        return pd.Series(line, ["intercept", "slope"])

    @cached_property
    def scores(self) -> pd.DataFrame | None:
        """For classes, each predictor's row-level `log_loss`, `brier` score and `accuracy`, with errors."""
        if not self._has_classes:
            return None
        sample = self._table.sample
        outcome = both_classes(sample.outcome)
        rows = [
            class_scores(outcome, self._probabilities(name), sample.clusters) for name in self._predictions
        ]
        return pd.DataFrame(rows, pd.Index(list(self._predictions), name="predictor"))

    @property
    def confusion(self) -> pd.DataFrame | None:
        """For classes, the number of rows of each observed class × the ensemble's likeliest one."""
        if not self._has_classes:
            return None
        sample, labels = self._table.sample, pd.Index(self._table.classes)
        observed = both_classes(sample.outcome) * (sample.clusters.weights > 0)[:, None]
        counts = observed.T @ np.eye(len(labels))[self._probabilities("ensemble").argmax(axis=1)]
        return pd.DataFrame(counts.astype(int), labels.rename("observed"), labels.rename("predicted"))

    def importance(self, repeats: int = 5) -> pd.DataFrame:
        """Return the rise in held-out risk, at each level, when each of your columns is permuted.

        A column that is constant within clusters is permuted between whole clusters.
        """
        check_count("repeats", repeats, 1)
        return permutation_importance(self._held_out, self._plan, repeats)

    def to_dict(self) -> dict[str, Any]:
        """Return what `superlearner-h evaluate --json` prints."""
        risks = {level: self.risks.loc[level] for level in self.risks.index.unique("level")}
        names = ("auc", "calibration", "calibration_line", "scores", "confusion", "fold_weights", "notes")
        return dict(plain({"risks": risks} | {name: getattr(self, name) for name in names}))

    def plot_risks(self, ax: "Axes | None" = None, level: str = "cluster") -> "Axes":
        """Draw each predictor's risk with its 95% interval."""
        return plot_risks(self.risks, level, ax)

    def plot_predictions(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the clusters' observed means against their held-out predictions."""
        return plot_predictions(self.cluster_predictions, ax)

    def plot_importance(self, ax: "Axes | None" = None, level: str = "cluster", repeats: int = 5) -> "Axes":
        """Draw `importance` with 95% intervals."""
        return plot_importance(self.importance(repeats), level, ax)

    def plot_confusion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `confusion`, shaded by each cell's share of its observed class."""
        return plot_confusion(self._of_classes(self.confusion), ax)

    def plot_calibration(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `calibration` with 95% intervals."""
        return plot_calibration(self._of_classes(self.calibration), ax)

    def _of_classes(self, table: pd.DataFrame | None) -> pd.DataFrame:
        if table is None:
            raise InputError("This plot is for classes, and the outcome is a quantity. Use plot_predictions.")
        return table

    def _levelled(self, name: str) -> Array:
        return level_folds(self._predictions[name][-1], self._levels[name][-1], self._held_out.folds)

    def _probabilities(self, name: str) -> Array:
        return both_classes(self._predictions[name][-1])

    @property
    def _has_classes(self) -> bool:
        return self._table.classes is not None and (
            self._table.sample.is_binary or self._table.sample.has_shares
        )

    def _calibration_text(self, line: Any) -> str:
        found = f"intercept {line.intercept:.3f}, slope {line.slope:.3f}"
        return f"Calibration of the ensemble: {found if line.notna().all() else 'none, for a constant'}"

    def __repr__(self) -> str:
        held_out = f"{'the rows of ' if self._held_out.by_row else ''}{len(self._table.ids):,} clusters"
        blocks = [f"Held-out risk over {counted(len(self._held_out.fits), 'outer fold')} of {held_out}"]
        for level in self.risks.index.unique("level"):
            rows = [[f"{level} level", "risk", "std. error", "minus ensemble", "std. error"]]
            rows += [[str(name), *map(number, row)] for name, row in self.risks.loc[level].iterrows()]
            if level == "individual" and self.auc is not None:
                rows = [
                    [*row, cell]
                    for row, cell in zip(rows, ["AUC", *map("{:.3f}".format, self.auc.auc)], strict=True)
                ]
            blocks.append(columns(rows))
        if self.scores is not None:
            best = self.scores.loc["ensemble"]
            blocks.append(
                f"The ensemble on rows: log loss {number(best.log_loss)}, Brier score {number(best.brier)}, "
                f"accuracy {best.accuracy:.3f}\n{self._calibration_text(self.calibration_line)}"
            )
        return "\n\n".join(filter(None, [*blocks, bullets(self.notes)]))

    def _repr_html_(self) -> str:
        return str(self.risks.to_html(classes="tex2jax_ignore mathjax_ignore"))
