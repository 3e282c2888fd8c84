"""Names of columns, categories and rows, as users write them."""

import numbers
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from .messages import shown

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


def as_names(names: Any) -> list[Hashable]:
    """Accept one column name or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def folded(text: str) -> str:
    """Reduce a name to what stays when letter case and stray spaces are ignored."""
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


def label(value: Any) -> str:
    """Name a category, so that 1, 1.0 and "1" are the same one."""
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral) and value % 1 == 0:
        return str(int(float(value)))
    return str(value)


def row_name(series: "pd.Series", mask: "np.ndarray") -> str:
    """Name the first marked row as the user knows it."""
    return f"{series.index.name or 'row'} {shown(series.index[int(mask.argmax())])}"
