"""How alike a cluster's people are, net of the arms and of the design's groups: the ICC, or for rates k."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.linalg import orth

from superlearner_h._data import Array, sum_by

from .columns import Outcome, group_means, numbered
from .encoded import StudyData

_TAILS, _ROUNDS = np.array([0.975, 0.025]), 20


@dataclass(frozen=True)
class Clustering:
    """The fields of `Diagnostics` that have these names."""

    icc: float = np.nan
    icc_interval: tuple[float, float] = (np.nan, np.nan)
    k: float = np.nan
    k_interval: tuple[float, float] = (np.nan, np.nan)


def clustering(data: StudyData, outcome: Outcome, groups: Array, persons: Array | None) -> Clustering:
    """Henderson's method III, which with one group is the analysis of variance within arms.

    Totals count as their people, unless `persons` numbers those. Events over time give Hayes and Bennett's
    (1999) k, from the ratios of observed to expected events. The 95% limits are the F distribution's, with
    fewer degrees of freedom where a cluster's periods are alike, or the independent units' terms vary more
    than normal ones would.
    """
    assignments, totals, values = data.assignments, outcome.totals, data.sample.outcome
    counts = totals.get("trials", data.seen * 1.0)
    if is_rate := bool(totals) and "trials" not in totals:
        counts = _expected_events(data, outcome, groups)
        values = totals["events"] / np.where(counts > 0, counts, 1)
    sizes = assignments.sum(counts)
    means = assignments.sum(counts * values) / np.where(sizes > 0, sizes, 1)
    residuals, shares = _residuals(means, sizes, data.arm_masks().T, groups)
    between, deviations = residuals**2, values - assignments.spread(means)
    squares = assignments.sum(counts * (deviations**2 + values * (1 - values) * ("trials" in totals)))
    within, free = squares, (sizes - 1).clip(0)
    if is_rate or persons is not None:
        cells = assignments.spread(np.arange(len(sizes)))
        spread, rest, members = _among_people(cells, persons, counts, deviations)
        if is_rate:
            # The variance is Poisson's, or that among a cluster's people if it is larger on the whole.
            own = np.divide(spread, rest, out=means.copy(), where=rest > sizes / 3)
            within, free = shares * (own if shares @ own > shares @ means else means), shares
        else:
            free = (members - 1).clip(0)
            within = free * spread / np.where(free > 0, rest, 1)
    if (df := round(shares.sum())) < 1 or not (within.any() and between.any()):
        return Clustering(icc=1.0 if df >= 1 and between.any() and free.any() else np.nan)

    terms = between / between.sum() - shares / df - within / within.sum() + free / free.sum()
    effective = min(
        df / _persistence(residuals[sizes > 0], data.clusters[sizes > 0]),
        2 / max(float(np.sum(np.bincount(data.sample.units, terms) ** 2)), 1e-300),
    )
    variance, usual = within.sum() / free.sum(), sizes @ shares / df
    quantiles = special.fdtri(effective, 1e7 if is_rate else free.sum(), _TAILS)
    of_clusters = (between.sum() / df / np.append(1, quantiles) - variance) / usual
    if is_rate:
        k, low, high = np.sqrt(of_clusters.clip(0)).tolist()
        return Clustering(k=k, k_interval=(low, high))
    of_rows = (squares.sum() + variance * np.count_nonzero(sizes)) / sizes.sum()
    icc, low, high = (of_clusters / (of_clusters + of_rows)).tolist()
    return Clustering(icc, (low, high))


def _among_people(
    cells: Array, persons: Array | None, counts: Array, deviations: Array
) -> tuple[Array, Array, Array]:
    """For each cell, return the squares of its people's total deviations, their divisor, and their number."""
    totals = counts * deviations
    if persons is not None:
        _, firsts, codes = np.unique(numbered(cells, persons), return_index=True, return_inverse=True)
        cells, totals, counts = cells[firsts], np.bincount(codes, totals), np.bincount(codes, counts)
    sizes = np.bincount(cells, counts)
    rest = sizes - np.bincount(cells, counts**2) / np.where(sizes > 0, sizes, 1)
    return np.bincount(cells, totals**2), rest, np.bincount(cells, counts > 0)


def _persistence(residuals: Array, clusters: Array) -> float:
    """Satterthwaite's divisor of the degrees of freedom: 1 + (m - 1) r², if m periods correlate by r."""
    periods, squares = np.bincount(clusters), np.bincount(clusters, residuals**2)
    if (pairs := (periods - 1) @ squares) <= 0:
        return 1.0
    correlation = np.sum(np.bincount(clusters, residuals) ** 2 - squares) / pairs
    return float(1 + (periods @ periods / periods.sum() - 1) * correlation**2)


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


def _residuals(means: Array, sizes: Array, arms: Array, groups: Array) -> tuple[Array, Array]:
    """Return each mean's weighted residual from the arms and groups, and 1 less its leverage."""
    columns, roots = np.column_stack([means, arms]), np.sqrt(sizes)[:, None]
    columns = np.where(roots > 0, columns - group_means(groups, columns, sizes), 0) * roots
    basis = orth(columns[:, 1:], rcond=1e-9)
    leverages = sizes / np.maximum(sum_by(groups, sizes), 1e-300)[groups] + (basis**2).sum(axis=1)
    return columns[:, 0] - basis @ (basis.T @ columns[:, 0]), (sizes > 0) - leverages
