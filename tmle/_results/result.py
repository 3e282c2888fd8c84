"""`Result`: what an estimator returns."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from superlearner_h._estimator import SuperLearner, weights_by_fold
from superlearner_h._support import plain

from .diagnostics import Diagnostics
from .findings import Findings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    _findings: Findings

    @property
    def table(self) -> pd.DataFrame:
        """The two means and their contrasts. A ratio's `std_error` is that of its logarithm.

        The means are not tested, so their `p_value` is NaN. So is all of an undefined ratio.
        """
        return self._findings.table

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """The degrees of freedom of each row's t distribution. Infinity is the normal."""
        return self._findings.degrees_of_freedom

    @property
    def influence_curve(self) -> pd.DataFrame:
        """Independent units × rows of `table`, on the scale of `std_error`."""
        return self._findings.influence_curve

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's level, and its counts of clusters, rows and missing outcomes."""
        return self._findings.study.arms

    @property
    def propensity_scores(self) -> pd.Series:
        """The scores before truncation: by cluster under model I, and by row under model II."""
        table, scores = self._findings.study.table, self._findings.measures.propensity
        if self._findings.method.model == "II":
            return pd.Series(table.order.restore_rows(scores), index=table.index, name="propensity")
        return pd.Series(table.order.restore_clusters(scores), index=table.ids, name="propensity")

    @property
    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, the intracluster correlation and the most influential clusters."""
        return self._findings.diagnostics

    @property
    def outcome_ensemble(self) -> SuperLearner | None:
        """The fitted outcome regression, before targeting. It predicts the outcome scaled to [0, 1]."""
        fit = self._findings.method.fits.get("outcome")
        return None if fit is None else fit.as_estimator()

    @property
    def propensity_ensemble(self) -> SuperLearner | None:
        """The fitted propensity score, or None if none was fitted."""
        fit = self._findings.method.fits.get("propensity")
        return None if fit is None else fit.as_estimator()

    @property
    def fold_weights(self) -> dict[str, pd.DataFrame]:
        """Under `cross_fit`, folds × candidates for `"outcome"` and `"propensity"`."""
        return {role: weights_by_fold(each) for role, each in self._findings.method.fold_ensembles.items()}

    @property
    def selected(self) -> dict[str, str] | None:
        """For `AdaptiveTMLE`, the names of the chosen `"outcome"` and `"propensity"` candidates."""
        return {role: each.selected for role, each in self._findings.method.rounds.items()} or None

    @property
    def candidate_risks(self) -> dict[str, pd.Series] | None:
        """For `AdaptiveTMLE`, each candidate's cross-validated mean squared influence curve, by round."""
        rounds = self._findings.method.rounds.items()
        return {
            role: pd.Series(each.risks, each.names, name="risk", copy=True) for role, each in rounds
        } or None

    @property
    def variance_saved(self) -> float | None:
        """For `AdaptiveTMLE`, the share of the unadjusted estimator's cross-validated risk removed."""
        return self._findings.method.variance_saved

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --json` prints. NaN and infinity become None."""
        fits = self._findings.method.fits
        fields = ("estimator", "estimand", "variance", "confidence", "alternative")
        content = {name: getattr(self, name) for name in fields} | {
            "effects": self.table,
            "degrees_of_freedom": self.degrees_of_freedom,
            "arms": self.arms,
            "ensembles": {role: fit.summary().drop(columns="within_weight") for role, fit in fits.items()},
            "selected": self.selected,
            "candidate_risks": self.candidate_risks,
            "variance_saved": self.variance_saved,
            "diagnostics": vars(self.diagnostics),
            "notes": self.notes,
            "warnings": self.warnings,
        }
        return dict(plain(content))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page with the finding, plots, diagnostics and methods."""
        from tmle._reporting import write_report

        write_report(self._findings, path)

    def plot_effects(self, ax: "Axes | None" = None, contrast: str = "difference") -> "Axes":
        """Draw a forest plot of this estimate and the unadjusted one."""
        from tmle._reporting import plot_effects

        return plot_effects(self._findings, ax, contrast)

    def plot_outcomes(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each cluster's mean outcome, by arm."""
        from tmle._reporting import plot_outcomes

        return plot_outcomes(self._findings, ax)

    def plot_overlap(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the propensity scores of the two arms."""
        from tmle._reporting import plot_overlap

        return plot_overlap(self._findings, ax)

    def plot_balance(self, ax: "Axes | None" = None) -> "Axes":
        """Draw covariate balance before and after weighting."""
        from tmle._reporting import plot_balance

        return plot_balance(self._findings, ax)

    def __repr__(self) -> str:
        from tmle._reporting import format_result

        return format_result(self._findings)

    def _repr_html_(self) -> str:
        from tmle._reporting import result_view

        return result_view(self._findings)


def result_of(found: Findings) -> Result:
    """Wrap findings for the user."""
    settings = found.estimates.settings
    return Result(
        found.method.name,
        found.estimand,
        found.estimates.uncertainty.description,
        settings.confidence,
        settings.alternative,
        found.notes,
        found.warnings,
        found,
    )


def findings_of(result: Result) -> Findings:
    """Return the record behind a result."""
    return result._findings
