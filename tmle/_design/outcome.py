"""Read a study's outcome, and scale it to [0, 1]."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers
from superlearner_h._reading import holds_numbers
from superlearner_h._support import InputError, label, listed, row_name, shown

from .coding import evident_level, find_level, levels_of
from .design import Scale


def read_outcome(series: pd.Series, event: Any, labels: Mapping[Any, str]) -> tuple[Array, str | None]:
    """Return numbers, with NaN for missing, and the name of the level that counts as 1."""
    if event is None and holds_numbers(series):
        return as_numbers(series, "outcome"), None
    levels = levels_of(series)
    if len(levels) > 2:
        if event is None and pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().any():
            return as_numbers(series, "outcome"), None
        raise InputError(
            f"The outcome {shown(series.name)} has {len(levels)} levels ({listed(levels)}). Recode it as two "
            "levels or as numbers, or mark the extra levels as missing."
        )
    if not levels:
        return np.full(len(series), np.nan), None
    if event is None:
        level = evident_level(series, "event", "counts as the event", labels)
    else:
        level = find_level(series, event, "event", labels)
    return np.where(series.isna(), np.nan, series.isin([level])), label(level)


def scale_outcome(series: pd.Series, values: Array, bounds: Any) -> tuple[Array, Scale, list[str]]:
    """Map the outcome to [0, 1], and say what was done."""
    name, seen = shown(series.name), values[~np.isnan(values)]
    if not len(seen) or seen.min() == seen.max():
        state = f"{shown(series.dropna().iloc[0])} in every row" if len(seen) else "missing in every row"
        raise InputError(
            f"The outcome {name} is {state}, so there is no effect to estimate. Check the column."
        )
    low, high = float(seen.min()), float(seen.max())
    if bounds is None:
        if low >= 0 and high <= 1:
            return values, Scale(0.0, 1.0, nonnegative=True, proportion=True), []
    elif np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
        raise InputError(f"outcome_bounds must be two finite numbers, the lower first, and is {bounds!r}.")
    elif (outside := (values < bounds[0]) | (values > bounds[1])).any():
        raise InputError(
            f"The outcome {name} is {values[outside][0]:g} at {row_name(series, outside)}, outside "
            f"outcome_bounds={tuple(bounds)}. Widen the bounds, or correct the value."
        )
    else:
        low, high = float(bounds[0]), float(bounds[1])
    notes = [
        f"The outcome was scaled from [{low:g}, {high:g}] to [0, 1] for fitting; effects are on its own "
        "scale."
    ]
    if np.isin(seen, (seen.min(), seen.max())).all() and (seen.min(), seen.max()) != (0, 1):
        notes.append(
            f"The outcome's two values, {seen.min():g} and {seen.max():g}, are used as numbers. For risks, "
            "name the event."
        )
    scale = Scale(low, high - low, nonnegative=low >= 0, proportion=low >= 0 and high <= 1)
    return (values - low) / (high - low), scale, [] if (low, high) == (0, 1) else notes
