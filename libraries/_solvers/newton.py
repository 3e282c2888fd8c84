"""Unpenalized maximum likelihood by Newton's method (iteratively reweighted least squares)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv, dpotrf

from superlearner_h._data import Array

from .blocks import Blocks
from .families import Family

_COLLINEAR = 1e-11
_STEPS = 25
_TOLERANCE = 1e-9
# Under separation the last step is about 1, however little it gains.
_SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class Maximum:
    """The `coefficients`, of which only `columns` were free, and the last Hessian with its rows' weights.

    It `is_settled` if the steps were coming to an end, which they never do under separation.
    """

    coefficients: Array
    columns: Array
    hessian: Array
    working_weights: Array
    is_settled: bool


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
) -> Maximum:
    """Find the coefficients, using only `columns` (by default, the independent ones).

    Stop when a step's predicted gain is below `_TOLERANCE` of the loss, or after 25 steps as R does.
    Under separation that leaves probabilities very near 0 or 1, which is their limit.
    """
    unit = family.unit(float(weights @ outcome / weights.sum()))
    found = _newton(design, outcome / unit, weights, family, columns)
    if unit == 1:
        return found
    coefficients = np.append(found.coefficients[0] + np.log(unit), found.coefficients[1:])
    return Maximum(
        coefficients, found.columns, found.hessian * unit, found.working_weights * unit, found.is_settled
    )


def _newton(design: Blocks, outcome: Array, weights: Array, family: Family, columns: Array | None) -> Maximum:
    coefficients = np.zeros(design.width)
    coefficients[0] = family.link(float(weights @ outcome / weights.sum()))
    linear = coefficients[:1]  # one value for all rows, until the first step
    loss, mean = float(weights @ family.loss(outcome, linear)), family.mean(linear)
    residuals = weights * (outcome - mean)
    for iteration in range(2 if family.linear else _STEPS):  # the second least-squares step mends rounding
        if not (family.linear and iteration):
            working = weights * family.variance(mean)
            hessian = design.gram(working)
        if columns is None:
            columns = independent_columns(hessian)
        gradient = design.cross(residuals)
        if len(columns) == design.width:
            step = solve(hessian, gradient)
        else:
            step = np.zeros(design.width)
            step[columns] = solve(hessian[columns[:, None], columns], gradient[columns])
        if not family.linear and step @ gradient < _TOLERANCE * (loss + 0.05):
            return Maximum(coefficients + step, columns, hessian, working, np.abs(step).max() < _SETTLED)
        change = design.times(step)
        mean = family.mean(linear + change)
        residuals = weights * (outcome - mean)
        # A step has not overshot if the loss still falls at its end, or no linear predictor moved by
        # over 1. Late long steps mean separation, where the loss and so the tolerance keep shrinking.
        if not family.linear and (iteration > 2 or residuals @ change < 0) and np.abs(change).max() > 1:
            loss = float(weights @ family.loss(outcome, linear))
            while weights @ family.loss(outcome, linear + change) > loss and np.abs(change).max() > 1:
                step, change = step / 2, change / 2
                mean = family.mean(linear + change)
                residuals = weights * (outcome - mean)
        coefficients, linear = coefficients + step, linear + change
    assert columns is not None
    return Maximum(coefficients, columns, hessian, working, family.linear)
