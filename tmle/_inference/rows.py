"""From an `Estimate` of contrasts to the rows that are reported, each on its own scale and in its range."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from superlearner_h._data import Array

from .contrasts import MEANS, WIN, Contrast
from .estimate import Estimate
from .intervals import TAILS

Method = Callable[[Estimate, float, str], Array]


def tabulate(
    method: Method, estimate: Estimate, contrasts: Sequence[Contrast], confidence: float, alternative: str
) -> Array:
    """Return contrasts × `COLUMNS`, by `wald` or `simultaneous`. A mean has no p-value."""
    tested = estimate
    if wins := [place for place, contrast in enumerate(contrasts) if contrast.kind == WIN]:
        tested = _with_log_odds_tested(estimate, wins)
    rows = method(tested, confidence, alternative)
    values = reported(estimate.values, contrasts)
    for place, (row, contrast) in enumerate(zip(rows, contrasts, strict=True)):
        if contrast.is_ratio:
            with np.errstate(over="ignore"):
                row[2:4] = np.exp(row[2:4])
        else:
            plain = row[2:4] + (values[place] - row[0])
            row[2:4] = contrast.range.limits(values[place], plain, confidence)
        row[0] = values[place]
        if contrast.kind in MEANS:
            row[4] = np.nan
        elif contrast.kind == WIN and not contrast.range.is_inside(values[place]):
            row[4] = _sign_test(estimate.values[place], contrast.range.size, alternative)
    return rows


def reported(values: Array, contrasts: Sequence[Contrast]) -> Array:
    """Add each contrast's null value, and exponentiate a ratio."""
    values = values + [contrast.null for contrast in contrasts]
    with np.errstate(over="ignore"):
        return np.where([contrast.is_ratio for contrast in contrasts], np.exp(values), values)


def _with_log_odds_tested(estimate: Estimate, wins: list[int]) -> Estimate:
    """Make a win probability's t statistic that of its log-odds, so that its test agrees with its limits."""
    values = estimate.values.copy()
    chances = (values[wins] + 0.5).clip(1e-12, 1 - 1e-12)
    values[wins] = special.logit(chances) * chances * (1 - chances)
    return replace(estimate, values=values)


def _sign_test(sign: float, size: float, alternative: str) -> float:
    """Return the p-value where one arm wins all of `size` independent comparisons."""
    if TAILS[alternative](sign) < 0:
        return 1.0
    return min(0.5**size * (2 if alternative == "two-sided" else 1), 1.0)
