"""Minimize a stack of quadratics b'Gb / 2 - t'b, each plus an elastic-net penalty.

Along a path of penalties few of the solution's signs change, and given the signs it solves a linear
system. So guess them, solve the whole stack at once, and check the conditions for a minimum.
scikit-learn's coordinate descent takes the rest. Used for all, its calls hold up other threads.
"""

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtrs
from sklearn.linear_model import enet_path

from superlearner_h._data import Array

_GUESSES = 6
# A guess costs the cube of the number of nonzero coefficients, so more than this are left to descent.
_MOST_ACTIVE = 100
_COLLINEAR = 1e-6


def minimize_penalized(grams: Array, targets: Array, starts: Array, *, lasso: float, ridge: float) -> Array:
    """Return a minimum for each row of `targets`, under the penalty `lasso * |b| + ridge * b'b / 2`."""
    ridges = ridge + 1e-10 * (1 + grams.trace(axis1=1, axis2=2))
    slopes, signs, settled = starts.copy(), np.sign(starts), np.zeros(len(starts), dtype=bool)
    for _ in range(_GUESSES if lasso else 0):
        found = _solve_on(signs != 0, grams, ridges, targets - lasso * signs)
        if found is None:
            break
        slopes, pulls = found, targets - (grams @ found[..., None])[..., 0]
        guess = np.where(signs == 0, np.sign(pulls) * (np.abs(pulls) > lasso), signs * (signs * slopes > 0))
        signs, settled = guess, (guess == signs).all(axis=1)
        if settled.all():
            break
    for row in np.flatnonzero(~settled):
        gram = grams[row] + ridges[row] * np.eye(len(grams[row]))
        slopes[row] = _descend(gram, targets[row], starts[row], lasso)
    return slopes


def _solve_on(active: Array, grams: Array, ridges: Array, targets: Array) -> Array | None:
    """Solve each system for its `active` unknowns, with the others at zero.

    Decline collinear ones: this would split a coefficient evenly among copies; descent favors the first.
    """
    used = np.flatnonzero(active.any(axis=0))
    if len(used) > _MOST_ACTIVE:
        return None
    slopes, active, identity = np.zeros(targets.shape), active[:, used], np.eye(len(used))
    systems = grams[:, used[:, None], used] + ridges[:, None, None] * identity
    systems = np.where(active[:, None] & active[..., None], systems, identity)
    pivots = np.linalg.cholesky(systems).diagonal(axis1=1, axis2=2) ** 2
    if (pivots < _COLLINEAR * systems.diagonal(axis1=1, axis2=2)).any():
        return None
    slopes[:, used] = np.linalg.solve(systems, (targets[:, used] * active)[..., None])[..., 0]
    return slopes


def _descend(gram: Array, target: Array, start: Array, lasso: float) -> Array:
    if not lasso:
        return np.linalg.solve(gram, target)
    lower = cholesky(gram, lower=True, check_finite=False)
    _, slopes, _ = enet_path(
        np.asfortranarray(lower.T),
        dtrtrs(lower, target, lower=True)[0],
        l1_ratio=1.0,
        alphas=np.array([lasso / len(target)]),
        precompute=False,
        coef_init=start.copy(),
        check_input=False,
        tol=1e-9,
    )
    return slopes[:, 0]
