"""A cluster-level regression that stands in for the learners, to show how an estimate leans on each cluster.

It never enters an estimate. It supplies leverages, degrees of freedom and the directions in which
fitting the nuisance functions moves the influence curve.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from superlearner_h._data import Array, sum_by
from tmle._estimation import Run


def covariate_matrix(run: Run, keys: Iterable[str], *, by_row: bool = False) -> Array:
    """Return the standardized covariates that these fits use, with missing values imputed."""
    sample = run.completion.data.sample
    covariates, clusters = sample.covariates, sample.clusters
    features = sorted({index for key in keys for index in run.fits[key].features()})
    fill = covariates.fill_values(clusters.totals)
    if by_row:
        matrix = covariates.values[:, features]
        matrix = np.where(np.isnan(matrix), fill[features], matrix)
    else:
        matrix = (
            np.array([covariates.cluster_column(index, fill) for index in features])
            .reshape(-1, len(clusters))
            .T
        )
    return standardized(matrix)


def standardized(matrix: Array) -> Array:
    """Center and scale the columns, and drop the constant ones."""
    matrix = matrix[:, np.ptp(matrix, axis=0) > 1e-11 * np.abs(matrix).max(axis=0)]
    return (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)


def solve_weighted(design: Array, weights: Array, target: Array) -> Array:
    """Solve the normal equations of a weighted regression, whose columns may be collinear."""
    return np.linalg.pinv((design.T * weights) @ design, rcond=1e-10, hermitian=True) @ target


def outcome_adjustment(run: Run) -> Array:
    """Return what the outcome regression adds to each cluster's clever covariates.

    The sum balances the covariates exactly. For a cluster-level GLM without targeting, it is the
    weight that the delta method gives each residual.
    """
    observations, solution = run.observations, run.solution
    clusters, arms = observations.clusters, run.completion.data.arm_masks().T
    if "outcome" not in run.fits:
        return np.zeros(arms.shape)
    covariates, totals = covariate_matrix(run, ["outcome"]), clusters.totals
    fitted, clever = clusters.mean(solution.fitted), clusters.mean(solution.clever)
    slopes = np.maximum(observations.family.slope(fitted), 1e-6)
    slope, design = (slopes * arms).sum(axis=1), np.column_stack([arms, covariates])
    counted = (totals * clusters.mean(observations.members))[:, None] * slopes
    wanted = np.vstack([np.diag(counted.sum(axis=0)), covariates.T @ counted])
    return design @ solve_weighted(
        design, totals * slope, wanted - design.T @ (clever * (totals * slope)[:, None])
    )


def propensity_adjustment(run: Run) -> Array:
    """Return the term that estimating the propensity score adds to each cluster's influence curve.

    It is minus the projection of the weighted residuals on the scores of each step's logistic model.
    """
    observations, solution, procedure = run.observations, run.solution, run.procedure
    terms, weights = (
        np.zeros((len(observations.clusters), observations.n_arms)),
        observations.clusters.weights,
    )
    propensity = procedure.truncated(run.propensity)
    for step, key in enumerate(procedure.steps):
        covariates = covariate_matrix(run, [key], by_row=procedure.model == "II")
        design, among = np.column_stack([np.ones(len(covariates)), covariates]), observations.exposure >= step
        chance = propensity[:, step] / propensity[:, step:].sum(axis=1)
        scores = moves = among * (observations.arms[:, step] - chance)
        if observations.population is not None:  # its own score is the numerator of the weights
            moves = scores - ((observations.population == step) - chance)
        pulls = solution.clever * (observations.residuals(solution.fitted) * moves * weights)[:, None]
        slopes = solve_weighted(design, weights * among * chance * (1 - chance), design.T @ pulls)
        terms -= observations.clusters.mean(scores[:, None] * (design @ slopes))
    return terms


def root_weights(run: Run) -> Array:
    """Return, as a column, the root of what each cluster's own outcomes count in the regression."""
    return np.sqrt(run.observations.clusters.totals * run.completion.information)[:, None]


@dataclass(frozen=True, eq=False)
class Hat:
    """Orthonormal bases, over clusters: for any strata, what the arms add, and what the covariates add."""

    strata: sparse.csr_array | None
    arms: Array
    covariates: Array


def hat_bases(run: Run) -> Hat:
    """Weight the columns, and take each group of them off the next."""
    data, roots, strata = run.completion.data, root_weights(run), None
    arms, covariates = data.arm_masks().T * roots, covariate_matrix(run, run.fits) * roots
    if data.strata is not None:
        codes = data.strata.codes
        entries = roots[:, 0] / np.sqrt(np.maximum(sum_by(codes, roots[:, 0] ** 2), 1e-300))[codes]
        strata = sparse.csr_array((entries, (np.arange(len(codes)), codes)))
        arms, covariates = (each - strata @ (strata.T @ each) for each in (arms, covariates))

    def orthonormal(columns: Array) -> Array:
        values, vectors = np.linalg.eigh(columns.T @ columns)
        kept = values > 1e-9 * np.sum(roots**2)
        return columns @ (vectors[:, kept] / np.sqrt(values[kept]))

    arms = orthonormal(arms)
    return Hat(strata, arms, orthonormal(covariates - arms @ (arms.T @ covariates)))


def leverages(basis: Array, strata: sparse.csr_array | None) -> Array:
    """Return the diagonal of the hat matrix."""
    return (basis**2).sum(axis=1) + (0 if strata is None else (strata**2).sum(axis=1))
