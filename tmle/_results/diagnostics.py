"""Numbers that help to judge an estimate: overlap, balance, clustering and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, sum_by
from tmle._design import ARMS, StudyData
from tmle._estimation import Run


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What to look at before trusting a result.

    Attributes:
        propensity_range: The least and greatest propensity score, before truncation.
        truncated_share: The share of scores that were truncated.
        effective_clusters: Kish's effective number of clusters in each arm, after weighting.
        balance: Each encoded covariate's standardized mean difference, `before` and `after` weighting.
            It compares cluster means under model I, and individuals under model II.
        icc: The intracluster correlation of the outcome within arms, by analysis of variance.
        influential: The five independent units that matter most to the difference: each one's `pull`
            on it (leaving the unit out removes about that much) and its `variance_share`.
    """

    propensity_range: tuple[float, float]
    truncated_share: float
    effective_clusters: pd.Series
    balance: pd.DataFrame
    icc: float
    influential: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Measures:
    """The numbers behind `Diagnostics`, by stored cluster, or under model II by stored row.

    `propensity` is not yet truncated, and `exposure` lies beside it. `balance` is `features` × 2.
    """

    propensity: Array
    exposure: Array
    truncated: int
    effective_clusters: Array
    features: list[str]
    balance: Array
    icc: float

    def diagnostics(self, influence: pd.Series) -> Diagnostics:
        """Label them, given the influence curve of the difference."""
        pulls = pd.DataFrame(
            {"pull": influence / len(influence), "variance_share": influence**2 / (influence**2).sum()}
        )
        covariates = pd.Index(self.features, name="covariate")
        return Diagnostics(
            propensity_range=(float(self.propensity.min()), float(self.propensity.max())),
            truncated_share=self.truncated / len(self.propensity),
            effective_clusters=pd.Series(self.effective_clusters, index=ARMS, copy=True),
            balance=pd.DataFrame(self.balance, covariates, ["before", "after"], copy=True),
            icc=self.icc,
            influential=pulls.nlargest(5, "variance_share"),
        )


def measure(data: StudyData, run: Run) -> Measures:
    """Compute the diagnostics of a run."""
    features = data.sample.features(None)[1:]
    names = [name for column in data.sample.covariates.columns for name in column.features]
    return Measures(
        propensity=run.propensity,
        exposure=run.observations.exposure,
        truncated=run.truncated,
        effective_clusters=run.effective_clusters,
        features=[names[index] for index in features],
        balance=_balance(data.sample, run, features),
        icc=_icc(data),
    )


def _balance(sample: Sample, run: Run, features: list[int]) -> Array:
    observations = run.observations
    covariates, weights = sample.covariates, observations.clusters.weights[:, None]
    fill = covariates.fill_values(sample.clusters.totals)
    before, after = (w / w.sum(axis=0) for w in (weights * observations.arms, weights * run.solution.clever))
    rows = []
    for index in features:
        values = covariates.cluster_column(index, fill)
        if run.procedure.model == "II":
            values = np.where(np.isnan(covariates.values[:, index]), fill[index], covariates.values[:, index])
        spread = np.sqrt(np.mean([arm @ (values - arm @ values) ** 2 for arm in before.T]))
        with np.errstate(all="ignore"):
            rows.append([values @ w @ (1, -1) / spread if np.ptp(values) else 0.0 for w in (before, after)])
    return np.array(rows, dtype=float).reshape(-1, 2)


def _icc(data: StudyData) -> float:
    clusters, outcome = data.sample.clusters, data.sample.outcome
    seen, sizes = data.seen, data.seen_counts
    means = clusters.sum(seen * outcome) / np.maximum(sizes, 1)
    arms, count = data.exposure.astype(int), np.count_nonzero(sizes)
    if sizes.sum() == count:
        return np.nan
    arm_sizes = sum_by(arms, sizes)
    between = sizes @ (means - (sum_by(arms, sizes * means) / arm_sizes)[arms]) ** 2 / (count - 2)
    within = seen @ (outcome - clusters.spread(means)) ** 2 / (sizes.sum() - count)
    size = (sizes.sum() - np.sum(sum_by(arms, sizes**2) / arm_sizes)) / (count - 2)
    total = between + (size - 1) * within
    return float((between - within) / total) if total else np.nan
