"""Turn what users pass (frames, arrays, lists) into checked pandas objects and arrays."""

import numbers
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array, column_or_1d

from superlearner_h._clusters import Array
from superlearner_h._messages import InputError, counted, listed, shown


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


def as_names(names: Any) -> list[Hashable]:
    """Accept one column name or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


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
    else:
        array = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asarray(values)
        if array.ndim == 2 and array.shape[1] == 1:
            array = column_or_1d(array, warn=True)
        if array.ndim != 1:
            raise InputError(f"{name} must hold one value per row, and has shape {array.shape}.")
        series = pd.Series(array, name=getattr(values, "name", None) or None).infer_objects()
    if len(series) != len(frame):
        raise InputError(
            f"{name} has {len(series):,} values for {counted(len(frame), 'row')}. Give one per row."
        )
    return series.set_axis(frame.index).rename(name if series.name is None else series.name)


def row_name(series: pd.Series, mask: Array) -> str:
    """Name the first marked row as the user knows it."""
    return f"{series.index.name or 'row'} {shown(series.index[int(np.argmax(mask))])}"


def missing_mask(series: pd.Series) -> Array:
    """Mark the missing values, without the cost of building another series."""
    return np.asarray(series.array.isna(), dtype=bool)


def check_complete(series: pd.Series, role: str, remedy: str = "Fill them in or drop those rows.") -> None:
    """Refuse missing values."""
    missing = missing_mask(series)
    if missing.any():
        raise InputError(
            f"The {role} {shown(series.name)} has {counted(int(missing.sum()), 'missing value')} (NaN), "
            f"first at {row_name(series, missing)}. {remedy}"
        )


def holds_numbers(series: pd.Series) -> bool:
    """Tell whether a column's values are numbers or booleans, whatever its dtype."""
    if series.dtype == object:
        kind = pd.api.types.infer_dtype(series, skipna=True)
        return kind in {"boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float"}
    return bool(series.dtype.kind in "biuf")


def as_numbers(series: pd.Series, role: str) -> Array:
    """Return floats, with NaN for missing. Refuse text and infinities."""
    if not holds_numbers(series):
        if series.dtype.kind in "cmM":
            raise InputError(
                f"The {role} {shown(series.name)} holds {series.dtype}. Convert it to real numbers."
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
    return values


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


def as_codes(series: pd.Series, role: str) -> tuple[Array, pd.Index]:
    """Number the distinct ids in sorted order. Return each row's number, and the ids."""
    check_complete(series, role)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    codes, ids = pd.factorize(series, sort=True)
    return codes, pd.Index(ids, name=series.name)


def folded(text: str) -> str:
    """Reduce a name to what stays when letter case and stray spaces are ignored."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def label(value: Any) -> str:
    """Name a category, so that 1, 1.0 and "1" are the same one."""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and value % 1 == 0:
        return str(int(float(value)))
    return str(value)
