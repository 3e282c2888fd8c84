"""Numbers that help to judge an estimate: overlap, balance, clustering and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._clusters import Array, sum_by
from tmle._procedure import Run
from tmle._study import Study

ARMS = ["treated", "control"]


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


def truncated_count(run: Run) -> int:
    """Count the propensity scores that lay outside the bounds."""
    return int(np.count_nonzero(run.procedure.truncated(run.propensity) != run.propensity))


def effective_clusters(run: Run) -> Array:
    """Return Kish's effective number of clusters in each arm."""
    clusters = run.observations.clusters
    weights = clusters.sum(clusters.weights[:, None] * run.solution.clever)
    return weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)


def diagnose(study: Study, run: Run, influence: pd.Series) -> Diagnostics:
    """Compute the diagnostics, given the influence curve of the difference."""
    pulls = pd.DataFrame(
        {"pull": influence / len(influence), "variance_share": influence**2 / (influence**2).sum()}
    )
    return Diagnostics(
        propensity_range=(float(run.propensity.min()), float(run.propensity.max())),
        truncated_share=truncated_count(run) / len(run.propensity),
        effective_clusters=pd.Series(effective_clusters(run), index=ARMS),
        balance=_balance(study, run),
        icc=_icc(study),
        influential=pulls.nlargest(5, "variance_share"),
    )


def _balance(study: Study, run: Run) -> pd.DataFrame:
    sample, observations = study._data.sample, run.observations
    covariates, weights = sample.covariates, observations.clusters.weights[:, None]
    fill = covariates.fill_values(sample.clusters.totals)
    before, after = (w / w.sum(axis=0) for w in (weights * observations.arms, weights * run.solution.clever))
    names = [feature for column in covariates.columns for feature in column.features]
    features = sample.features(None)[1:]
    rows = []
    for index in features:
        values = covariates.cluster_column(index, fill)
        if run.procedure.model == "II":
            values = np.where(np.isnan(covariates.values[:, index]), fill[index], covariates.values[:, index])
        spread = np.sqrt(np.mean([arm @ (values - arm @ values) ** 2 for arm in before.T]))
        with np.errstate(all="ignore"):
            rows.append([values @ w @ (1, -1) / spread if np.ptp(values) else 0.0 for w in (before, after)])
    index_names = pd.Index([names[index] for index in features], name="covariate")
    return pd.DataFrame(rows, index=index_names, columns=["before", "after"], dtype=float)


def _icc(study: Study) -> float:
    data = study._data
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


def cluster_outcomes(study: Study) -> Array:
    """Return each cluster's mean observed outcome on the user's scale, and NaN where it has none."""
    data, scale = study._data, study._scale
    clusters = data.sample.clusters
    weights = clusters.weights * data.seen
    with np.errstate(invalid="ignore"):
        return scale.low + scale.span * clusters.sum(weights * data.sample.outcome) / clusters.sum(weights)


def describe_arms(study: Study) -> pd.DataFrame:
    """Count each arm's clusters, rows and missing outcomes."""
    data, labels = study._data, study._labels
    clusters = data.sample.clusters
    missing = clusters.sizes - data.seen_counts
    rows = [
        {
            "level": level,
            "clusters": int(arm.sum()),
            "rows": int(clusters.sizes[arm].sum()),
            "min_size": int(clusters.sizes[arm].min()),
            "median_size": float(np.median(clusters.sizes[arm])),
            "max_size": int(clusters.sizes[arm].max()),
            "missing_outcomes": int(missing[arm].sum()),
        }
        for arm, level in zip(data.arm_masks(), (labels.treated, labels.control), strict=True)
    ]
    return pd.DataFrame(rows, index=ARMS)
