"""Numbers that help to judge an estimate: overlap, balance, clustering and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import orth

from superlearner_h._data import Array, sum_by
from tmle._design import Arms, Design, crossed, group_means, written
from tmle._estimation import Run

from .balance import largest, standardized_differences


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What to look at before trusting a result.

    Attributes:
        propensity_range: The least and greatest propensity score, before truncation. With several arms, that
            of any arm.
        truncated_share: The share of scores that were truncated.
        effective_clusters: Kish's effective number of clusters in each arm, after weighting.
        balance: Each encoded covariate's standardized mean difference, `before` and `after` weighting.
            It is the difference of the arms' means over the pooled standard deviation of the rows. With
            several arms it is the largest from the control.
        icc: The intracluster correlation of the outcome, net of arms, periods, and strata or blocks, by
            analysis of variance. With periods it is that within a period. It is NaN for a `Proportion`,
            `Rate` or `Survival`, and for an individual exposure.
        influential: The five independent units that matter most to the difference: each one's
            influence on it, `pull` (about the change when it is left out), and its `variance_share`. With
            several differences, the largest pull, and the mean share.
        balance_by_chance: In a trial, the standardized difference, after weighting, that randomizing these
            clusters exceeds one time in twenty. Otherwise None.
    """

    propensity_range: tuple[float, float]
    truncated_share: float
    effective_clusters: pd.Series
    balance: pd.DataFrame
    icc: float
    influential: pd.DataFrame
    balance_by_chance: pd.Series | None = None


@dataclass(frozen=True, eq=False)
class Measures:
    """The numbers behind `Diagnostics`, by stored assignment unit, or under model II by stored row.

    `propensity` has a column per arm, and is not yet truncated. `exposure` lies beside it.
    `balance` is `features` × 3: before, after, and by chance. `outcome` is each stored row's, completed.
    """

    propensity: Array
    exposure: Array
    truncated: int
    effective_clusters: Array
    features: list[str]
    balance: Array
    icc: float
    outcome: Array

    @property
    def common_score(self) -> str:
        """The propensity score in words, if all have the same."""
        return "" if np.ptp(self.propensity, axis=0).max() > 1e-9 else written(self.propensity[0], 3)

    def diagnostics(self, influence: pd.DataFrame, arms: Arms, randomized: bool) -> Diagnostics:
        """Label them, given the influence curves of the differences."""
        shares = (influence**2 / (influence**2).sum()).mean(axis=1)
        pulls = pd.DataFrame(
            {"pull": largest(influence.to_numpy()) / len(influence), "variance_share": shares}
        )
        scores = self.propensity[:, :1] if len(arms) == 2 else self.propensity
        covariates = pd.Index(self.features, name="covariate")
        return Diagnostics(
            propensity_range=(float(scores.min()), float(scores.max())),
            truncated_share=self.truncated / len(self.propensity),
            effective_clusters=pd.Series(self.effective_clusters, index=arms.titles, copy=True),
            balance=pd.DataFrame(self.balance[:, :2], covariates, ["before", "after"], copy=True),
            icc=self.icc,
            influential=pulls.nlargest(5, "variance_share"),
            balance_by_chance=pd.Series(self.balance[:, 2], covariates, copy=True) if randomized else None,
        )


def measure(design: Design, run: Run) -> Measures:
    """Compute the diagnostics of a run."""
    data = design.data
    features = [index for name in data.sample.offered for index in data.sample.covariates.positions[name]]
    names = [name for column in data.sample.covariates.columns for name in column.features]
    return Measures(
        propensity=run.propensity,
        exposure=run.observations.exposure,
        truncated=run.truncated,
        effective_clusters=run.effective_clusters,
        features=[names[index] for index in features],
        balance=standardized_differences(design, run, features),
        icc=np.nan if design.totals or design.layout.individual else _icc(design),
        outcome=run.completion.data.sample.outcome,
    )


def _icc(design: Design) -> float:
    """Henderson's method III, which without such groups is the analysis of variance within arms."""
    data, layout = design.data, design.layout
    ids = crossed(layout.blocks, layout.periods) if layout.blocks else layout.stratum_periods
    assignments, outcome, sizes = data.assignments, data.sample.outcome, data.seen_counts
    means, count = assignments.sum(data.seen * outcome) / np.maximum(sizes, 1), np.count_nonzero(sizes)
    groups = np.zeros(len(sizes), dtype=int) if ids is None else design.stored(ids.codes)
    columns, roots = np.column_stack([means, data.arm_masks().T]), np.sqrt(sizes)[:, None]
    columns = np.nan_to_num(columns - group_means(groups, columns, sizes)) * roots
    basis = orth(columns[:, 1:], rcond=1e-9)
    leverages = sizes / np.maximum(sum_by(groups, sizes), 1)[groups] + (basis**2).sum(axis=1)
    if sizes.sum() == count or (df := round(count - leverages.sum())) < 1:
        return np.nan
    between = np.sum((columns[:, 0] - basis @ (basis.T @ columns[:, 0])) ** 2) / df
    within = data.seen @ (outcome - assignments.spread(means)) ** 2 / (sizes.sum() - count)
    total = between + (sizes @ (1 - leverages) / df - 1) * within
    return float((between - within) / total) if total else np.nan
