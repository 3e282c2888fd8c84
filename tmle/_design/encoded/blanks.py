"""Fill in a covariate that is blank mostly for people without an outcome, and give it no indicator.

Being blank then tells who was lost, and little else. As a predictor of dropout it would let the few blank
rows that have an outcome stand for all the others.
"""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from superlearner_h._data import Array, as_numbers
from superlearner_h._reading import holds_numbers
from superlearner_h._support import label, listed
from tmle._design.columns import Outcome
from tmle._notes import Note

# The least rise in variance (Kish's design effect) that is worth avoiding.
_COSTLY = 1.05
# The indicator stays if so many blank rows have an outcome, and those differ from the others at this level.
_ENOUGH_ROWS, _LEVEL = 10, 0.001


def fill_blanks_of_the_lost(
    frame: pd.DataFrame, names: Sequence[Hashable], outcome: Outcome
) -> tuple[pd.DataFrame, list[Note]]:
    """Return the frame with those of the named covariates filled in, and a note."""
    seen = ~outcome.follow_up.censored if outcome.follow_up else ~np.isnan(outcome.values)
    if seen.all():
        return frame, []
    found = [name for name in names if _marks_the_lost(frame[name].isna().to_numpy(), seen, outcome.values)]
    if not found:
        return frame, []
    counts = ", ".join(f"{name} ({frame[name].isna().sum():,})" for name in found)
    frame = frame.copy(deep=False)
    for name in found:
        frame[name] = _filled(frame[name])
    text = (
        f"{listed(found)} is blank mostly where the outcome is unknown, so an indicator of that would make "
        "the weights for dropout erratic. Filled in with the mean or the commonest category instead: "
        f"{counts}."
    )
    return frame, [Note(text, "data")]


def _marks_the_lost(blank: Array, seen: Array, outcome: Array) -> bool:
    if not blank.any() or not (seen & ~blank).any() or seen[blank].mean() >= seen[~blank].mean() / 2:
        return False
    sizes, kept = np.bincount(blank), np.bincount(blank, seen)
    if np.sum(sizes**2 / np.maximum(kept, 1)) < _COSTLY * sizes.sum() ** 2 / kept.sum():
        return False
    if kept[1] < _ENOUGH_ROWS:
        return True
    gap = outcome[seen & blank].mean() - outcome[seen & ~blank].mean()
    return bool(gap**2 <= special.chdtri(1, _LEVEL) * outcome[seen].var() * np.sum(1 / kept))


def _filled(series: pd.Series) -> pd.Series:
    if holds_numbers(series):
        values = pd.Series(as_numbers(series, "covariate"), series.index)
        return values.fillna(values.mean())
    counts = series.value_counts()
    return series.fillna(min(counts.index[counts == counts.max()], key=label))
