"""Unpenalized maximum likelihood by Newton's method (iteratively reweighted least squares)."""

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from libraries._blocks import Blocks
from libraries._families import Family
from superlearner_h._clusters import Array

_COLLINEAR = 1e-11
_STEPS = 25
_TOLERANCE = 1e-9


def independent_columns(gram: Array) -> Array:
    """List the columns that are not combinations of earlier ones. R's `glm` keeps the same."""
    live = np.flatnonzero(gram.diagonal() > 0)
    roots = np.sqrt(gram.diagonal()[live])
    scaled = gram[live[:, None], live] / roots / roots[:, None]
    factor, failed = dpotrf(scaled, lower=True)
    if not failed and factor.diagonal().min() ** 2 > _COLLINEAR:
        return live
    factor, kept = np.zeros_like(scaled), []
    for index in range(len(live)):
        rest = scaled[index:, index] - factor[index:, :index] @ factor[index, :index]
        if rest[0] > _COLLINEAR:
            factor[index:, index] = rest / np.sqrt(rest[0])
            kept.append(index)
    return live[kept]


def solve(matrix: Array, vector: Array) -> Array:
    """Solve a positive semidefinite system, which separation can make nearly singular."""
    _, solution, failed = dposv(matrix, vector)
    return np.linalg.lstsq(matrix, vector, rcond=1e-14)[0] if failed else solution


def maximize_likelihood(
    design: Blocks, outcome: Array, weights: Array, family: Family, columns: Array | None = None
) -> Array:
    """Return the coefficients, using only `columns` (by default, the independent ones).

    Stop when a step's predicted gain is below `_TOLERANCE` of the loss, or after 25 steps as R does.
    Under separation that leaves probabilities very near 0 or 1, which is their limit.
    """
    coefficients = np.zeros(design.width)
    coefficients[0] = family.link(float(weights @ outcome / weights.sum()))
    linear = np.full(len(outcome), coefficients[0])
    loss = float(weights @ family.loss(outcome, linear[:1]))
    for iteration in range(2 if family.linear else _STEPS):  # the second least-squares step mends rounding
        mean = family.mean(linear)
        if not (family.linear and iteration):
            hessian = design.gram(weights * family.variance(mean))
        if columns is None:
            columns = independent_columns(hessian)
        gradient = design.cross(weights * (outcome - mean))
        step = np.zeros(design.width)
        step[columns] = solve(hessian[columns[:, None], columns], gradient[columns])
        if not family.linear and step @ gradient < _TOLERANCE * (loss + 0.05):
            return coefficients + step
        change = design.times(step)
        # A logistic step that moves no prediction by over 1 cannot overshoot, so it needs no check.
        if not family.linear and np.abs(change).max() > 1:
            loss = float(weights @ family.loss(outcome, linear)) if iteration else loss
            while weights @ family.loss(outcome, linear + change) > loss and np.abs(change).max() > 1:
                step, change = step / 2, change / 2
        coefficients, linear = coefficients + step, linear + change
    return coefficients
