"""Fill in a covariate that is blank mostly for people without an outcome, and give it no indicator.

Being blank then tells who was lost, and little else. As a predictor of dropout it would let the few blank
rows that have an outcome stand for all the others.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from superlearner_h._data import Array, as_numbers
from superlearner_h._reading import holds_numbers
from superlearner_h._support import label
from tmle._design.columns import Outcome, group_means
from tmle._design.layout import Rows
from tmle._notes import Note

# The blank rows are followed under this share as much as the others, and weighting for that would multiply
# the variance by this much (Kish's design effect).
_SELDOM, _COSTLY = 0.25, 1.05
# The indicator stays if so many blank rows were followed, and those differ from the others at this level.
_ENOUGH_ROWS, _LEVEL = 10, 0.001


def fill_blanks_of_the_lost(rows: Rows, analyzed: Array) -> tuple[Rows, list[Note]]:
    """Return the rows with such covariates filled in from the `analyzed` ones, and a note on each."""
    outcome, frame, notes = rows.outcome.take(analyzed), rows.frame, []
    if (ends := outcome.follow_up) is None:
        followed = 1.0 - np.isnan(outcome.values)
    else:
        followed = np.where(ends.events, 1, ends.times / ends.horizon)
    names = rows.roles.post_baseline
    if not rows.roles.imputes_covariates:
        names = rows.roles.covariates + names
    for name in () if followed.min() == 1 else names:
        blank = frame[name].isna().to_numpy()[analyzed]
        if _marks_the_lost(blank, followed) and not _differ(
            blank, followed, outcome, rows.layout.arm[analyzed]
        ):
            frame = frame.copy(deep=False)
            frame[name] = _filled(frame[name], analyzed, rows.layout.clusters.codes)
            text = (
                f"{name} is blank in {blank.sum():,} rows, mostly where the outcome is unknown. So it was "
                "filled in with its cluster's mean or its commonest category, with no indicator, which would "
                "make the weights for dropout erratic. That assumes that those rows are like the others."
            )
            notes.append(Note(text, "data"))
    return replace(rows, frame=frame), notes


def _marks_the_lost(blank: Array, followed: Array) -> bool:
    sizes, kept = np.bincount(blank, minlength=2), np.bincount(blank, followed, 2)
    return bool(
        kept[1] * sizes[0] < _SELDOM * kept[0] * sizes[1]
        and np.sum(sizes**2 / np.maximum(kept, 1)) > _COSTLY * sizes.sum() ** 2 / kept.sum()
    )


def _differ(blank: Array, followed: Array, outcome: Outcome, arms: Array) -> bool:
    """Compare the blank rows with the rest of each arm, by a score test of their means or their hazards."""
    if (ends := outcome.follow_up) is None:
        residuals = np.nan_to_num(outcome.values - group_means(arms, outcome.values, followed))
        variances = followed * np.sum(residuals**2) / followed.sum()
    else:
        variances = ends.times * group_means(arms, ends.events / ends.times, ends.times)
        residuals = ends.events - variances
    scores, own, whole = (
        np.bincount(arms, each) for each in (residuals * blank, variances * blank, variances)
    )
    statistic = np.sum(scores**2 / np.maximum(own * (1 - own / np.maximum(whole, 1e-300)), 1e-300))
    return bool(followed[blank].sum() >= _ENOUGH_ROWS and statistic > special.chdtri(len(scores), _LEVEL))


def _filled(series: pd.Series, analyzed: Array, clusters: Array) -> pd.Series:
    """A number takes its cluster's mean, since a tree would find one value that all the blanks shared."""
    if holds_numbers(series):
        values = pd.Series(as_numbers(series.where(analyzed), "covariate"), series.index)
        return values.fillna(values.groupby(clusters).transform("mean")).fillna(values.mean())
    counts = series[analyzed].value_counts()
    return series.fillna(min(counts.index[counts == counts.max()], key=label))
