"""Linear quantile regression, by the Frisch-Newton interior-point method (Portnoy and Koenker, 1997)."""

import numpy as np

from superlearner_h._data import Array

from .blocks import Blocks
from .newton import independent_columns, solve

_STEPS = 60
_GAP = 1e-9
# A step goes this share of the way to the boundary.
_INSIDE = 0.9995


def minimize_pinball(design: Blocks, outcome: Array, weights: Array, quantile: float) -> Array:
    """Return the coefficients of least weighted pinball loss.

    The dual program maximizes y'a over 0 ≤ a ≤ w with X'a = (1 − τ) X'w. Its `slack` is w − a, and `above`
    and `below` are the two sides of each residual. Mehrotra's predictor and corrector share one Gram matrix.
    Stop when the duality gap is below `_GAP` of the outcome's spread.
    """
    gram = design.gram(weights)
    columns, coefficients = independent_columns(gram), np.zeros(design.width)
    square = np.ix_(columns, columns)
    coefficients[columns] = solve(gram[square], design.cross(weights * outcome)[columns])
    residuals = outcome - design.times(coefficients)
    spread = float(weights @ np.abs(residuals))
    dual, slack = (1 - quantile) * weights, quantile * weights
    above, below = (np.maximum(side * residuals, 0) + spread / len(outcome) for side in (1, -1))

    def direction(for_dual: Array, for_slack: Array) -> tuple[Array, Array, Array, Array, float]:
        """Aim to change dual × below, and slack × above, by so much. Also return how far one can go."""
        pulls, step = for_dual / dual - for_slack / slack, np.zeros(design.width)
        step[columns] = solve(system, design.cross(working * pulls)[columns])
        move = working * (pulls - design.times(step))
        lowered, raised = (for_dual - below * move) / dual, (for_slack + above * move) / slack
        fastest = max(
            np.max(-move / dual), np.max(move / slack), np.max(-lowered / below), np.max(-raised / above)
        )
        return step, move, lowered, raised, _INSIDE / max(fastest, _INSIDE)

    for _ in range(_STEPS):
        gap = float(dual @ below + slack @ above)
        if gap <= _GAP * spread:
            break
        working = 1 / (below / dual + above / slack)
        system = design.gram(working)[square]
        _, move, lowered, raised, length = direction(-dual * below, -slack * above)
        target = (1 - length) ** 3 * gap / (2 * len(outcome))
        step, move, lowered, raised, length = direction(
            target - dual * below - move * lowered, target - slack * above + move * raised
        )
        coefficients = coefficients + length * step
        dual, slack = dual + length * move, slack - length * move
        below, above = below + length * lowered, above + length * raised
    return coefficients
