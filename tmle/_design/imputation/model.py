"""A covariate's imputation model: the level at which it is imputed, and what predicts it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from tmle._design.columns import lies_within, numbered
from tmle._design.layout import Rows

from .matching import Matching
from .terms import Terms, covariate_terms, outcome_terms

# Interactions and curves enter while there are this many donors for each predictor, up to a limit for speed.
_DONORS_PER_PREDICTOR = 10
_MOST_PREDICTORS = 150


@dataclass(frozen=True, eq=False)
class Variable:
    """A covariate. `units` numbers the groups of rows that share its value: clusters, say, or single rows.

    `sources` has a row of each unit in which it was seen, or -1.
    """

    terms: Terms
    seen: Array
    units: Array
    sources: Array


@dataclass(frozen=True, eq=False)
class ImputationModel:
    """What all the covariates' models share, by stored row.

    `groupings` are the strata, blocks, clusters and cluster-periods, where those differ. `independent` is the
    independent unit, and `periods` has the periods' indicators. `weights` are the analysis's, and
    `frequencies` the user's own.
    """

    groupings: list[Array]
    independent: Array
    weights: Array
    frequencies: Array
    arm: Array
    periods: Array
    has_outcome: Array
    outcome: Terms

    @classmethod
    def read(cls, rows: Rows, stored: Array, weights: Array) -> "ImputationModel":
        """Take the ids and the outcome of the rows that are `stored`, in that order."""
        layout, outcome = rows.layout, rows.outcome.take(stored)
        arm = layout.arm[stored]
        groupings = {}
        for ids in (layout.strata, layout.blocks, layout.clusters, layout.cluster_periods):
            if ids is not None and np.ptp(ids.codes[stored]):
                codes = numbered(ids.codes[stored])
                groupings[codes.tobytes()] = codes
        periods = np.empty((len(arm), 0))
        if layout.periods:
            periods = _indicators(np.unique(layout.periods.codes[stored], return_inverse=True)[1])
        return cls(
            list(groupings.values()),
            numbered(layout.units.codes[stored]),
            weights,
            rows.weights[stored],
            arm,
            periods,
            outcome.is_known,
            outcome_terms(outcome, arm),
        )

    def variable(self, series: pd.Series) -> Variable:
        """Read a covariate, at the coarsest level at which the values that were seen are constant."""
        terms, seen = covariate_terms(series)
        units = np.arange(len(seen))
        if 0 < seen.sum() < len(seen):
            values = pd.factorize(series[seen])[0]
            units = next((codes for codes in self.groupings if lies_within(codes[seen], values)), units)
        sources = np.full(units.max() + 1, -1)
        sources[units[seen]] = np.flatnonzero(seen)
        return Variable(terms, seen, units, sources)

    def draw(self, variable: Variable, others: list[Terms], random: np.random.Generator) -> Array:
        """Return the row from which each row takes its value, given the `others` as they now stand."""
        sources = variable.sources
        if (sources < 0).any():
            sources = sources[self._matching(variable, others).donors(random)]
        return sources[variable.units]

    def _matching(self, variable: Variable, others: list[Terms]) -> Matching:
        units, seen = variable.units, variable.sources >= 0
        firsts = np.unique(units, return_index=True)[1]
        coarser = [
            codes for codes in self.groupings if codes.max() < units.max() and lies_within(units, codes)
        ]
        groupings = [codes[firsts] for codes in coarser]
        free, penalized = self._predictors(units, groupings, others, int(seen.sum()))
        classes = np.zeros(len(seen), dtype=int)
        if lies_within(units, self.arm):
            classes = 2 * self.arm[firsts] + (np.bincount(units, self.has_outcome) > 0)
        own = variable.terms.take(variable.sources)
        return Matching(
            targets=np.hstack([own.lines, own.curves]),
            seen=seen,
            predictors=np.hstack([free, penalized]),
            n_free=free.shape[1],
            weights=np.bincount(units, self.weights),
            frequencies=_means(units, self.frequencies[:, None])[:, 0],
            classes=classes,
            groupings=groupings,
            independent=self.independent[firsts],
        )

    def _predictors(
        self, units: Array, groupings: list[Array], others: list[Terms], donors: int
    ) -> tuple[Array, Array]:
        """Return units × columns: the arm and the outcome, which are never shrunk, and then the rest."""
        arms = _means(units, _indicators(self.arm))
        lost = 1 - _means(units, self.has_outcome[:, None] * 1.0)
        outcome = _means(units, self.outcome.lines, self.has_outcome)
        outcome_curves = _means(units, self.outcome.curves, self.has_outcome)
        lines = _means(units, np.hstack([self.periods, *(terms.lines for terms in others)]))
        curves = _means(units, np.hstack([self.periods[:, :0], *(terms.curves for terms in others)]))
        main = np.hstack([arms[:, 1:], outcome, lines, lost])
        context = [_means(groups, main)[groups] for groups in groupings] + self._course(units)

        # Slopes may differ by arm, and with how much is known of the outcome.
        noise = 1 / np.maximum(np.bincount(units, self.has_outcome), 1)[:, None]
        modifiers = np.hstack([arms[:, 1:], noise, lost])
        further = [
            _products(modifiers, np.hstack([outcome, arms[:, 1:]])),
            outcome_curves,
            _products(noise, np.hstack([lost, *context])),
            _products(modifiers, lines),
            curves,
            _products(arms[:, 1:], outcome_curves),
        ]
        free, penalized = np.hstack([arms, outcome]), _standardized(np.hstack([lines, lost, *context]))
        for block in map(_standardized, further):
            width = free.shape[1] + penalized.shape[1] + block.shape[1]
            if width <= min(donors / _DONORS_PER_PREDICTOR, _MOST_PREDICTORS):
                penalized = np.hstack([penalized, block])
        return free, penalized

    def _course(self, units: Array) -> list[Array]:
        """Give a unit that spans periods its outcome in each, since a covariate may drive its trend."""
        if not self.periods.size or lies_within(units, periods := self.periods.argmax(axis=1)):
            return []
        centered = self.outcome.lines - _means(periods, self.outcome.lines, self.has_outcome)[periods]
        return [_means(units, column[:, None] * self.periods) for column in centered.T * self.has_outcome]


def _indicators(codes: Array) -> Array:
    return np.eye(codes.max() + 1)[codes]


def _means(groups: Array, values: Array, counted: Array | None = None) -> Array:
    """Return groups × columns: the means of the `counted` rows or, in a group that has none, of all."""
    if groups.max() + 1 == len(groups):  # each row is a group, and they are numbered in order
        return values
    weights = np.ones(len(groups)) if counted is None else counted + 1e-9
    return sum_by(groups, values * weights[:, None]) / np.bincount(groups, weights)[:, None]


def _products(first: Array, second: Array) -> Array:
    first = _standardized(first)
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def _standardized(columns: Array) -> Array:
    """Center and scale the columns, and drop the constant ones."""
    centered = columns - columns.mean(axis=0)
    spreads = np.sqrt(np.mean(centered**2, axis=0))
    return centered[:, spreads > 1e-6] / spreads[spreads > 1e-6]
