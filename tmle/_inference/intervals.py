"""Wald inference on an `Estimate`: intervals and tests, one at a time, simultaneous or joint."""

import numpy as np
from scipy import optimize, special, stats

from superlearner_h._data import Array

from .estimate import Estimate

COLUMNS = ["estimate", "std_error", "ci_lower", "ci_upper", "p_value"]
TAILS: dict[str, np.ufunc] = {"two-sided": np.abs, "less": np.negative, "greater": np.positive}
_DIRECTIONS, _BINS = 2**15, 512
_BITS = 30


def wald(estimate: Estimate, confidence: float, alternative: str) -> Array:
    """Return values × `COLUMNS`, with Student's t, or the normal at infinite degrees of freedom."""
    values, errors, df = estimate.values, estimate.errors, estimate.degrees_of_freedom
    level, normal = (1 + confidence) / 2, np.isinf(df)
    half = errors * np.where(normal, special.ndtri(level), special.stdtrit(df, level))
    tails = -_statistics(estimate, alternative)
    p_values = np.where(normal, special.ndtr(tails), special.stdtr(df, tails))
    p_values *= 2 if alternative == "two-sided" else 1
    return np.column_stack([values, errors, values - half, values + half, p_values])


def _statistics(estimate: Estimate, alternative: str) -> Array:
    """Return the t statistics, signed so that a large one speaks for the alternative."""
    with np.errstate(all="ignore"):
        return TAILS[alternative](estimate.values / estimate.errors)


def simultaneous(estimate: Estimate, confidence: float, alternative: str) -> Array:
    """Do as `wald`, with simultaneous (max-t) intervals and adjusted p-values, from the multivariate t."""
    rows, scores = wald(estimate, confidence, alternative), _statistics(estimate, alternative)
    if (count := len(places := np.flatnonzero(estimate.errors > 0))) < 2:
        return rows
    standardized = estimate.deviations[:, places] / estimate.errors[places]
    peaks = _peaks(standardized.T @ standardized)
    for place in places:
        df, value = estimate.degrees_of_freedom[place], estimate.values[place]
        half = estimate.errors[place] * _critical(peaks["two-sided"], count, df, 1 - confidence)
        adjusted = _beyond(scores[place], peaks[alternative], count, df)
        rows[place, 2:] = value - half, value + half, max(adjusted, rows[place, 4])
    return rows


def _peaks(correlation: Array) -> dict[str, Array]:
    """A multivariate t is a radius times a direction. Return its largest entry in Sobol directions."""
    values, vectors = np.linalg.eigh(correlation)
    # Points lie on a grid that includes 0, whose normal quantile is infinite. Take the cells' centers.
    points = stats.qmc.Sobol(len(values), bits=_BITS, rng=0).random(_DIRECTIONS) + 0.5 ** (_BITS + 1)
    directions = special.ndtri(points)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    entries = directions @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    both, one = (
        np.sort(each.max(axis=1)).reshape(_BINS, -1).mean(axis=1) for each in (np.abs(entries), entries)
    )
    return {"two-sided": both, "less": one, "greater": one}


def _beyond(limit: float, peaks: Array, count: int, df: float) -> float:
    """Return the chance that the largest of `count` statistics exceeds `limit`."""
    far = special.fdtrc(count, min(df, 1e7), (limit / peaks) ** 2 / count)
    return float(np.mean(far * (peaks > 0)) if limit >= 0 else 1 - np.mean(far * (peaks < 0)))


def _critical(peaks: Array, count: int, df: float, level: float) -> float:
    most = np.sqrt(count * special.fdtri(count, min(df, 1e7), 1 - level))  # Scheffé's
    return float(optimize.brentq(lambda limit: _beyond(limit, peaks, count, df) - level, 0, 1.01 * most))


def hotelling(estimate: Estimate, df: float) -> tuple[float, int, float, float]:
    """Test that all the values are zero, by Hotelling's T² with a covariance of `df` degrees of freedom.

    Return F, its two degrees of freedom and the p-value. For one value, this is the t test.
    """
    return hotelling_test(estimate.values, estimate.covariance, df)


def hotelling_test(values: Array, covariance: Array, df: float) -> tuple[float, int, float, float]:
    """Do as `hotelling`, on arrays."""
    rest = max(min(df, 1e9) - (count := len(values)) + 1, 1)
    t_squared = float(values @ np.linalg.pinv(covariance) @ values)
    statistic = t_squared * rest / (count * (rest + count - 1))
    return statistic, count, rest if rest < 1e8 else np.inf, float(stats.f.sf(statistic, count, rest))
