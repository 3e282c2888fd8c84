"""Tell what kind of values a column holds, whatever its dtype."""

import numbers
from decimal import Decimal
from enum import Enum
from uuid import UUID

import numpy as np
import pandas as pd

_FEW_NAMES = 20
_NUMBERS = (numbers.Real, Decimal, np.bool_)
_NAMES = (str, bytes, tuple, Enum, UUID, pd.Interval)
DATE_TEXT = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})|\d\d?[-. ]*[a-z]{3,9}[-. ,]*(\d\d|\d{4})"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4})([ T]\d\d?:\d\d.*)?"
)


def holds_numbers(series: pd.Series) -> bool:
    """Tell whether a column's values are numbers or booleans, whatever its dtype."""
    if series.dtype != object:
        return bool(series.dtype.kind in "biuf")
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind.startswith("mixed") or kind == "integer-na":
        return all(issubclass(each, _NUMBERS) for each in _types(series))
    return kind in {"boolean", "decimal", "empty", "floating", "integer"}


def foreign_types(series: pd.Series) -> list[str]:
    """Name the types in a column that are neither numbers nor names of categories."""
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return []
    return sorted(each.__name__ for each in _types(series) if not issubclass(each, _NUMBERS + _NAMES))


def _types(series: pd.Series) -> set[type]:
    return set(map(type, series.dropna().to_numpy(dtype=object)))


def are_dates(distinct: pd.Series) -> bool:
    """Tell whether most of these texts are dates, in any of the usual spellings."""
    return bool(
        len(distinct) and distinct.head(200).astype(str).str.fullmatch(DATE_TEXT, case=False).mean() > 0.5
    )


def are_names(distinct: pd.Series, numeric: np.ndarray) -> bool:
    """Tell categories of which some are `numeric`, as 4, f and r or 0, 1 and 2+, from damaged numbers."""
    words = distinct[~numeric].astype(str)
    is_top_coded = words.str.fullmatch(r"\d+ ?(\+|or more)").all()
    are_stages = len(words) > 1 and words.str.fullmatch(r"\d[a-dA-D]").all()
    return bool(
        len(distinct) <= _FEW_NAMES and (len(words) > numeric.sum() == 1 or is_top_coded or are_stages)
    )
