"""Covariate balance: standardized differences between the arms, and what chance gives in a trial."""

import numpy as np

from superlearner_h._data import Array, sum_by
from tmle._design import Design, group_means
from tmle._estimation import Run, against_control


def standardized_differences(design: Design, run: Run, features: list[int]) -> Array:
    """Return `features` × 3: before weighting, after it, and the limit of chance, in SDs of the rows."""
    data, observations = run.completion.data, run.observations
    covariates, units, weights = data.sample.covariates, data.assignments, observations.assignments.weights
    before, after = (weights[:, None] * each for each in (observations.arms, run.solution.clever))
    before, after = before / before.sum(axis=0), after / after.sum(axis=0)
    pooled = units.weights * units.spread(observations.assignments.sum(before.mean(axis=1)) / units.totals)
    fill, found = covariates.fill_values(units.totals), np.zeros((len(features), 3))
    means, spreads = np.empty((len(units), len(features))), np.full((len(features), 1), np.inf)
    for place, index in enumerate(features):
        by_row = np.where(np.isnan(covariates.values[:, index]), fill[index], covariates.values[:, index])
        means[:, place] = covariates.cluster_column(index, fill)
        values = by_row if run.procedure.model == "II" else means[:, place]
        centers = np.array([values @ before, values @ after])
        found[place, :2] = largest(against_control(centers))
        if np.ptp(by_row):
            spreads[place] = np.sqrt(pooled @ (by_row - units.spread(centers[0, data.exposure])) ** 2)
    if design.layout.randomized:
        found[:, 2] = 1.96 * _randomization_errors(design, means, observations.assignments.sum(after))
    with np.errstate(all="ignore"):
        return found / spreads


def _randomization_errors(design: Design, means: Array, weights: Array) -> Array:
    """Return the standard deviation, over the allocations, of each column's difference between the arms."""
    data, groups = design.data, design.comparison.groups
    groups = np.zeros(len(means), dtype=int) if groups is None else groups[design.table.order.clusters]
    sizes = np.bincount(groups)[groups, None]
    centered = means - group_means(groups, means, data.assignments.totals)
    centered *= np.sqrt(sizes / np.maximum(sizes - 1, 1))
    traded = np.arange(len(means)) if design.layout.individual else data.clusters
    terms = (sum_by(traded, centered * each[:, None]) for each in against_control(weights).T)
    return np.max([np.linalg.norm(each, axis=0) for each in terms], axis=0)


def largest(values: Array) -> Array:
    """Pick each row's value that lies furthest from zero."""
    return values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
