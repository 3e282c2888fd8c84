"""Metalearners: `metalearner(predictions, outcome, weights, loss)` returns a weight per candidate."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import linprog, minimize, nnls

from superlearner_h._data import Array
from superlearner_h._support import InputError, check_choice, collected_warnings, warn

from .losses import Loss, Quantile, is_for_rates, risk, risks

Metalearner = Callable[[Array, Array, Array, Loss], Array]

_NEWTON_STEPS = 50
_GAP = 1e-9
# Beyond this, the pinball risk is all but smooth, and SLSQP is as exact and far faster.
_MOST_LINEAR_ROWS = 10_000
_solver_lock = threading.Lock()


def discrete(predictions: Array, outcome: Array, weights: Array, loss: Loss) -> Array:
    """Put all weight on the candidate of least risk; among equals, on the first."""
    candidate_risks = risks(loss, outcome, predictions, weights)
    least = np.nanmin(candidate_risks)
    return np.eye(len(candidate_risks))[np.argmax(candidate_risks <= least + 1e-12 * abs(least))]


def convex(predictions: Array, outcome: Array, weights: Array, loss: Loss) -> Array:
    """Minimize the risk over the simplex. Of candidates that predict alike, the first gets the weight."""
    kept = _distinct(predictions, outcome)
    problem = (predictions[:, kept], outcome, weights / weights.sum(), loss)
    blend = np.zeros(predictions.shape[1])
    if hasattr(loss, "derivatives"):
        blend[kept] = _newton(*problem)
    elif isinstance(loss, Quantile) and len(outcome) <= _MOST_LINEAR_ROWS:
        blend[kept] = _linear_program(*problem)
    else:
        blend[kept] = _derivative_free(*problem)
    return blend


def _distinct(predictions: Array, outcome: Array) -> list[int]:
    tolerance = 1e-8 * np.ptp(outcome)
    kept: list[int] = []
    for index, column in enumerate(predictions.T):
        if all(np.abs(column - predictions[:, other]).max() > tolerance for other in kept):
            kept.append(index)
    return kept


def _newton(predictions: Array, outcome: Array, weights: Array, loss: Any) -> Array:
    """Take Newton steps, each a K × K quadratic program. Squared error needs one.

    Stop when the Frank-Wolfe gap, which bounds the distance to the least risk, is below
    `_GAP` times the risk, or when no step lowers the risk.
    """
    blend = _start(predictions, outcome, weights, loss)
    current = risk(loss, outcome, predictions @ blend, weights)
    for _ in range(_NEWTON_STEPS):
        blended = predictions @ blend
        slope, curvature = loss.derivatives(outcome, blended)
        offsets = predictions - blended[:, None]
        if -np.min((weights * slope) @ offsets) <= _GAP * abs(current):
            return blend
        curvature = np.maximum(curvature, 1e-8 * curvature.mean())
        residuals = np.sqrt(weights * curvature)[:, None] * (offsets + (slope / curvature)[:, None])
        direction = _shortest_blend(np.asarray(np.linalg.qr(residuals, mode="r"))) - blend
        for step in 0.5 ** np.arange(30):
            trial = risk(loss, outcome, predictions @ (blend + step * direction), weights)
            if trial < current:
                break
        else:
            return blend
        blend, current = blend + step * direction, trial
    warn(f"The convex weights had not settled after {_NEWTON_STEPS} steps. The best found are used.")
    return blend


def _start(predictions: Array, outcome: Array, weights: Array, loss: Loss) -> Array:
    """Start from the best candidate, or near it if it predicts zero, from which steps could only creep."""
    best = discrete(predictions, outcome, weights, loss)
    if not is_for_rates(loss) or (predictions @ best)[outcome > 0].min(initial=1) > 0:
        return best
    shares = 1 / risks(loss, outcome, predictions, weights)
    return (best + shares / shares.sum()) / 2


def _shortest_blend(factor: Array) -> Array:
    """Minimize |factor @ w|² over the simplex."""
    lengths = np.linalg.norm(factor, axis=0)
    if lengths.min() == 0:
        return np.eye(len(lengths))[np.argmin(lengths)]
    # Unit columns keep one wild candidate from spoiling the solver's scale.
    factor, costs = factor / lengths, lengths.min() / lengths
    blend = costs * _polish(factor, costs, _solve(factor, costs))
    return blend / blend.sum()


def _solve(factor: Array, costs: Array) -> Array:
    """Minimize |factor @ x|² over x ≥ 0 with costs @ x = 1. If Clarabel fails, NNLS does it."""
    import cvxpy

    with _solver_lock, collected_warnings(), suppress(cvxpy.SolverError):
        problem = _compiled(*factor.shape)
        problem.param_dict["factor"].value, problem.param_dict["costs"].value = factor, costs
        problem.solve(
            solver="CLARABEL", warm_start=False, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )
        if problem.status == cvxpy.OPTIMAL:
            return np.maximum(problem.var_dict["scaled"].value, 0)
    # With the constraint as one more residual, the solution is a multiple of the one wanted.
    found = nnls(np.vstack([factor, costs]), np.append(np.zeros(len(factor)), 1.0))[0]
    return found / (costs @ found)


@lru_cache(maxsize=64)
def _compiled(rows: int, candidates: int) -> Any:
    """State the program once per shape: cvxpy takes far longer to compile it than to solve it."""
    import cvxpy

    scaled = cvxpy.Variable(candidates, nonneg=True, name="scaled")
    factor, costs = (
        cvxpy.Parameter((rows, candidates), name="factor"),
        cvxpy.Parameter(candidates, name="costs"),
    )
    return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(factor @ scaled)), [costs @ scaled == 1])


def _polish(factor: Array, costs: Array, rough: Array) -> Array:
    """Solve exactly on the solver's support: an interior-point solver never returns a true zero."""
    support = rough > 1e-7
    while support.any():
        columns, cost = factor[:, support], costs[support]
        system = np.block([[columns.T @ columns, cost[:, None]], [cost, 0.0]])
        exact = np.zeros(len(rough))
        exact[support] = np.linalg.lstsq(system, np.eye(len(system))[-1])[0][:-1]
        if exact.min() >= 0:
            lengths = [np.linalg.norm(factor @ w) / (costs @ w) for w in (exact, rough)]
            return exact if lengths[0] <= lengths[1] + 1e-9 else rough
        support[np.argmin(exact)] = False
    return rough


def _linear_program(predictions: Array, outcome: Array, weights: Array, loss: Any) -> Array:
    """Minimize the pinball risk through its dual, whose multipliers are the weights.

    That maximizes the least of the candidates' Σ aᵢ rᵢ, over signs aᵢ from τ − 1 to τ.
    """
    best = discrete(predictions, outcome, weights, loss)
    residuals = (outcome - predictions.T) * weights
    if len(best) == 1 or not (unit := np.abs(best @ residuals).mean()):
        return best
    solution = linprog(
        np.append(np.zeros(len(outcome)), -1),
        np.column_stack([-residuals / unit, np.ones(len(best))]),
        np.zeros(len(best)),
        bounds=[*[(loss.quantile - 1, loss.quantile)] * len(outcome), (None, None)],
    )
    if not solution.success:
        return _derivative_free(predictions, outcome, weights, loss)
    blend = np.maximum(-solution.ineqlin.marginals, 0)
    return blend / blend.sum()


def _derivative_free(predictions: Array, outcome: Array, weights: Array, loss: Loss) -> Array:
    """Minimize a loss that gives no derivatives, by SLSQP from equal weights."""
    best = discrete(predictions, outcome, weights, loss)
    least = risk(loss, outcome, predictions @ best, weights)
    solution = minimize(
        lambda blend: risk(loss, outcome, predictions @ blend, weights) / (abs(least) or 1),
        np.full(len(best), 1 / len(best)),
        method="SLSQP",
        bounds=[(0, 1)] * len(best),
        constraints={"type": "eq", "fun": lambda blend: blend.sum() - 1},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    blend = np.where(solution.x > 1e-9, solution.x, 0)
    blend /= blend.sum()
    return blend if risk(loss, outcome, predictions @ blend, weights) < least else best


METALEARNERS: dict[str, Metalearner] = {"convex": convex, "discrete": discrete}


def find_metalearner(metalearner: Any) -> Metalearner:
    """Accept a metalearner or its name."""
    if callable(metalearner):
        return metalearner() if isinstance(metalearner, type) else metalearner
    check_choice("metalearner", metalearner, list(METALEARNERS))
    return METALEARNERS[metalearner]


def checked_blend(
    metalearner: Metalearner, predictions: Array, outcome: Array, weights: Array, loss: Loss
) -> tuple[Array, bool]:
    """Run a metalearner and hold it to the contract. Also tell whether the best candidate replaced it.

    One with `shrinks = True` accepts a higher risk on purpose, and is never replaced.
    """
    blend = np.asarray(metalearner(predictions, outcome, weights, loss), dtype=float)
    if blend.shape != predictions.shape[1:] or not (blend.min() > -1e-9 and abs(blend.sum() - 1) < 1e-6):
        raise InputError(
            f"A metalearner must return {predictions.shape[1]} weights that are not negative and sum to 1, "
            f"and returned {blend}."
        )
    blend = blend.clip(0) / blend.clip(0).sum()
    if getattr(metalearner, "shrinks", False):
        return blend, False
    best = discrete(predictions, outcome, weights, loss)
    achieved, least = (risk(loss, outcome, predictions @ w, weights) for w in (blend, best))
    if achieved <= least + 1e-12 * abs(least):
        return blend, False
    return best, metalearner not in METALEARNERS.values()
