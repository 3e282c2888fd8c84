"""`Result`: what an estimator returns."""

import copy
import os
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from superlearner_h._clusters import Array
from superlearner_h._estimator import Model, Record, SuperLearner
from superlearner_h._json import plain
from superlearner_h._summary import weights_by_fold
from tmle._contrasts import COLUMNS, Effects
from tmle._diagnostics import Diagnostics, describe_arms, diagnose
from tmle._notes import collect_notes, describe_estimand
from tmle._procedure import Run
from tmle._study import Study
from tmle._targeting import reweight
from tmle._variance import Uncertainty, influence_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from tmle._estimators import Estimator


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimated effect. It is immutable: each table is a fresh copy.

    Attributes:
        estimator: The estimator's name, such as `"TMLE-I"`.
        estimand: The effect that was estimated, in words.
        variance: How the standard errors were estimated.
        confidence: The level of the intervals.
        alternative: The alternative hypothesis of the tests.
        notes: Everything that was done to the data, and what the estimate assumes.
        warnings: The notes that cast doubt on the estimate. They are also raised as warnings.
    """

    estimator: str
    estimand: str
    variance: str
    confidence: float
    alternative: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    _settings: "Estimator"
    _study: Study
    _run: Run
    _effects: Effects
    _uncertainty: Uncertainty
    _table: Array

    @property
    def table(self) -> pd.DataFrame:
        """The two means and their contrasts. A ratio's `std_error` is that of its logarithm.

        The means are not tested, so their `p_value` is NaN. So is all of an undefined ratio.
        """
        index, columns = _labels(*self._effects.contrasts).view(), _labels(*COLUMNS).view()
        return pd.DataFrame(self._table, index=index, columns=columns, copy=True)

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """The degrees of freedom of each row's t distribution. Infinity is the normal."""
        df = pd.Series(self._uncertainty.df, index=self._effects.defined, name="df", dtype=float, copy=True)
        return df.reindex(list(self._effects.contrasts))

    @property
    def influence_curve(self) -> pd.DataFrame:
        """Independent units × rows of `table`, on the scale of `std_error`."""
        curve = influence_curve(self._run) @ self._effects.gradients
        return _by_id(pd.DataFrame(curve, index=self._study._labels.units, columns=self._effects.defined))

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's level, and its counts of clusters, rows and missing outcomes."""
        return describe_arms(self._study)

    @property
    def propensity_scores(self) -> pd.Series:
        """The scores before truncation: by cluster under model I, and by row under model II."""
        table, scores = self._study._table, self._run.propensity
        if self._run.procedure.model == "II":
            return pd.Series(table.order.restore_rows(scores), index=table.index, name="propensity")
        return pd.Series(table.order.restore_clusters(scores), index=table.ids, name="propensity")

    @property
    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, the intracluster correlation and the most influential clusters."""
        return diagnose(self._study, self._run, self.influence_curve["difference"])

    @property
    def outcome_ensemble(self) -> SuperLearner | None:
        """The fitted outcome regression, before targeting. It predicts the outcome scaled to [0, 1]."""
        return self._ensemble("outcome")

    @property
    def propensity_ensemble(self) -> SuperLearner | None:
        """The fitted propensity score, or None if none was fitted."""
        return self._ensemble("propensity")

    @property
    def fold_weights(self) -> dict[str, pd.DataFrame]:
        """Under `cross_fit`, folds × candidates for `"outcome"` and `"propensity"`."""
        return {role: weights_by_fold(ensembles) for role, ensembles in self._run.fold_ensembles.items()}

    @property
    def selected(self) -> dict[str, str] | None:
        """For `AdaptiveTMLE`, the names of the chosen `"outcome"` and `"propensity"` candidates."""
        selection = self._run.selection
        if selection is None:
            return None
        return {role: choice.names[choice.best] for role, choice in selection.choices.items()}

    @property
    def candidate_risks(self) -> dict[str, pd.Series] | None:
        """For `AdaptiveTMLE`, each candidate's cross-validated mean squared influence curve, by round."""
        selection, span = self._run.selection, self._study._scale.span
        if selection is None:
            return None
        return {
            role: pd.Series(choice.losses.mean(axis=1) * span**2, index=choice.names, name="risk")
            for role, choice in selection.choices.items()
        }

    @property
    def variance_saved(self) -> float | None:
        """For `AdaptiveTMLE`, the share of the unadjusted estimator's cross-validated risk removed."""
        run = self._run
        if run.selection is None or run.by_fold is None:
            return None
        plain_means = replace(run.procedure, update=reweight, nuisances={}, known=None)
        by_fold = plain_means.solve_by_fold(run.observations, run.by_fold.folds, {})
        unadjusted = np.mean(
            (by_fold.influence(run.observations, run.procedure.sample_effect) @ (1, -1)) ** 2
        )
        choice = run.selection.choices["propensity"]
        return float(1 - choice.losses[choice.best].mean() / unadjusted)

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --json` prints. NaN and infinity become None."""
        diagnostics = self.diagnostics
        ensembles = {role: self._ensemble(role) for role in self._run.fits}
        fields = ("estimator", "estimand", "variance", "confidence", "alternative")
        content = {name: getattr(self, name) for name in fields} | {
            "effects": self.table,
            "degrees_of_freedom": self.degrees_of_freedom,
            "arms": self.arms,
            "ensembles": {
                role: each.summary().drop(columns="within_weight") for role, each in ensembles.items() if each
            },
            "selected": self.selected,
            "candidate_risks": self.candidate_risks,
            "variance_saved": self.variance_saved,
            "diagnostics": vars(diagnostics),
            "notes": self.notes,
            "warnings": self.warnings,
        }
        return dict(plain(content))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page with the finding, plots, diagnostics and methods."""
        from tmle._report import write_report

        write_report(self, path)

    def plot_effects(self, ax: "Axes | None" = None, contrast: str = "difference") -> "Axes":
        """Draw a forest plot of this estimate and the unadjusted one."""
        from tmle._plots import plot_effects

        return plot_effects(self, ax, contrast)

    def plot_outcomes(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each cluster's mean outcome, by arm."""
        from tmle._plots import plot_outcomes

        return plot_outcomes(self, ax)

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the propensity scores of the two arms."""
        from tmle._plots import plot_overlap

        return plot_overlap(self, ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Draw covariate balance before and after weighting."""
        from tmle._plots import plot_balance

        return plot_balance(self, ax)

    def __repr__(self) -> str:
        from tmle._printing import format_result

        return format_result(self)

    def _repr_html_(self) -> str:
        from tmle._report import notebook_view

        return notebook_view(self)

    def _ensemble(self, role: str) -> SuperLearner | None:
        fit, study = self._run.fits.get(role), self._study
        if fit is None:
            return None
        sample = fit.nuisance.sample(self._run.completion.data)
        names = (study.cluster, *sample.required, *sample.offered)
        classes = np.array([0, 1]) if np.isin(sample.outcome, (0, 1)).all() else None
        model = Model(fit.ensemble, sample.covariates.columns, names, classes, None, True, [])
        record = (
            Record(replace(study._table, sample=sample), fit.folds[0], fit.library.predictions)
            if fit.folds
            else None
        )
        return copy.copy(fit.nuisance.settings)._adopt(model, record)


@cache
def _labels(*names: str) -> pd.Index:
    """Building an index of text takes longer than the rest of a small table."""
    return pd.Index(names)


def _by_id(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[np.argsort(pd.factorize(table.index, sort=True)[0])]


def build_result(
    estimator: "Estimator", study: Study, run: Run, effects: Effects, uncertainty: Uncertainty
) -> Result:
    """Put a run and its uncertainty into words and a table."""
    warnings, notes = collect_notes(study, run, effects)
    warnings += uncertainty.warnings
    return Result(
        estimator._name(),
        describe_estimand(study, estimator.sample_effect),
        uncertainty.description,
        estimator.confidence,
        estimator.alternative,
        (*warnings, *notes, *uncertainty.notes),
        tuple(warnings),
        copy.copy(estimator),
        study,
        run,
        effects,
        uncertainty,
        effects.table(uncertainty.errors, uncertainty.df, estimator.confidence, estimator.alternative),
    )
