"""Maximum likelihood without each fold in turn, starting from the fit to all the rows.

A fold's Hessian at that start is the whole less its own rows' part. Quasi-Newton steps (BFGS) then take
many folds to their maxima together, in one pass over the design each. Their gradients give the held-out
rows no weight, so those rows choose where the search begins, and not where it ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs

from superlearner_h._data import Array, chunks, rows_by

from .blocks import Blocks
from .families import Family
from .newton import Maximum

_STEPS = 30
_TOLERANCE = 1e-9
# A column that keeps less than this share of its information is all but collinear, or constant.
_LEAST_PIVOT = 1e-8
# The ratio of these two lies below the threshold at which a fit drops a column.
_EXACT, _LEAST_SHARE = 2e-13, 0.05
# Coefficients of standardized columns that go further than this from the start suggest separation.
_FARTHEST = 5.0
# The most numbers that a batch of folds holds in one array, unless a quarter of the design is more.
_BATCH = 2**18


@dataclass(frozen=True, eq=False)
class _Problem:
    design: Blocks
    outcome: Array
    weights: Array
    folds: Array
    family: Family
    columns: Array

    def gradients(self, coefficients: Array, left_out: Array) -> Array:
        """Return the score without each fold, at its own row of `coefficients` or at their only one."""
        full, total = (np.zeros((len(each), self.design.width)) for each in (coefficients, left_out))
        full[:, self.columns] = coefficients
        for rows, columns, block in self.design.blocks:
            residuals = self.family.mean(np.dot(full.take(columns, axis=1), block))
            residuals -= self.outcome[rows]
            residuals *= self.weights[rows]
            total[:, columns] -= np.dot(residuals * (self.folds[rows] != left_out[:, None]), block.T)
        return total[:, self.columns]


def maximize_without_folds(
    design: Blocks, outcome: Array, weights: Array, folds: Array, family: Family, whole: Maximum, count: int
) -> Iterator[Array | None]:
    """Yield the coefficients without each of `count` folds. None means that no single maximum was found."""
    columns = whole.columns
    if not whole.is_settled or (least := _least_pivots(whole)) is None:
        yield from [None] * count
        return
    # The tolerance is absolute, so least squares takes the outcome in its standard deviations.
    unit = (float(outcome.std()) or 1.0) if family.linear else 1.0
    problem = _Problem(design, outcome / unit, weights, folds, family, columns)
    own_rows = rows_by(folds, count)
    room = max(_BATCH, sum(block.size for _, _, block in design.blocks) // 4)
    size = max(room // max(len(columns) ** 2, 8 * design.blocks[0][2].shape[1]), 1)
    for batch in chunks(count, size):
        left_out = np.arange(count)[batch]
        inverses = [_inverse_hessian(design, whole, rows, least) for rows in own_rows[batch]]
        regular = np.flatnonzero([each is not None for each in inverses])
        found = np.zeros((len(left_out), design.width))
        found[:, columns] = np.nan
        if len(regular):
            starts = np.tile(whole.coefficients[columns] / unit, (len(regular), 1))
            stack = np.array([inverses[place] for place in regular])
            del inverses
            found[np.ix_(regular, columns)] = unit * _bfgs(problem, left_out[regular], starts, stack)
        yield from (None if np.isnan(each[0]) else each for each in found)


def _least_pivots(whole: Maximum) -> Array | None:
    """Return the information that each free column must keep, for a fold to have the same free columns.

    A column that was dropped might not be collinear in a fold, if it is not exactly so in the whole, or if
    the rows left out are so extreme that they dwarf the others.
    """
    hessian, kept = whole.hessian, whole.columns
    if not len(dropped := np.setdiff1d(np.flatnonzero(hessian.diagonal()), kept, assume_unique=True)):
        return _LEAST_PIVOT * hessian.diagonal()[kept]
    factor, failed = dpotrf(hessian[np.ix_(kept, kept)], lower=True)
    if failed:
        return None
    explained = np.sum(dtrtrs(factor, hessian[np.ix_(kept, dropped)], lower=True)[0] ** 2, axis=0)
    if (explained < (1 - _EXACT) * hessian.diagonal()[dropped]).any():
        return None
    return np.maximum(_LEAST_SHARE * factor.diagonal() ** 2, _LEAST_PIVOT * hessian.diagonal()[kept])


def _inverse_hessian(design: Blocks, whole: Maximum, left_out: Array, least: Array) -> Array | None:
    hessian = whole.hessian - design.gram(whole.working_weights, left_out)
    if len(whole.columns) < design.width:
        hessian = hessian[np.ix_(whole.columns, whole.columns)]
    factor, failed = dpotrf(hessian, lower=True)
    if failed or (factor.diagonal() ** 2 < least).any():
        return None
    half = dpotri(factor, lower=True, overwrite_c=True)[0]
    half.flat[:: len(half) + 1] /= 2
    return half + half.T


def _bfgs(problem: _Problem, left_out: Array, starts: Array, inverses: Array) -> Array:
    """Return a row of coefficients for each fold, which is NaN if they did not converge."""
    found, places = np.full(starts.shape, np.nan), np.arange(len(starts))
    coefficients, gradients = starts, problem.gradients(starts[:1], left_out)
    for _ in range(_STEPS):
        steps = _times(inverses, gradients)
        coefficients = coefficients + steps
        converged = np.abs(steps).max(axis=1) < _TOLERANCE
        found[places[converged]] = coefficients[converged]
        going = ~converged & (np.abs(coefficients - starts[0]).max(axis=1) < _FARTHEST)
        if not going.any():
            break
        if not going.all():
            places, coefficients, gradients, steps, inverses = (
                each[going] for each in (places, coefficients, gradients, steps, inverses)
            )
        before, gradients = gradients, problem.gradients(coefficients, left_out[places])
        _update(inverses, steps, before - gradients)
    return found


def _update(inverses: Array, steps: Array, falls: Array) -> None:
    """Correct each inverse Hessian, so that it takes the gradient's fall to the step that caused it."""
    curvatures = np.einsum("ki,ki->k", steps, falls)[:, None]
    scales = np.divide(1, curvatures, out=np.zeros_like(curvatures), where=curvatures > 0)
    implied = _times(inverses, falls)
    other = scales * ((1 + scales * np.einsum("ki,ki->k", falls, implied)[:, None]) / 2 * steps - implied)
    inverses += np.stack([steps, other], axis=2) @ np.stack([other, steps], axis=1)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
