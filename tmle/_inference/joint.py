"""Inference on several contrasts at once: intervals that hold together, and a test of them all."""

import numpy as np
from scipy import optimize, special, stats

from superlearner_h._data import Array

from .contrasts import MEANS, Contrast, wald
from .estimates import Estimates

_DIRECTIONS, _BINS = 2**15, 512


def simultaneous(estimates: Estimates) -> Array:
    """Return the table with each kind of contrast as one family, and the means as another."""
    effects, errors, settings = estimates.effects, estimates.errors, estimates.settings
    values = effects.values(effects.scaled_means)
    rows = wald(values, errors.sizes, errors.df, settings.confidence, settings.alternative)
    families = np.array(["mean" if each.kind in MEANS else each.kind for each in effects.defined])
    for family in set(families):
        places = np.flatnonzero((families == family) & (errors.sizes > 0))
        if len(places) < 2:
            continue
        roots = errors.roots[:, places] / errors.sizes[places]
        peaks = _peaks(roots.T @ roots)
        for place in places:
            df, score = errors.df[place], values[place] / errors.sizes[place]
            half = errors.sizes[place] * _critical(
                peaks["two-sided"], len(places), df, 1 - settings.confidence
            )
            tail = {"two-sided": abs(score), "less": -score, "greater": score}[settings.alternative]
            chance = _beyond(tail, peaks[settings.alternative], len(places), df)
            rows[place, 2:] = values[place] - half, values[place] + half, max(chance, rows[place, 4])
    return effects.table(rows)


def _peaks(correlation: Array) -> dict[str, Array]:
    """A multivariate t is a length times a direction. Return its largest entry, over even directions."""
    values, vectors = np.linalg.eigh(correlation)
    directions = special.ndtri(stats.qmc.Sobol(len(values), rng=0).random(_DIRECTIONS))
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


def joint_test(estimates: Estimates, shared_units: bool) -> tuple[float, int, float, float]:
    """Test that all the arms' means are equal, as `hotelling` does.

    Unless units hold several arms, each arm brings degrees of freedom of its own.
    """
    count = len(estimates.effects.means)
    sides = np.eye(count)
    gaps = estimates.only(
        [Contrast(arm, "difference", sides[[arm, -1]], (1, -1)) for arm in range(count - 1)]
    )
    df = float(stats.hmean(np.minimum(gaps.errors.df, 1e9))) * (
        1 if shared_units else count**2 / (4 * count - 4)
    )
    return hotelling(gaps.table[:, 0], gaps.errors.roots.T @ gaps.errors.roots, df)


def hotelling(gaps: Array, covariance: Array, df: float) -> tuple[float, int, float, float]:
    """Return F, its two degrees of freedom and the p-value, for a covariance estimated with `df`.

    For one gap, this is the t test.
    """
    count, rest = len(gaps), max(min(df, 1e9) - len(gaps) + 1, 1)
    statistic = float(gaps @ np.linalg.pinv(covariance) @ gaps * rest / (count * (rest + count - 1)))
    return statistic, count, rest if rest < 1e8 else np.inf, float(stats.f.sf(statistic, count, rest))
