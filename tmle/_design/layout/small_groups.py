"""The design score of small groups, in which shares of person-time or of sampling weights would bias.

Weighting by such shares is a separate ratio estimator. Its bias grows with the number of groups where a
person's time or weight goes with the outcome. The chance with which people were assigned has no such bias.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from superlearner_h._data import Array, sum_by
from superlearner_h._support import InputError
from tmle._design.columns import Rate, crossed, group_means
from tmle._notes import Note

from .comparison import MOST_RATIO_BIAS, Comparison, calibrated
from .layout import Layout
from .reading import Rows

# The levels of the test for a bias, and of the tests that choose its remedy.
_BIAS_LEVEL = 0.001
_REMEDY_LEVEL = 0.01
# Shares of time vary by chance about as much as shares of people. This many times more is by design.
_BY_DESIGN = 4
# Whole weights may be frequencies if the outcome has no more values than this.
_FEW_VALUES = 20


def for_small_groups(comparison: Comparison, rows: Rows, analyzed: Array, layout: Layout) -> Comparison:
    """Return the `comparison` or, if its shares bias the estimate, one that has the people's chances."""
    if not _is_biased(comparison, rows, analyzed, layout):
        return comparison
    score, source = _chances(comparison, rows, analyzed, layout)
    varies = np.ptp(score, axis=0).max() > 1e-12
    periods = layout.periods.codes if layout.periods else None
    if periods is not None:  # a trend would otherwise come in
        score = calibrated(score, layout.members, layout.counts, periods)
    text = (
        "The groups are too small for their shares of the person-time or of the weights, which would bias "
        f"the estimate. {source} weights the arms instead."
    )
    return replace(
        comparison,
        probability=comparison.probability if varies or not layout.randomized else tuple(score.mean(axis=0)),
        score=score,
        source=source if varies or periods is not None else "",
        notes=(Note(text), *(note for note in comparison.notes if note.severity == "warning")),
        balanced=periods,
    )


def _is_biased(comparison: Comparison, rows: Rows, analyzed: Array, layout: Layout) -> bool:
    """Estimate the separate ratio estimator's first-order bias, and compare it with its standard error."""
    weights, groups = layout.weights, comparison.groups
    is_split = layout.strata or layout.blocks
    if groups is None or not (
        layout.individual and is_split and comparison.source and comparison.is_balanced
    ):
        return False
    residuals = rows.outcome.values[analyzed]
    cells = groups * layout.n_arms + layout.arm
    if isinstance(rows.roles.kind, Rate):
        people = np.nan_to_num(residuals) * weights  # at least, if nobody has two events
    elif rows.roles.weights is None:
        return False  # trials count people
    elif (weights % 1).any() or len(np.unique(residuals)) > _FEW_VALUES:
        people = np.ones(len(weights))
    elif len(np.unique(np.column_stack([cells, residuals]), axis=0)) == len(cells):
        return False  # so does a table of frequencies
    else:
        people = weights
    if _shares_vary_by_design(groups, layout, people):
        return False
    # Totals have no residuals of their own, but only what the groups and the arms leave.
    for codes in (groups, layout.arm, groups) if _are_totals(groups, layout) else (cells,):
        residuals = residuals - group_means(codes, residuals, weights)
    shares = comparison.score[np.arange(len(weights)), layout.arm]
    terms = np.nan_to_num(weights * residuals / shares)
    bias = terms * weights * (1 / shares - 1) / np.bincount(groups, weights)[groups]
    by_group = sum_by(groups, bias[:, None] * layout.members)
    material = MOST_RATIO_BIAS**2 * np.bincount(layout.arm, terms**2)
    return _is_significant(by_group, _BIAS_LEVEL, material)


def _are_totals(groups: Array, layout: Layout) -> bool:
    return len(np.unique(groups * layout.n_arms + layout.arm)) == len(groups)


def _shares_vary_by_design(groups: Array, layout: Layout, people: Array) -> bool:
    """Tell whether the shares of the weight leave those of the rows by more than so many `people` would."""
    members = layout.members * 1.0
    totals, rows = sum_by(groups, members * layout.weights[:, None]), sum_by(groups, members)
    expected = rows * totals.sum(axis=0) / rows.sum(axis=0)
    shares, expected = (each / each.sum(axis=1, keepdims=True) for each in (totals, expected))
    spreads = (shares - expected) ** 2 / np.maximum(expected * (1 - expected), 1e-300)
    return bool((np.bincount(groups, people) @ spreads).max() > _BY_DESIGN * len(shares))


def _is_significant(by_group: Array, level: float, least: Array | float = 0.0) -> bool:
    """Test whether any arm's terms, groups × arms, add up to more than chance and than √`least`."""
    by_chance = special.chdtri(1, level) * (by_group**2).sum(axis=0)
    return bool((by_group.sum(axis=0) ** 2 > np.maximum(least, by_chance)).any())


def _chances(comparison: Comparison, rows: Rows, analyzed: Array, layout: Layout) -> tuple[Array, str]:
    """Return rows × arms, and what they are."""
    groups, members, outcome = comparison.groups, layout.members, rows.outcome.values[analyzed]
    assert groups is not None
    if layout.probability is not None and np.ptp(layout.probability, axis=0).any():
        return layout.probability, "The stated assignment probability"
    people = np.ones(len(groups))
    if rows.persons is not None:
        persons = crossed(layout.clusters, rows.persons.take(analyzed)).codes
        people = 1 / np.bincount(persons)[persons]
    shares = group_means(groups, members * 1.0, people)
    if rows.persons is not None or _are_people(shares, groups, layout, outcome):
        return shares, "Each group's share of people"
    if layout.probability is not None:
        return layout.probability, "The stated assignment probability"
    if _chances_differ(groups, layout, outcome):
        raise InputError(
            "The groups are too small to be weighted by their shares of the person-time or of the weights, "
            "and the rows do not show their shares of people. Give the chance of exposure, as a number or a "
            "column, with assignment_probability= (--assignment-probability), or people's ids with person= "
            "(--person)."
        )
    overall = np.average(members, axis=0, weights=layout.weights)
    return np.tile(overall, (len(groups), 1)), "The whole study's share"


def _are_people(shares: Array, groups: Array, layout: Layout, outcome: Array) -> bool:
    """Tell people from totals, and from spells, whose `shares` of the rows go with their arm's residuals."""
    if _are_totals(groups, layout):
        return False
    if np.ptp(shares, axis=0).max() < 1e-12:
        return True
    own = np.arange(len(groups)), layout.arm
    weights = layout.weights / shares[own]
    excess = shares[own] - shares.mean(axis=0)[layout.arm]
    terms = excess * weights * np.nan_to_num(outcome - group_means(layout.arm, outcome, weights))
    return not _is_significant(np.bincount(groups, terms)[:, None], _REMEDY_LEVEL)


def _chances_differ(groups: Array, layout: Layout, outcome: Array) -> bool:
    """Test whether the groups' chances go with their levels.

    Under one chance, each arm's residuals go with its own share of the group in much the same way. Chances
    that follow the levels move the arms' covariances apart.
    """
    weights, members = layout.weights, layout.members
    excess = group_means(groups, members * 1.0, weights) - np.average(members, axis=0, weights=weights)
    residuals = weights * np.nan_to_num(outcome - group_means(layout.arm, outcome, weights))
    covariances = sum_by(groups, members * excess * residuals[:, None])
    common = covariances.mean(axis=1, keepdims=True)
    return _is_significant(covariances - common, _REMEDY_LEVEL, (common.sum() / 2) ** 2)
