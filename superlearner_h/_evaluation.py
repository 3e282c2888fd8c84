"""Nested cross-validation of the ensemble itself, as R's `CV.SuperLearner`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._clusters import Array
from superlearner_h._ensemble import Ensemble, Plan, Scoring, as_seed, fit_ensemble, weigh
from superlearner_h._estimator import SuperLearner
from superlearner_h._folds import balanced_folds, capped_note, is_fold_count
from superlearner_h._importance import HeldOut, permutation_importance
from superlearner_h._json import plain
from superlearner_h._library import name_items
from superlearner_h._messages import InputError, check_count, warn
from superlearner_h._metalearners import discrete
from superlearner_h._metrics import auc, calibration_line, calibration_table, cluster_losses, mean_and_error
from superlearner_h._parallel import run_tasks
from superlearner_h._sample import Sample
from superlearner_h._summary import weights_by_fold
from superlearner_h._text import bullets, columns, number
from superlearner_h._training import Table, read_training

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OUTER_FOLDS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """How an ensemble predicts clusters that it never saw.

    The predictors are `"ensemble"`, `"discrete"` (the best candidate of each training set) and every
    candidate. Standard errors treat clusters as independent, and the fitted models as given.

    Attributes:
        notes: Candidates that failed, and remarks on the fits.
    """

    notes: tuple[str, ...]
    _table: Table
    _plan: Plan
    _held_out: HeldOut
    _predictions: dict[str, Array]

    @cached_property
    def risks(self) -> pd.DataFrame:
        """By level and predictor: the `risk` and its `difference` from the ensemble's, with errors."""
        sample = self._table.sample
        losses = {
            name: cluster_losses(self._plan.scoring.loss, sample, p) for name, p in self._predictions.items()
        }
        rows = {
            (level, name): [
                *mean_and_error(each[level], sample.clusters.totals),
                *mean_and_error(each[level] - losses["ensemble"][level], sample.clusters.totals),
            ]
            for level in ("cluster", "individual")
            for name, each in losses.items()
        }
        index = pd.MultiIndex.from_tuples(list(rows), names=["level", "predictor"])
        return pd.DataFrame(
            list(rows.values()), index, ["risk", "std_error", "difference", "difference_std_error"]
        )

    @property
    def predictions(self) -> pd.DataFrame:
        """Held-out predictions, rows × predictors, in input order."""
        table = self._table
        return pd.DataFrame(
            {name: table.order.restore_rows(p) for name, p in self._predictions.items()}, table.index
        )

    @property
    def cluster_predictions(self) -> pd.DataFrame:
        """Each cluster's `size`, `observed` mean outcome, and the ensemble's held-out `prediction`."""
        table, sample = self._table, self._table.sample
        values = {
            "size": sample.clusters.sizes,
            "observed": sample.cluster_outcome,
            "prediction": sample.clusters.mean(self._predictions["ensemble"]),
        }
        return pd.DataFrame(
            {name: table.order.restore_clusters(each) for name, each in values.items()}, table.ids
        )

    @property
    def fold_weights(self) -> pd.DataFrame:
        """The ensemble's weights, outer folds × candidates."""
        return weights_by_fold(self._held_out.ensembles)

    @cached_property
    def auc(self) -> pd.DataFrame | None:
        """For a binary outcome, each predictor's row-level `auc` and its `std_error`."""
        if not self._binary:
            return None
        sample = self._table.sample
        rows = [auc(sample.outcome, each, sample.clusters) for each in self._predictions.values()]
        return pd.DataFrame(rows, pd.Index(list(self._predictions), name="predictor"), ["auc", "std_error"])

    @property
    def calibration(self) -> pd.DataFrame | None:
        """For a binary outcome, the ensemble's predicted and observed risk in up to ten bins."""
        return calibration_table(self._table.sample, self._predictions["ensemble"]) if self._binary else None

    @property
    def calibration_line(self) -> pd.Series | None:
        """For a binary outcome, the `intercept` and `slope` on the ensemble's log-odds; ideally 0 and 1."""
        if not self._binary:
            return None
        sample = self._table.sample
        line = calibration_line(sample.outcome, self._predictions["ensemble"], sample.clusters.weights)
        return pd.Series(line, ["intercept", "slope"])

    def importance(self, repeats: int = 5) -> pd.DataFrame:
        """Return the rise in held-out risk, at each level, when each of your columns is permuted.

        A column that is constant within clusters is permuted between whole clusters.
        """
        check_count("repeats", repeats, 1)
        return permutation_importance(self._held_out, self._plan, repeats)

    def to_dict(self) -> dict[str, Any]:
        """Return what `superlearner-h evaluate --json` prints."""
        risks = {level: self.risks.loc[level] for level in ("cluster", "individual")}
        names = ("auc", "calibration", "calibration_line", "fold_weights", "notes")
        return dict(plain({"risks": risks} | {name: getattr(self, name) for name in names}))

    def plot_risks(self, ax: "Axes | None" = None, level: str = "cluster") -> "Axes":
        """Draw each predictor's risk with its 95% interval."""
        from superlearner_h._plots import plot_risks

        return plot_risks(self.risks, level, ax)

    def plot_predictions(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the clusters' observed means against their held-out predictions."""
        from superlearner_h._plots import plot_predictions

        return plot_predictions(self.cluster_predictions, ax)

    def plot_importance(self, ax: "Axes | None" = None, level: str = "cluster", repeats: int = 5) -> "Axes":
        """Draw `importance` with 95% intervals."""
        from superlearner_h._plots import plot_importance

        return plot_importance(self.importance(repeats), level, ax)

    @property
    def _binary(self) -> bool:
        sample = self._table.sample
        return np.array_equal(np.unique(sample.outcome[sample.clusters.weights > 0]), (0, 1))

    def __repr__(self) -> str:
        blocks = [
            f"Held-out risk over {len(self._held_out.ensembles)} outer folds of {len(self._table.ids):,} "
            "clusters"
        ]
        for level in ("cluster", "individual"):
            rows = [[f"{level} level", "risk", "std. error", "minus ensemble", "std. error"]]
            rows += [[str(name), *map(number, row)] for name, row in self.risks.loc[level].iterrows()]
            if level == "individual" and self.auc is not None:
                rows = [
                    [*row, cell]
                    for row, cell in zip(rows, ["AUC", *map("{:.3f}".format, self.auc.auc)], strict=True)
                ]
            blocks.append(columns(rows))
        if (line := self.calibration_line) is not None:
            blocks.append(
                f"Calibration of the ensemble: intercept {line.intercept:.3f}, slope {line.slope:.3f}"
            )
        return "\n\n".join(filter(None, [*blocks, bullets(self.notes)]))

    def _repr_html_(self) -> str:
        return str(self.risks.to_html(classes="tex2jax_ignore mathjax_ignore"))


def evaluate(
    ensemble: SuperLearner, X: Any, y: Any, *, groups: Any = None, sample_weight: Any = None, cv: Any = None
) -> Evaluation:
    """Fit the whole ensemble on each outer training set, and score it on the clusters left out.

    Args:
        ensemble: The settings to evaluate. It need not be fitted, and is not changed.
        X: As in `SuperLearner.fit`.
        y: Likewise.
        groups: Likewise.
        sample_weight: Likewise.
        cv: The outer folds: a number, a splitter or a label per row. `None` is the ensemble's own folds
            if you laid them out, and otherwise 10. Inner folds are always built anew.
    """
    if not isinstance(ensemble, SuperLearner):
        raise InputError(
            f"evaluate takes a SuperLearner, not a {type(ensemble).__name__}. Put it in one's library."
        )
    scoring = Scoring.read(ensemble.loss, ensemble.loss_level, ensemble.metalearner)
    table, _ = read_training(X, y, ensemble.cluster, groups, sample_weight)
    sample, inner = table.sample, ensemble.cv
    plan = Plan.read(ensemble.library, scoring, sample, as_seed(ensemble.random_state), ensemble.n_jobs)
    check_count("repeats", ensemble.repeats, 1)
    if not is_fold_count(inner):
        cv, inner = inner if cv is None else cv, len(table.folds(inner, 1, plan.seed)[1])
    (folds,), _ = table.folds(_OUTER_FOLDS if cv is None else cv, 1, plan.seed)
    work = (sample, folds, plan, inner, ensemble.repeats)
    done = run_tasks(
        _outer_fold,
        work,
        range(folds.max() + 1),
        n_jobs=plan.n_jobs,
        rows=len(sample.outcome),
        label="Evaluating",
    )
    ensembles = [each for each, _, _ in done]
    working = [name for name in plan.library if all(name in each.fits for each in ensembles)]
    values = np.empty((2 + len(working), len(sample.outcome)))
    for fold, (_, blended, candidates) in enumerate(done):
        values[:, sample.clusters.spread(folds == fold)] = [*blended, *(candidates[name] for name in working)]
    for message in dict.fromkeys(note for each in ensembles for note in each.warnings):
        warn(message)
    notes = dict.fromkeys([*capped_note(cv, folds), *(note for each in ensembles for note in each.notes)])
    predictions = name_items(list(zip(["ensemble", "discrete", *working], values, strict=True)))
    return Evaluation(tuple(notes), table, plan, HeldOut(sample, folds, ensembles), predictions)


def _outer_fold(
    work: tuple[Sample, Array, Plan, int | None, int], fold: int
) -> tuple[Ensemble, list[Array], dict[str, Array]]:
    sample, folds, plan, inner, repeats = work
    training, test = sample.take(np.flatnonzero(folds != fold)), sample.take(np.flatnonzero(folds == fold))
    inner_folds = [balanced_folds(training, inner, plan.seed, repeat=repeat) for repeat in range(repeats)]
    ensemble, fitted = fit_ensemble(training, replace(plan, seed=plan.seed + fold + 1), inner_folds)
    candidates = ensemble.candidates(test.covariates, test.clusters, np.ones(len(ensemble.fits)))
    best = weigh(fitted.predictions, training, replace(plan.scoring, metalearner=discrete))[0]
    blended = [blend.rows(candidates, test.clusters) for blend in (ensemble.blend, best)]
    return ensemble, blended, dict(zip(ensemble.fits, candidates.T, strict=True))
