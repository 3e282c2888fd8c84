"""Find covariates that give the outcome or the exposure away."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy.special import gammaln

from superlearner_h._data import Array, Column
from superlearner_h._support import shown
from tmle._design.columns import Arms
from tmle._design.encoded import StudyData

# A pattern is reported only if chance would give it less often than this.
_LOG_CHANCE = np.log(1e-4)
_GLANCE = 100


def leak_warnings(data: StudyData, arms: Arms, names: Sequence[Hashable]) -> list[str]:
    """Name each baseline covariate that reproduces the outcome, or fixes the exposure."""
    covariates, found = data.sample.covariates, []
    pairs = [each.sides[:, data.exposure] > 0 for each in arms.comparisons if len(each.sides) == 2]
    for column in covariates.columns:
        if column.name not in names or not column.features:
            continue
        name = shown(column.name)
        if any(_fixes_exposure(data, column, *pair) for pair in pairs):
            varies = covariates.varies[covariates.positions[column.name]].any()
            advice = "" if varies else "If the exposure was assigned by it, it is the real cluster. "
            found.append(
                f"The covariate {name} fixes the exposure: none of its values is found in both arms, so "
                f"their effects cannot be told apart. {advice}If it follows from the exposure, leave it out."
            )
        elif _reproduces_outcome(data, column):
            found.append(
                f"The covariate {name} reproduces the outcome, as a copy in other units or in bands would. "
                "Adjusting for it removes the effect. Leave it out, unless it was measured before the "
                "exposure."
            )
    return found


def _reproduces_outcome(data: StudyData, column: Column) -> bool:
    sample, covariates = data.sample, data.sample.covariates
    assignments, rows = data.assignments, covariates.observed(column.name) & data.seen
    for index in covariates.positions[column.name][: -1 if column.missing else None]:
        values, outcome, kept = covariates.values[:, index], sample.outcome, rows
        if not covariates.varies[index]:  # it may be the clusters' mean outcome
            totals = assignments.sum(rows * 1.0)
            values, kept = values[assignments.first(rows)], totals > 0
            outcome = assignments.sum(rows * outcome) / np.maximum(totals, 1)
        values, outcome = values[kept], outcome[kept].round(12)
        step = max(len(values) // _GLANCE, 1)
        if _agree(values[::step], outcome[::step], 0.99) and _agree(values, outcome, 0.999):
            ways = min(_log_orders(values), _log_orders(outcome))
            if np.log(2) - ways < _LOG_CHANCE:
                return True
    return False


def _agree(first: Array, second: Array, correlation: float) -> bool:
    """Tell whether two columns are on one line, or one is a rising or falling function of the other."""
    if len(first) < 2 or _is_monotone(first, second) or _is_monotone(second, first):
        return True
    first, second = first - first.mean(), second - second.mean()
    return bool(abs(first @ second) > correlation * np.linalg.norm(first) * np.linalg.norm(second))


def _is_monotone(cause: Array, effect: Array) -> bool:
    order = np.argsort(cause)
    steps = np.diff(effect[order])
    return bool((steps.min() >= 0 or steps.max() <= 0) and not steps[np.diff(cause[order]) == 0].any())


def _log_orders(values: Array) -> float:
    """Return the log of the number of distinct orders that these values can be put in."""
    counts = np.unique(values, return_counts=True)[1]
    return float(gammaln(len(values) + 1) - gammaln(counts + 1).sum())


def _fixes_exposure(data: StudyData, column: Column, first: Array, second: Array) -> bool:
    """Look for complete separation of the two sides of a comparison by one covariate."""
    covariates, assignments = data.sample.covariates, data.assignments
    features, among = covariates.positions[column.name], assignments.spread(first | second)
    exposed, observed = assignments.spread(first), covariates.observed(column.name) & among
    varies = covariates.varies[features].any()
    if not observed.any():
        return False
    if not observed[exposed].any() or not observed[~exposed].any():
        return bool(observed.sum() > 0.9 * min(exposed.sum(), among.sum() - exposed.sum()))
    rows = np.flatnonzero(observed)
    if not varies:
        rows = np.intersect1d(assignments.first(observed), rows, assume_unique=True)
    if column.levels is not None:
        codes = (covariates.values[:, features] @ np.arange(1, len(features) + 1))[rows]
        return not np.isin(np.unique(codes[exposed[rows]]), codes[~exposed[rows]]).any()
    values = covariates.values[rows, features[0]]
    # A cluster counts once on each side.
    sides = np.flatnonzero(np.bincount((2 * data.clusters + first)[first | second])) % 2
    treated, control = values[exposed[rows]], values[~exposed[rows]]
    if treated.min() > control.max() or treated.max() < control.min():
        return bool(np.log(2) - _log_orders(sides) < _LOG_CHANCE / 2)
    if varies or np.isin(treated, control).any():
        return False
    # Clusters that share a value always share an arm, as when it numbers or describes their village.
    held = np.unique(np.column_stack([values, assignments.spread(data.clusters)[rows]]), axis=0)[:, 0]
    counts, share = np.unique(held, return_counts=True)[1], sides.mean()
    return bool(np.logaddexp(counts * np.log(share), counts * np.log1p(-share)).sum() < _LOG_CHANCE)
