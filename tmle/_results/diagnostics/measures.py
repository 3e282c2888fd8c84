"""Numbers that help to judge an estimate: overlap, balance, clustering and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design import Arms, Clustering, Design, written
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
            analysis of variance. With periods it is that within a period. It is NaN for a `Rate` or a
            `Survival`, and for an individual exposure.
        icc_interval: Its 95% limits.
        k: For a `Rate` or a `Survival`, the coefficient of variation of the clusters' true rates.
        k_interval: Its 95% limits.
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
    icc_interval: tuple[float, float] = (np.nan, np.nan)
    k: float = np.nan
    k_interval: tuple[float, float] = (np.nan, np.nan)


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
    clustering: Clustering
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
            **vars(self.clustering),
            influential=pulls.nlargest(5, "variance_share"),
            balance_by_chance=pd.Series(self.balance[:, 2], covariates, copy=True) if randomized else None,
        )


def measure(design: Design, run: Run) -> Measures:
    """Compute the diagnostics of a run."""
    data, sample = design.data, run.completion.data.sample
    features = [index for name in sample.offered for index in sample.covariates.positions[name]]
    names = [name for column in sample.covariates.columns for name in column.features]
    return Measures(
        propensity=run.propensity,
        exposure=run.observations.exposure,
        truncated=run.truncated,
        effective_clusters=run.effective_clusters,
        features=[names[index] for index in features],
        balance=standardized_differences(design, run, features),
        clustering=design.clustering,
        outcome=(data if data.follow_up is None else run.completion.data).sample.outcome,
    )
