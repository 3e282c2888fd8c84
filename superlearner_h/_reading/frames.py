"""Tables that are already in memory: frames of other packages, and arrays."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from superlearner_h._support import InputError


def is_frame(data: Any) -> bool:
    """Tell a table with named columns from an array."""
    return isinstance(data, pd.DataFrame) or hasattr(data, "get_columns")


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas frame, a polars frame or a 2-D array, whose columns are then 0, 1, 2..."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif is_frame(data):
        frame = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    else:
        if isinstance(data, list | tuple):
            data = np.array(data, dtype=object)
        frame = pd.DataFrame(check_array(data, dtype=None, ensure_all_finite=False)).infer_objects()
    if not len(frame):
        raise InputError("The data have no rows. Check the file, or the filter that produced them.")
    return frame


def _from_polars(column: Any) -> Any:
    if str(column.dtype).startswith(("Categorical", "Enum")):
        return pd.Categorical(column.to_list())
    return column.to_numpy()
