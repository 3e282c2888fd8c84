"""Numbers that help to judge an estimate: overlap, balance, clustering and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Sample, sum_by
from tmle._design import Arms, Design, StudyData, written
from tmle._estimation import Run, against_control


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """What to look at before trusting a result.

    Attributes:
        propensity_range: The least and greatest propensity score, before truncation. With several arms, that
            of any arm.
        truncated_share: The share of scores that were truncated.
        effective_clusters: Kish's effective number of clusters in each arm, after weighting.
        balance: Each encoded covariate's standardized mean difference, `before` and `after` weighting.
            It compares cluster means under model I, and individuals under model II. With several arms it
            is the largest from the control.
        icc: The intracluster correlation of the outcome within arms, by analysis of variance. It is NaN for
            a `Proportion`, `Rate` or `Survival`, and for an individual exposure.
        influential: The five independent units that matter most to the difference: each one's
            influence on it, `pull` (about the change when it is left out), and its `variance_share`. With
            several differences, the largest pull, and the mean share.
    """

    propensity_range: tuple[float, float]
    truncated_share: float
    effective_clusters: pd.Series
    balance: pd.DataFrame
    icc: float
    influential: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Measures:
    """The numbers behind `Diagnostics`, by stored assignment unit, or under model II by stored row.

    `propensity` has a column per arm, and is not yet truncated. `exposure` lies beside it.
    `balance` is `features` × 2. `outcome` is each stored row's, completed.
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

    def diagnostics(self, influence: pd.DataFrame, arms: Arms) -> Diagnostics:
        """Label them, given the influence curves of the differences."""
        shares = (influence**2 / (influence**2).sum()).mean(axis=1)
        pulls = pd.DataFrame(
            {"pull": _largest(influence.to_numpy()) / len(influence), "variance_share": shares}
        )
        scores = self.propensity[:, :1] if len(arms) == 2 else self.propensity
        covariates = pd.Index(self.features, name="covariate")
        return Diagnostics(
            propensity_range=(float(scores.min()), float(scores.max())),
            truncated_share=self.truncated / len(self.propensity),
            effective_clusters=pd.Series(self.effective_clusters, index=arms.titles, copy=True),
            balance=pd.DataFrame(self.balance, covariates, ["before", "after"], copy=True),
            icc=self.icc,
            influential=pulls.nlargest(5, "variance_share"),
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
        balance=_balance(data.sample, run, features),
        icc=np.nan if design.totals or design.layout.individual else _icc(data),
        outcome=run.completion.data.sample.outcome,
    )


def _balance(sample: Sample, run: Run, features: list[int]) -> Array:
    observations = run.observations
    covariates, weights = sample.covariates, observations.assignments.weights[:, None]
    fill = covariates.fill_values(sample.clusters.totals)
    before, after = (w / w.sum(axis=0) for w in (weights * observations.arms, weights * run.solution.clever))
    rows = []
    for index in features:
        values = covariates.cluster_column(index, fill)
        if run.procedure.model == "II":
            values = np.where(np.isnan(covariates.values[:, index]), fill[index], covariates.values[:, index])
        spread = np.sqrt(np.mean([arm @ (values - arm @ values) ** 2 for arm in before.T]))
        with np.errstate(all="ignore"):
            gaps = against_control(np.array([values @ before, values @ after]))
            rows.append(_largest(gaps) / spread if np.ptp(values) else np.zeros(2))
    return np.array(rows, dtype=float).reshape(-1, 2)


def _largest(values: Array) -> Array:
    """Pick each row's value that lies furthest from zero."""
    return values[np.arange(len(values)), np.abs(values).argmax(axis=1)]


def _icc(data: StudyData) -> float:
    assignments, outcome = data.assignments, data.sample.outcome
    seen, sizes = data.seen, data.seen_counts
    means = assignments.sum(seen * outcome) / np.maximum(sizes, 1)
    arms, count = data.exposure, np.count_nonzero(sizes)
    if sizes.sum() == count:
        return np.nan
    arm_sizes = sum_by(arms, sizes)
    between = sizes @ (means - (sum_by(arms, sizes * means) / arm_sizes)[arms]) ** 2 / (count - data.n_arms)
    within = seen @ (outcome - assignments.spread(means)) ** 2 / (sizes.sum() - count)
    size = (sizes.sum() - np.sum(sum_by(arms, sizes**2) / arm_sizes)) / (count - data.n_arms)
    total = between + (size - 1) * within
    return float((between - within) / total) if total else np.nan
