"""How alike a cluster's people are, net of the arms and of the design's groups: the ICC, or for rates k."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import orth

from superlearner_h._data import Array, sum_by

from .columns import Outcome, group_means
from .encoded import StudyData

_TAILS = np.array([0.975, 0.025])


@dataclass(frozen=True)
class Clustering:
    """The fields of `Diagnostics` that have these names."""

    icc: float = np.nan
    icc_interval: tuple[float, float] = (np.nan, np.nan)
    k: float = np.nan
    k_interval: tuple[float, float] = (np.nan, np.nan)


def clustering(data: StudyData, outcome: Outcome, groups: Array) -> Clustering:
    """Henderson's method III, which with one group is the analysis of variance within arms.

    Totals count as their people. Events over time have Poisson variance within clusters, and give Hayes and
    Bennett's (1999) k. The 95% limits are the F distribution's, with fewer degrees of freedom where the
    independent units' terms vary more than normal ones would.
    """
    assignments, totals, values = data.assignments, outcome.totals, data.sample.outcome
    counts = totals.get("trials", data.seen * 1.0)
    if is_rate := bool(totals) and "trials" not in totals:
        counts = outcome.follow_up.times if outcome.follow_up else totals["time"]
        values = totals["events"] / np.where(counts > 0, counts, 1)
    sizes = assignments.sum(counts)
    means = assignments.sum(counts * values) / np.where(sizes > 0, sizes, 1)
    between, shares = _residual_squares(means, sizes, data.arm_masks().T, groups)
    squares = (values - assignments.spread(means)) ** 2 + values * (1 - values) * ("trials" in totals)
    within, free = (
        (sizes * means, sizes) if is_rate else (assignments.sum(counts * squares), (sizes - 1).clip(0))
    )
    if (df := round(shares.sum())) < 1 or not (within.any() and between.any()):
        return Clustering(icc=1.0 if df >= 1 and between.any() and free.any() else np.nan)

    terms = between / between.sum() - shares / df - within / within.sum() + free / free.sum()
    effective = min(df, 2 / max(float(np.sum(np.bincount(data.sample.units, terms) ** 2)), 1e-300))
    variance, usual = within.sum() / free.sum(), sizes @ shares / df
    ratios = (
        between.sum()
        / df
        / variance
        / np.append(1, special.fdtri(effective, 1e7 if is_rate else free.sum(), _TAILS))
    )
    if is_rate:
        k, low, high = np.sqrt((ratios - 1).clip(0) / (usual * variance)).tolist()
        return Clustering(k=k, k_interval=(low, high))
    icc, low, high = ((ratios - 1) / (ratios - 1 + usual)).tolist()
    return Clustering(icc, (low, high))


def _residual_squares(means: Array, sizes: Array, arms: Array, groups: Array) -> tuple[Array, Array]:
    """Return each mean's weighted squared residual from the arms and groups, and 1 less its leverage."""
    columns, roots = np.column_stack([means, arms]), np.sqrt(sizes)[:, None]
    columns = np.where(roots > 0, columns - group_means(groups, columns, sizes), 0) * roots
    basis = orth(columns[:, 1:], rcond=1e-9)
    leverages = sizes / np.maximum(sum_by(groups, sizes), 1e-300)[groups] + (basis**2).sum(axis=1)
    return (columns[:, 0] - basis @ (basis.T @ columns[:, 0])) ** 2, (sizes > 0) - leverages
