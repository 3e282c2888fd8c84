"""Read the table of a pilot study, or of the clusters that are to be randomized."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from superlearner_h._support import InputError, as_names, counted, label, row_name, shown, unknown_column


def read_columns(data: Any, roles: Mapping[str, Sequence[Hashable]]) -> pd.DataFrame:
    """Return the columns that have a role, from a pandas, polars or Arrow table."""
    frame = data.to_pandas() if hasattr(data, "to_pandas") else data
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"data must be a table, and is a {type(data).__name__}. Read a file with read_table."
        )
    for role, names in roles.items():
        for name in names:
            if name not in frame.columns:
                raise unknown_column(name, frame.columns, role)
            if list(frame.columns).count(name) > 1:
                raise InputError(f"The data have two columns named {shown(name)}. Rename one.")
    return frame[list(dict.fromkeys(name for names in roles.values() for name in names))]


def number_groups(frame: pd.DataFrame, names: Any, role: str) -> tuple[NDArray[np.intp], pd.Index]:
    """Return each row's group, and the groups' ids in sorted order, so that the rows' order plays no part."""
    columns = frame[as_names(names)].copy()
    for name, series in columns.items():
        if not pd.api.types.is_numeric_dtype(series) and series.dtype.kind != "M":
            series = columns[name] = _as_ids(series)
        if (missing := series.isna().to_numpy()).any():
            raise InputError(
                f"The {role} {shown(name)} is missing in {counted(missing.sum(), 'row')}, the first being "
                f"{row_name(series, missing)}. Fill it in, or drop those rows."
            )
    groups = columns.groupby(list(columns), observed=True)
    return groups.ngroup().to_numpy(), groups.size().index


def _as_ids(series: pd.Series) -> pd.Series:
    """Strip stray spaces. Ids that are all plain whole numbers become numbers, so that they sort as such."""
    texts = series.astype(object).map(lambda value: label(value).strip() or None, na_action="ignore")
    is_number = texts.notna().all() and texts.str.fullmatch(r"(0|[1-9]\d{0,14})(\.0+)?").all()
    return texts.astype(float).astype(np.int64) if is_number else texts
