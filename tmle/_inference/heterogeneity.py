"""Test whether several estimates of the same contrasts differ, when they may share independent units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from superlearner_h._data import Array

from .contrasts import wald
from .estimates import Estimates
from .joint import hotelling


def compare_effects(parts: Sequence[Estimates], units: Sequence[pd.Index]) -> tuple[Array, float]:
    """Return each later part's contrasts against the first's, as rows × `COLUMNS`, and a p-value for all.

    The parts have contrasts of one kind, and `units` has the ids of each one's independent units.
    """
    values = np.concatenate([part.effects.values(part.effects.scaled_means) for part in parts])
    covariance, df = _covariance(parts, units)
    later = np.column_stack([-np.ones(len(parts) - 1), np.eye(len(parts) - 1)])
    steps = np.kron(later, np.eye(len(values) // len(parts)))
    gaps, spread = steps @ values, steps @ covariance @ steps.T
    confidence = parts[0].settings.confidence
    rows = wald(gaps, np.sqrt(spread.diagonal()), np.full(len(gaps), df), confidence, "two-sided")
    if parts[0].effects.defined[0].is_ratio:
        rows[:, [0, 2, 3]] = np.exp(rows[:, [0, 2, 3]])
    return rows, hotelling(gaps, spread, df)[-1]


def _covariance(parts: Sequence[Estimates], units: Sequence[pd.Index]) -> tuple[Array, float]:
    """Correlate the estimates through their shared units. Also return Satterthwaite's degrees of freedom."""
    curves = [pd.DataFrame(part.errors.roots, index=ids) for part, ids in zip(parts, units, strict=True)]
    roots, df = (
        pd.concat(curves, axis=1, sort=False).fillna(0.0).to_numpy(),
        [part.errors.df.min() for part in parts],
    )
    if len(roots) < sum(map(len, curves)):
        return roots.T @ roots, float(min(df))
    variances = np.array([np.mean(part.errors.sizes**2) for part in parts])
    with np.errstate(divide="ignore"):
        return roots.T @ roots, float(variances.sum() ** 2 / np.sum(variances**2 / df))
