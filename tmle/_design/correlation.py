"""How alike a cluster's people are, net of the arms and of the design's groups: the ICC, or for rates k."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import orth

from superlearner_h._data import Array, sum_by

from .columns import Outcome, group_means
from .encoded import StudyData

_TAILS, _ROUNDS = np.array([0.975, 0.025]), 20


@dataclass(frozen=True)
class Clustering:
    """The fields of `Diagnostics` that have these names."""

    icc: float = np.nan
    icc_interval: tuple[float, float] = (np.nan, np.nan)
    k: float = np.nan
    k_interval: tuple[float, float] = (np.nan, np.nan)


def clustering(data: StudyData, outcome: Outcome, groups: Array) -> Clustering:
    """Henderson's method III, which with one group is the analysis of variance within arms.

    Totals count as their people. Events over time give Hayes and Bennett's (1999) k, from the ratios of
    observed to expected events. The 95% limits are the F distribution's, with fewer degrees of freedom where
    the independent units' terms vary more than normal ones would.
    """
    assignments, totals, values = data.assignments, outcome.totals, data.sample.outcome
    counts = totals.get("trials", data.seen * 1.0)
    if is_rate := bool(totals) and "trials" not in totals:
        counts = _expected_events(data, outcome, groups)
        values = totals["events"] / np.where(counts > 0, counts, 1)
    sizes = assignments.sum(counts)
    means = assignments.sum(counts * values) / np.where(sizes > 0, sizes, 1)
    between, shares = _residual_squares(means, sizes, data.arm_masks().T, groups)
    squares = (values - assignments.spread(means)) ** 2 + values * (1 - values) * ("trials" in totals)
    within, free = assignments.sum(counts * squares), (sizes - 1).clip(0)
    if is_rate:  # the variance is Poisson's, or that among a cluster's rows if it is larger on the whole
        rest = sizes - assignments.sum(counts**2) / np.where(sizes > 0, sizes, 1)
        own = np.divide(assignments.sum(counts**2 * squares), rest, out=means.copy(), where=rest > sizes / 3)
        within, free = shares * (own if shares @ own > shares @ means else means), shares
    if (df := round(shares.sum())) < 1 or not (within.any() and between.any()):
        return Clustering(icc=1.0 if df >= 1 and between.any() and free.any() else np.nan)

    terms = between / between.sum() - shares / df - within / within.sum() + free / free.sum()
    effective = min(df, 2 / max(float(np.sum(np.bincount(data.sample.units, terms) ** 2)), 1e-300))
    variance, usual = within.sum() / free.sum(), sizes @ shares / df
    quantiles = special.fdtri(effective, 1e7 if is_rate else free.sum(), _TAILS)
    ratios = between.sum() / df / variance / np.append(1, quantiles)
    if is_rate:
        k, low, high = np.sqrt((ratios - 1).clip(0) * variance / usual).tolist()
        return Clustering(k=k, k_interval=(low, high))
    icc, low, high = ((ratios - 1) / (ratios - 1 + usual)).tolist()
    return Clustering(icc, (low, high))


def _expected_events(data: StudyData, outcome: Outcome, groups: Array) -> Array:
    """Fit a Poisson regression on the arms and the groups, by iterative proportional fitting."""
    times = outcome.follow_up.times if outcome.follow_up else outcome.totals["time"]
    events, exposure = data.assignments.sum(outcome.totals["events"]), data.assignments.sum(times)
    rates = np.ones(len(events))
    for codes in (groups, data.exposure) * _ROUNDS:
        rates *= (np.bincount(codes, events) / np.maximum(np.bincount(codes, rates * exposure), 1e-300))[
            codes
        ]
    return times * data.assignments.spread(rates)


def _residual_squares(means: Array, sizes: Array, arms: Array, groups: Array) -> tuple[Array, Array]:
    """Return each mean's weighted squared residual from the arms and groups, and 1 less its leverage."""
    columns, roots = np.column_stack([means, arms]), np.sqrt(sizes)[:, None]
    columns = np.where(roots > 0, columns - group_means(groups, columns, sizes), 0) * roots
    basis = orth(columns[:, 1:], rcond=1e-9)
    leverages = sizes / np.maximum(sum_by(groups, sizes), 1e-300)[groups] + (basis**2).sum(axis=1)
    return (columns[:, 0] - basis @ (basis.T @ columns[:, 0])) ** 2, (sizes > 0) - leverages
