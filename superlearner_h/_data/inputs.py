"""Turn columns, or one value per row, into checked numbers, weights or ids."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from superlearner_h._reading import (
    Ids,
    as_column,
    as_typed,
    combine_ids,
    foreign_types,
    holds_numbers,
    plain_column,
    read_ids,
)
from superlearner_h._support import InputError, as_names, counted, listed, row_name, shown

from .arrays import Array

_FILL_OR_DROP = "Fill them in or drop those rows."


def check_unique(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Refuse a frame in which a column that is needed occurs twice."""
    if not frame.columns.is_unique:
        repeated = set(frame.columns[frame.columns.duplicated()])
        if needed := [name for name in dict.fromkeys(names) if name in repeated]:
            raise InputError(f"More than one column is named {listed(needed)}. Rename or drop the copies.")


def as_series(values: Any, frame: pd.DataFrame, name: str, *, indexed: bool = True) -> pd.Series:
    """Accept one value per row of `frame`. With `indexed`, a pandas index must be the frame's."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if indexed and len(values) == len(frame) and not values.index.equals(frame.index):
            raise InputError(
                f"The index of {name} disagrees with that of the data, so rows could be mismatched. "
                f"Align them, or pass {name}.to_numpy() to match rows by position."
            )
        series = values
    elif isinstance(column := as_column(values), pd.api.extensions.ExtensionArray):
        series = pd.Series(column, name=getattr(values, "name", None) or None)
    else:
        array = np.array(column, dtype=object) if isinstance(column, list | tuple) else np.asarray(column)
        if array.ndim == 2 and array.shape[1] == 1:
            array = column_or_1d(array, warn=True)
        if array.ndim != 1:
            raise InputError(f"{name} must hold one value per row, and has shape {array.shape}.")
        series = pd.Series(array, name=getattr(values, "name", None) or None).infer_objects()
    if len(series) != len(frame):
        raise InputError(
            f"{name} has {len(series):,} values for {counted(len(frame), 'row')}. Give one per row."
        )
    return plain_column(series).set_axis(frame.index).rename(name if series.name is None else series.name)


def missing_mask(series: pd.Series) -> Array:
    """Mark the missing values, without the cost of building another series."""
    return np.asarray(series.array.isna(), dtype=bool)


def check_complete(series: pd.Series, role: str, remedy: str = _FILL_OR_DROP) -> None:
    """Refuse missing values."""
    _refuse_missing(series, missing_mask(series), role, remedy)


def _refuse_missing(series: pd.Series, missing: Array, role: str, remedy: str) -> None:
    if missing.any():
        raise InputError(
            f"The {role} {shown(series.name)} has {counted(int(missing.sum()), 'missing value')} (NaN), "
            f"first at {row_name(series, missing)}. {remedy}"
        )


def as_numbers(series: pd.Series, role: str) -> Array:
    """Return floats, with NaN for missing. Refuse text and infinities."""
    if not holds_numbers(series):
        if series.dtype.kind in "cmM":
            raise InputError(
                f"The {role} {shown(series.name)} holds {series.dtype}. Convert it to real numbers."
            )
        if foreign := foreign_types(series):
            raise InputError(
                f"The {role} {shown(series.name)} holds values of the type {listed(foreign)}, which is not "
                "understood. Convert it to real numbers."
            )
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        if (bad := (parsed.isna() & series.notna()).to_numpy()).any():
            raise InputError(
                f"The {role} {shown(series.name)} must hold numbers, and has {shown(series[bad].iloc[0])} "
                f"at {row_name(series, bad)}. Replace it with a number, or mark it as missing."
            )
        series = parsed
    values = series.to_numpy(dtype=float, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"The {role} {shown(series.name)} is infinite ({values[infinite][0]}) at "
            f"{row_name(series, infinite)}. Replace it with a finite number, or mark it as missing."
        )
    return values if series.dtype.kind in "biu" else as_typed(values)


def as_weights(series: pd.Series) -> Array:
    """Return weights that are complete, not negative and not all zero."""
    check_complete(series, "weight")
    weights = as_numbers(series, "weight")
    if (negative := weights < 0).any():
        raise InputError(
            f"The weight {shown(series.name)} is {weights[negative][0]:g} at {row_name(series, negative)}. "
            "Weights must be zero or more."
        )
    if not weights.any():
        raise InputError(f"All weights in {shown(series.name)} are zero. At least one must be above zero.")
    return weights


def id_columns(given: Any, frame: pd.DataFrame) -> list[Hashable]:
    """List the columns that make up an id: none, one, or several whose combination it is."""
    if given is None:
        return []
    if isinstance(given, tuple) and given in frame.columns:
        return [given]
    if not (names := list(dict.fromkeys(as_names(given)))):
        raise InputError("The list of id columns is empty. Name at least one column.")
    return names


def as_ids(columns: Sequence[pd.Series], role: str) -> Ids:
    """Read complete ids from one column, or from the combination of several."""
    parts = [read_ids(series) for series in columns]
    for series, part in zip(columns, parts, strict=True):
        _refuse_missing(series, part.codes < 0, role, _FILL_OR_DROP)
    return combine_ids(parts)
