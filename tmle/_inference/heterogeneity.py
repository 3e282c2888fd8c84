"""Test whether several estimates of one contrast differ, when they may share independent units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import stats

from superlearner_h._data import Array

from .contrasts import wald
from .estimates import Estimates


def compare_effects(
    parts: Sequence[Estimates], units: Sequence[pd.Index], contrast: str
) -> tuple[Array, float]:
    """Return each later effect against the first, as rows × `COLUMNS`, and the p-value that all are equal.

    `units` has the ids of each part's independent units.
    """
    on_log_scale = contrast != "difference"
    effects = np.array([part.table[part.names.index(contrast), 0] for part in parts])
    covariance, df = _covariance(parts, units, contrast)
    steps = np.column_stack([-np.ones(len(parts) - 1), np.eye(len(parts) - 1)])
    gaps, spread = steps @ (np.log(effects) if on_log_scale else effects), steps @ covariance @ steps.T
    confidence = parts[0].settings.confidence
    rows = wald(gaps, np.sqrt(spread.diagonal()), np.full(len(gaps), df), confidence, "two-sided")
    if on_log_scale:
        rows[:, [0, 2, 3]] = np.exp(rows[:, [0, 2, 3]])
    # Hotelling's F, which for two parts is the t test.
    count, statistic = len(gaps), gaps @ np.linalg.pinv(spread) @ gaps
    rest = max(min(df, 1e9) - count + 1, 1)
    return rows, float(stats.f.sf(statistic * rest / (count * (rest + count - 1)), count, rest))


def _covariance(parts: Sequence[Estimates], units: Sequence[pd.Index], contrast: str) -> tuple[Array, float]:
    """Correlate the estimates through their shared units. Also return Satterthwaite's degrees of freedom."""
    curves, errors, df = [], [], []
    for part, ids in zip(parts, units, strict=True):
        index, uncertainty = part.defined.index(contrast), part.uncertainty
        values = uncertainty.contributions[:, index]
        curves.append(pd.Series(values - values.mean(), index=ids))
        errors.append(uncertainty.errors[index])
        df.append(uncertainty.df[index])
    aligned = pd.concat(curves, axis=1, sort=False).fillna(0.0).to_numpy()
    scaled = aligned / np.maximum(np.linalg.norm(aligned, axis=0), 1e-300) * errors
    if len(aligned) < sum(map(len, curves)):
        return scaled.T @ scaled, float(min(df))
    variances = np.square(errors)
    with np.errstate(divide="ignore"):
        return scaled.T @ scaled, float(variances.sum() ** 2 / np.sum(variances**2 / df))
