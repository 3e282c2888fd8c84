"""A cluster-level regression that stands in for the learners, to show how an estimate leans on each cluster.

It never enters an estimate. It supplies leverages, degrees of freedom and the directions in which
fitting the nuisance functions moves the influence curve.
"""

import numpy as np

from superlearner_h._data import Array
from tmle._estimation import Run


def covariate_matrix(run: Run, roles: tuple[str, ...], *, by_row: bool = False) -> Array:
    """Return the standardized covariates that the fits of these roles use, with missing values imputed."""
    sample = run.completion.data.sample
    covariates, clusters = sample.covariates, sample.clusters
    features = sorted({index for role in roles if role in run.fits for index in run.fits[role].features()})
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
    clusters, exposure = observations.clusters, run.completion.data.exposure
    if "outcome" not in run.fits:
        return np.zeros((len(clusters), 2))
    covariates, totals = covariate_matrix(run, ("outcome",)), clusters.totals
    fitted, clever = clusters.mean(solution.fitted), clusters.mean(solution.clever)
    slopes = np.maximum(fitted * (1 - fitted), 1e-6)
    slope = np.where(exposure == 1, slopes[:, 0], slopes[:, 1])
    design = np.column_stack([exposure, 1 - exposure, covariates])
    wanted = np.vstack([np.diag(totals @ slopes), covariates.T @ (totals[:, None] * slopes)])
    return design @ solve_weighted(
        design, totals * slope, wanted - design.T @ (clever * (totals * slope)[:, None])
    )


def propensity_adjustment(run: Run) -> Array:
    """Return the term that estimating the propensity score adds to each cluster's influence curve.

    It is minus the projection of the weighted residuals on the scores of a logistic model.
    """
    observations, solution = run.observations, run.solution
    if "propensity" not in run.fits:
        return np.zeros((len(observations.clusters), 2))
    covariates = covariate_matrix(run, ("propensity",), by_row=run.procedure.model == "II")
    design = np.column_stack([np.ones(len(covariates)), covariates])
    propensity, weights = run.procedure.truncated(run.propensity), observations.clusters.weights
    scores = observations.exposure - propensity
    pulls = solution.clever * (observations.residuals(solution.fitted) * scores * weights)[:, None]
    slopes = solve_weighted(design, weights * propensity * (1 - propensity), design.T @ pulls)
    return -observations.clusters.mean(scores[:, None] * (design @ slopes))


def root_weights(run: Run) -> Array:
    """Return, as a column, the root of what each cluster's own outcomes count in the regression."""
    return np.sqrt(run.observations.clusters.totals * run.completion.information)[:, None]


def hat_bases(run: Run) -> tuple[Array, Array]:
    """Return orthonormal bases, over clusters, for the two arms and for what the covariates add to them."""
    exposure, roots = run.completion.data.exposure, root_weights(run)
    arms = np.column_stack([exposure, 1 - exposure]) * roots
    arms /= np.linalg.norm(arms, axis=0)
    covariates = covariate_matrix(run, ("outcome", "propensity")) * roots
    covariates -= arms @ (arms.T @ covariates)
    values, vectors = np.linalg.eigh(covariates.T @ covariates)
    kept = values > 1e-9 * np.sum(roots**2)
    return arms, covariates @ (vectors[:, kept] / np.sqrt(values[kept]))
