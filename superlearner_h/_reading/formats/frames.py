"""Tables that are already in memory. Whatever held them, they become pandas frames of plain dtypes."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from superlearner_h._support import InputError


def is_frame(data: Any) -> bool:
    """Tell a table with named columns from an array."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    # Asking a polars LazyFrame for its columns would draw a warning, so the type is asked.
    return (
        isinstance(data, pd.DataFrame)
        or type(data) is dict
        or any(hasattr(type(data), name) for name in ("columns", "column_names"))
    )


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, a dict of columns, or a 2-D array, whose columns are 0, 1..."""
    frame = _to_pandas(data) if is_frame(data) else _from_array(data)
    if not len(frame):
        raise InputError("The data have no rows. Check the file, or the filter that produced them.")
    unusual = [index for index, dtype in enumerate(frame.dtypes) if not _is_plain(dtype)]
    if unusual:
        frame = frame.copy(deep=False)
    for index in unusual:
        frame.isetitem(index, plain_column(frame.iloc[:, index]).array)
    return frame


def as_column(values: Any) -> Any:
    """Turn another package's column into one that NumPy or pandas reads without loss."""
    if hasattr(values, "null_count"):
        return _from_polars(values) if hasattr(values, "dtype") else _from_arrow(values).array
    return _unmasked(values)


def plain_column(series: pd.Series) -> pd.Series:
    """Give a column a NumPy, text or categorical dtype, in which NaN and null are both missing."""
    dtype = series.dtype
    if _is_plain(dtype):
        return series
    if isinstance(dtype, pd.CategoricalDtype):
        categories = plain_column(dtype.categories.to_series()).to_numpy(dtype=object)
        values = pd.Categorical(np.append(categories, np.nan)[series.cat.codes].tolist())
    elif isinstance(dtype, pd.ArrowDtype):
        values = _from_arrow(series.array.__arrow_array__()).array
    elif isinstance(dtype, pd.SparseDtype):
        values = series.sparse.to_dense()
    elif dtype.kind == "f":
        values = series.to_numpy(np.float32 if dtype.itemsize <= 4 else np.float64, na_value=np.nan)
    elif series.hasnans:  # whole numbers or booleans, which floats could round or rename
        values = series.to_numpy(object, na_value=None)
    else:
        values = series.to_numpy(dtype.numpy_dtype)
    return pd.Series(values, index=series.index, name=series.name)


def _is_plain(dtype: Any) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return not isinstance(dtype.categories.dtype, pd.ArrowDtype) and _is_plain(dtype.categories.dtype)
    if isinstance(dtype, np.dtype):
        return dtype.kind != "f" or dtype.itemsize in (4, 8)
    is_nullable = dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype")
    return not (is_nullable or isinstance(dtype, pd.ArrowDtype | pd.SparseDtype))


def _to_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}
    if isinstance(data, dict):
        return pd.DataFrame({name: as_column(values) for name, values in data.items()})
    if hasattr(type(data), "collect_schema"):  # polars, lazy or not
        columns = data.lazy().collect().get_columns()
        frame = pd.DataFrame({each.name: _from_polars(each) for each in columns})
        if orders := {
            each.name: list(each.dtype.categories) for each in columns if str(each.dtype).startswith("Enum")
        }:
            frame.attrs["orders"] = orders
        return frame
    if hasattr(data, "column_names") and hasattr(data, "schema"):  # Arrow
        columns = [_from_arrow(column) for column in data.columns]
        return pd.DataFrame(dict(enumerate(columns))).set_axis(data.column_names, axis=1)
    raise InputError(
        f"A {type(data).__module__.partition('.')[0]} {type(data).__name__} is not a table that is known. "
        "Convert it to a pandas data frame, as with .to_pandas() or .compute()."
    )


def _from_array(data: Any) -> pd.DataFrame:
    array = np.array(data, dtype=object) if isinstance(data, list | tuple) else _unmasked(data)
    return pd.DataFrame(check_array(array, dtype=None, ensure_all_finite=False)).infer_objects()


def _unmasked(values: Any) -> Any:
    """NumPy and scikit-learn would use the values beneath a masked array's mask."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        return np.ma.filled(values.astype(values.dtype if values.dtype.kind == "f" else object), np.nan)
    return values


def _from_polars(column: Any) -> Any:
    kind = str(column.dtype)
    if kind.startswith(("Categorical", "Enum")):
        return pd.Categorical(column.to_list())
    if column.dtype.is_nested() or (column.dtype.is_integer() and (column.null_count() or "128" in kind)):
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if getattr(column.dtype, "time_zone", None):  # NumPy would get the time in UTC
        column = column.dt.replace_time_zone(None)
    return column.to_numpy()


def _from_arrow(column: Any) -> pd.Series:
    try:
        return plain_column(column.to_pandas(integer_object_nulls=True))
    except (ValueError, NotImplementedError):  # it is refused if it is used
        return pd.Series(list(column), dtype=object)
