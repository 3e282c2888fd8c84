"""Warn where the data belie what the study says about how the arms were assigned."""

import numpy as np
from scipy import special

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import FEW_UNITS
from superlearner_h._support import listed, p_phrase, shown
from tmle._design.columns import Arms, Roles, crossed, group_means
from tmle._design.encoded import StudyData
from tmle._design.layout import Comparison, Layout, Rows

# How often each warning may fire in a sound study. The last concerns an assumption, and not a mistake.
_UNLIKELY, _PRETREND = 0.001, 0.05


def probability_warnings(layout: Layout, arms: Arms, comparison: Comparison) -> list[str]:
    """Test the stated probabilities against the arms. A cluster counts once, however many its periods."""
    if layout.probability is None:
        return []
    units = layout.assignments.codes if layout.individual else layout.clusters.codes
    weights = layout.weights if layout.individual else 1 / np.bincount(units)[units]
    counts, members = np.bincount(units, weights), layout.members
    if np.ptp(layout.probability, axis=0).any():  # score tests of their level and their slope
        chances = np.bincount(units, weights * layout.probability[:, 0]) / counts
        errors = np.bincount(units, weights * members[:, 0]) - counts * chances
        for column in (np.ones(len(chances)), chances - chances.mean()):
            variance = (chances * (1 - chances)) @ (counts * column) ** 2
            if (errors @ column) ** 2 > special.chdtri(1, _UNLIKELY / 2) * variance + 1e-12:
                return [
                    "The arms are very unlikely under these assignment probabilities. Each must be the "
                    "chance of the treated arm, or of the arm it is given for, and not of the arm that a "
                    "cluster received."
                ]
    elif comparison.probability and not comparison.source:  # a binomial test, at Kish's size
        size, shares = round(counts.sum() ** 2 / (counts @ counts)), weights @ members / weights.sum()
        for share, chance, name in zip(shares, comparison.probability, arms.names, strict=True):
            count = round(share * size)
            if min(special.bdtr(count, size, chance), special.bdtrc(count - 1, size, chance)) < _UNLIKELY / 2:
                state = "exposed" if len(arms) == 2 else f"in the arm {shown(name)}"
                many = f"{share:.0%} of people" if layout.individual else f"{count} of {size} clusters"
                return [
                    f"{many} are {state}, which is very unlikely with an assignment probability of "
                    f"{chance:g}. Check it, and which level is treated."
                ]
    return []


def imbalance_warnings(
    layout: Layout, data: StudyData, roles: Roles, groups: Array, counts: Array
) -> list[str]:
    """Where randomization was inferred, test whether a covariate predicts the arm within the `groups`."""
    if roles.randomized is not None or not layout.randomized:
        return []
    covariates, totals = data.sample.covariates, data.assignments.totals
    named = [(name, index) for name in data.sample.offered for index in covariates.positions[name]]
    if not (named := [(name, index) for name, index in named if name not in data.columns.groups]):
        return []
    fill = covariates.fill_values(totals)
    columns = np.column_stack([covariates.cluster_column(index, fill) for _, index in named])
    errors = data.arm_masks().T - (0 if data.score is None else data.score)
    # With few clusters, only their rows can show it.
    units = np.arange(len(totals)) if layout.individual and data.n_units <= FEW_UNITS else data.sample.units
    p_values = np.min([_score_test(columns, each, counts, groups, units) for each in errors.T[:-1]], axis=0)
    limit = _UNLIKELY / (len(named) * (data.n_arms - 1))  # Bonferroni's
    if not (names := dict.fromkeys(name for (name, _), p in zip(named, p_values, strict=True) if p < limit)):
        return []
    remedy = "" if roles.assignment_probability is None else ", with no assignment_probability"
    return [
        f"The study is taken for a randomized trial, but {listed(names)} plainly predicts the exposure. If "
        "that was not assigned at random, the estimate is confounded: give randomized=False "
        f"(--observational){remedy}. If it was, randomized=True (--randomized) says so."
    ]


def pretrend_warnings(rows: Rows, analyzed: Array) -> list[str]:
    """In an observational panel without a baseline, test whether the arms differed before the exposure."""
    layout, control = rows.layout, len(rows.arms) - 1
    if layout.randomized or layout.individual or layout.periods is None or rows.roles.baseline:
        return []
    sequences = layout.sequences()
    exposed = sequences < control
    before = (sequences == control) & ~(exposed.cummax(axis=1) & layout.ordered)
    clusters, periods = layout.clusters.codes, layout.periods.codes
    # A cluster's dose is the share of the compared periods in which it is exposed.
    dose = group_means(clusters + 1, np.where(analyzed, layout.arm < control, np.nan), np.ones(len(periods)))
    used = before.to_numpy()[clusters, periods] & layout.identified & rows.usable
    if not (used := used & ~np.isnan(dose + rows.outcome.values)).any():
        return []
    early = layout.take(used)
    assert early.stratum_periods is not None
    weights = early.weights / np.bincount(cells := early.cluster_periods.codes, early.weights)[cells]
    groups = crossed(early.stratum_periods, early.blocks).codes
    (p_value,) = _score_test(dose[used, None], rows.outcome.values[used], weights, groups, early.units.codes)
    if p_value >= _PRETREND:
        return []
    return [
        "The arms already differed before the exposure: while still unexposed, the clusters that were "
        f"exposed later, or for longer, had another {rows.roles.outcome_name} than the others "
        f"({p_phrase(p_value)}). Unless the covariates explain that gap, it is in the estimate. Name the "
        "periods before any exposure as baseline= (--baseline), and adjust for them with TMLE."
    ]


def _score_test(columns: Array, outcome: Array, weights: Array, groups: Array, units: Array) -> Array:
    """Return each column's p-value, in a cluster-robust score test of its slope within the `groups`."""
    both = np.column_stack([columns, outcome])
    centered = both - group_means(groups, both, weights)
    centered[np.abs(centered) <= 1e-11 * np.abs(both).max(axis=0)] = 0  # rounding error
    scores = centered[:, :-1] * (weights * centered[:, -1])[:, None]
    # Centering costs a group one of its units.
    sizes = np.bincount(np.unique(groups * (units.max() + 1) + units) // (units.max() + 1))[groups, None]
    errors = np.linalg.norm(sum_by(units, scores * np.sqrt(sizes / np.maximum(sizes - 1, 1))), axis=0)
    return 2 * special.ndtr(-np.abs(scores.sum(axis=0)) / np.maximum(errors, 1e-300))
