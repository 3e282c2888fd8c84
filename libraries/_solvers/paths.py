"""Follow an elastic net's path of penalties by proximal Newton steps from a warm start.

A step reduces the data to a Gram matrix, and minimizes a penalized quadratic.
"""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array

from .blocks import Blocks
from .families import Family
from .newton import solve
from .penalized import minimize_penalized

_PATIENCE = 4
# The Gram matrix is reused until a linear predictor has moved this far.
_DRIFT = 0.5
# Where a fold's rows cannot settle the free coefficients, this forgets the start, which saw all rows.
_FREE_RIDGE = 1e-12


@dataclass(eq=False)
class Paths:
    """The coefficients of several training sets, moving along the penalties together.

    Arrays have a row per set, so a step reads the design once and makes few calls, at each of which
    threads would trade the interpreter's lock. The first `free` coefficients are not penalized.
    """

    design: Blocks
    outcome: Array
    weights: Array
    family: Family
    l1_ratio: float
    free: int
    coefficients: Array

    def __post_init__(self) -> None:
        count, free, width = len(self.weights), self.free, self.design.width - self.free
        self.weights = self.weights / self.weights.sum(axis=1, keepdims=True)
        self.linear = np.tile(self.design.times(self.coefficients), (count, 1))
        self.coefficients = np.tile(self.coefficients, (count, 1))
        # A Hessian is kept as its free corner, the penalized columns' regression on the free ones,
        # and the Gram matrix of what that leaves.
        self.corners, self.partials = np.empty((count, free, free)), np.empty((count, free, width))
        self.grams, self.drift = np.empty((count, width, width)), np.full(count, np.inf)

    def step(self, penalty: float) -> float:
        """Take a Newton step on each path. Return the largest proposed change in a linear predictor."""
        means = self.family.mean(self.linear)
        for path in np.flatnonzero(self.drift > _DRIFT).tolist():
            self._renew(path, means[path])
        residuals = self.outcome - means
        residuals *= self.weights
        proposals = self._propose(self.design.cross(residuals), penalty)
        linear = self.design.times(proposals)
        changes = np.subtract(linear, self.linear, out=residuals)
        largest = np.maximum(changes.max(axis=1), -changes.min(axis=1))
        if not self.family.linear:
            self.drift += largest
            for path in np.flatnonzero(largest > 2).tolist():  # far from the approximation
                proposals[path], linear[path] = self._retreat(path, proposals[path], linear[path], penalty)
        self.coefficients, self.linear = proposals, linear
        return float(largest.max())

    def _renew(self, path: int, mean: Array) -> None:
        hessian = self.design.gram(self.weights[path] * np.maximum(self.family.variance(mean), 1e-5))
        free, self.drift[path] = self.free, 0
        self.corners[path] = hessian[:free, :free] + _FREE_RIDGE * np.eye(free)
        self.partials[path] = solve(self.corners[path], hessian[:free, free:])
        self.grams[path] = hessian[free:, free:] - hessian[free:, :free] @ self.partials[path]

    def _propose(self, gradients: Array, penalty: float) -> Array:
        """Return the coefficients that minimize the penalized quadratic approximations."""
        free, starts = self.free, self.coefficients[:, self.free :]
        free_pulls = gradients[:, :free] - _FREE_RIDGE * self.coefficients[:, :free]
        pulls = gradients[:, free:] - np.einsum("kij,ki->kj", self.partials, free_pulls)
        targets = pulls + (self.grams @ starts[..., None])[..., 0]
        slopes = minimize_penalized(
            self.grams, targets, starts, lasso=penalty * self.l1_ratio, ridge=penalty * (1 - self.l1_ratio)
        )
        steps = np.array([solve(*pair) for pair in zip(self.corners, free_pulls, strict=True)])
        steps -= np.einsum("kij,kj->ki", self.partials, slopes - starts)
        return np.hstack([self.coefficients[:, :free] + steps, slopes])

    def _retreat(self, path: int, proposal: Array, linear: Array, penalty: float) -> tuple[Array, Array]:
        """Halve one path's step until it no longer overshoots."""

        def objective(coefficients: Array, linear: Array) -> float:
            slopes = coefficients[self.free :]
            size = self.l1_ratio * np.abs(slopes).sum() + (1 - self.l1_ratio) * slopes @ slopes / 2
            return float(self.weights[path] @ self.family.loss(self.outcome, linear) + penalty * size)

        before = objective(self.coefficients[path], self.linear[path])
        for _ in range(20):
            if objective(proposal, linear) <= before:
                break
            proposal, linear = (proposal + self.coefficients[path]) / 2, (linear + self.linear[path]) / 2
        return proposal, linear


def tune_penalty(paths: Paths, left_out_by: Array, weights: Array, penalties: Array) -> Array:
    """Return the penalties down to the best. Stop looking once the deviance has risen for a while."""
    losses: list[float] = []
    held_out = np.ravel_multi_index((left_out_by, np.arange(len(weights))), paths.linear.shape)
    paths.step(penalties[0])  # the start was fitted to the held-out rows too
    for penalty in penalties:
        paths.step(penalty)
        losses.append(np.dot(weights, paths.family.loss(paths.outcome, paths.linear.take(held_out))))
        if len(losses) - np.argmin(losses) > _PATIENCE and np.all(np.diff(losses[-_PATIENCE:]) > 0):
            break
    return penalties[: np.argmin(losses) + 1]


def follow_path(path: Paths, penalties: Array) -> Array:
    """Return the coefficients of one training set at the last penalty."""
    for penalty in penalties[:-1:2]:
        path.step(penalty)
    for _ in range(50):
        if path.step(penalties[-1]) < 1e-6:
            break
    return path.coefficients[0]
