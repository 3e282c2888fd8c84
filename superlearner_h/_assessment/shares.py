"""The tables of an evaluation that differ for three classes or more."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, class_order
from superlearner_h._support import columns, plain

from .evaluation import Evaluation
from .metrics import calibration_line, calibration_table, level_folds


class ShareEvaluation(Evaluation):
    """Each predictor has a line of predictions for each class."""

    @property
    def predictions(self) -> pd.DataFrame:
        """The classes are in the order of `predict_proba`."""
        table, order = self._table, class_order(self._labels.to_numpy())
        values = np.hstack([table.order.restore_rows(lines[order].T) for lines in self._predictions.values()])
        names = pd.MultiIndex.from_product([list(self._predictions), self._labels[order]])
        return pd.DataFrame(values, table.index, names.set_names(["predictor", "class"]))

    @property
    def cluster_predictions(self) -> pd.DataFrame:
        """The observed and the predicted are shares."""
        pairs = zip(self._table.sample.outcome.T, self._predictions["ensemble"], strict=True)
        table = pd.concat([self._by_cluster(*pair) for pair in pairs], keys=self._labels)
        by_cluster = np.arange(len(table)).reshape(len(self._labels), -1).T.ravel()
        return table.reorder_levels([*range(1, table.index.nlevels), 0]).iloc[by_cluster]

    @property
    def calibration(self) -> pd.DataFrame:
        """Each class is set against the rest."""
        clusters = self._table.sample.clusters
        return pd.concat([calibration_table(*pair, clusters) for pair in self._by_class()], keys=self._labels)

    @property
    def calibration_line(self) -> pd.DataFrame:
        """Each class is set against the rest."""
        lines = [calibration_line(*pair, self._table.sample.clusters.weights) for pair in self._by_class()]
        return pd.DataFrame(lines, self._labels, ["intercept", "slope"])

    def to_dict(self) -> dict[str, Any]:
        """Each class has the calibration that a binary outcome would."""
        table = self.calibration
        return super().to_dict() | {"calibration": plain({each: table.loc[each] for each in self._labels})}

    @property
    def _labels(self) -> pd.Index:
        return pd.Index(self._table.classes, name="class")

    def _by_class(self) -> list[tuple[Array, Array]]:
        return list(zip(self._table.sample.outcome.T, self._levelled("ensemble").T, strict=True))

    def _levelled(self, name: str) -> Array:
        pairs = zip(self._predictions[name], self._levels[name], strict=True)
        return np.column_stack([level_folds(*pair, self._held_out.folds) for pair in pairs])

    def _probabilities(self, name: str) -> Array:
        return self._predictions[name].T

    def _calibration_text(self, line: Any) -> str:
        rows = [[str(name), *map("{:.3f}".format, row)] for name, row in line.dropna().iterrows()]
        return "\n" + columns([["calibration of class", "intercept", "slope"], *rows])
