"""Read a study's arms."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from superlearner_h._data import Array, check_complete
from superlearner_h._support import InputError, label, listed, shown

from .coding import evident_level, find_level, levels_of


def read_exposure(series: pd.Series, treated: Any, labels: Mapping[Any, str]) -> tuple[Array, str, str]:
    """Return 1 for each exposed row and 0 for the others, and the names of those two levels."""
    check_complete(series, "exposure")
    levels = levels_of(series)
    if len(levels) != 2 or label(levels[0]) == label(levels[1]):
        remedy = "Keep the rows of two arms, or merge levels." if len(levels) > 1 else "Both arms are needed."
        raise InputError(
            f"The exposure {shown(series.name)} must have two levels, and has {len(levels)}: "
            f"{listed(levels)}. {remedy}"
        )
    if treated is None:
        level = evident_level(series, "treated", "is exposed", labels)
    else:
        level = find_level(series, treated, "treated", labels)
    (other,) = (label(each) for each in levels if label(each) != label(level))
    return (series == level).to_numpy(dtype=float), label(level), other
