"""What predicts a blank covariate: the arm, the outcome, the period and the other covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, encode, interpolated, learn_columns, score_knots
from tmle._design.columns import FollowUp, Outcome, group_means


@dataclass(frozen=True, eq=False)
class Terms:
    """Rows × standardized columns: a variable's `lines`, and the `curves` that let its relations bend."""

    lines: Array
    curves: Array

    def take(self, rows: Array) -> "Terms":
        """Keep the given rows, which may repeat."""
        return Terms(self.lines[rows], self.curves[rows])


def covariate_terms(series: pd.Series) -> tuple[Terms, Array]:
    """Encode a covariate, and mark the rows that have it. The terms of the others mean nothing."""
    frame = series.to_frame()
    (column,) = learn_columns(frame, [series.name])
    values = encode(frame, [column])[0]
    seen = np.ones(len(values), dtype=bool)
    if column.missing:
        seen = values[:, -1] == 0
        values = np.where(seen[:, None], values[:, :-1], np.nan)
    return _terms(values), seen


def outcome_terms(outcome: Outcome, arm: Array) -> Terms:
    """Describe each row's outcome. One that is missing takes its arm's mean."""
    if outcome.follow_up is not None:
        columns = _follow_up_columns(outcome.follow_up)
    elif "time" in outcome.totals:
        columns = [outcome.values * outcome.sizes, outcome.sizes]
    else:
        columns = [outcome.values]
    terms = _terms(np.column_stack(columns))
    seen = ~np.isnan(columns[0])

    def filled(values: Array) -> Array:
        return np.where(seen[:, None], values, np.nan_to_num(group_means(arm, values, seen * 1.0)))

    return Terms(filled(terms.lines), filled(terms.curves))


def _follow_up_columns(follow_up: FollowUp) -> list[Array]:
    """Give each cause's indicator and Nelson–Aalen cumulative hazard (White and Royston, 2009)."""
    places = np.unique(follow_up.times, return_inverse=True)[1]
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    columns = []
    for cause in follow_up.causes:
        ended = (follow_up.exits == cause) * 1.0
        columns += [ended, np.cumsum(np.bincount(places, ended) / at_risk)[places]]
    return [*columns, follow_up.censored * 1.0]


def _terms(values: Array) -> Terms:
    """The curves of a column with more than two values are its normal scores and their squares."""
    curves = [np.empty((len(values), 0))]
    for column in values.T:
        known = column[~np.isnan(column)]
        if len(np.unique(known)) > 2:
            scores = interpolated(column[:, None], [score_knots(known)])
            curves += [scores, scores**2]
    return Terms(_standardized(values), _standardized(np.hstack(curves)))


def _standardized(values: Array) -> Array:
    """Center and scale each column, whose NaN become 0."""
    known = np.ma.masked_invalid(values)
    return np.ma.filled((known - known.mean(axis=0)) / known.std(axis=0), 0.0)
