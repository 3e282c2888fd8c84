"""Turn results into what JSON can hold."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .names import label


def plain(value: Any) -> Any:
    """Convert tables to nested dicts, row by row, and NaN or infinity to None."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def nested(table: Any) -> Any:
    """Turn the first of a table's two index levels into the keys of a dict."""
    if table is None or table.index.nlevels == 1:
        return table
    return {label(key): table.xs(key) for key in table.index.unique(0)}
