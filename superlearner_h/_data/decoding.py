"""Give an encoded column back in the user's own form, for a learner that does its own encoding."""

from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import label

from .arrays import Array
from .encoding import Column

# Text as it came; text as categories; and categories named by text, of which missing is one.
OWN, CATEGORIES, COMPLETE_CATEGORIES = FORMS = ("own", "categories", "complete categories")


def is_text(column: Column) -> bool:
    """Tell whether the user gave a column as text, and not as numbers or pandas categories."""
    return column.dtype in ("text", "object")


def decode(column: Column, block: Array, form: str) -> pd.Series:
    """Undo `encode` for one column's block. A category that training never saw comes back as missing."""
    if column.levels is None:
        return _narrowed(pd.Series(block[:, 0]), column.dtype)
    places = {label(value): index for index, value in enumerate(column.categories)}
    positions = np.array([*(places[level] for level in column.levels), -1])
    numbers = np.arange(len(positions))[1 if column.levels else 0 :][: block.shape[1]]
    codes = positions[np.nan_to_num(block[:, 0] if column.effects else block @ numbers, nan=-1).astype(int)]
    categories: list[Any] = list(column.categories)
    if not is_text(column) and column.dtype not in ("category", "ordered"):  # a TMLE's exposure
        return _narrowed(pd.Series(np.array([*categories, np.nan], dtype=float)[codes]), column.dtype)
    if form == COMPLETE_CATEGORIES:
        categories = list(dict.fromkeys([*places, "NA"]))
        codes = np.where(codes < 0, categories.index("NA"), codes)
    if form == OWN and is_text(column):
        values = np.array([*categories, np.nan], dtype=object)[codes]
        return pd.Series(values, dtype=object if column.dtype == "object" else None)
    return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=column.dtype == "ordered"))


def _narrowed(values: pd.Series, dtype: str) -> pd.Series:
    """Restore whole numbers and booleans, unless new data have values that those cannot hold."""
    if dtype == "float64" or values.hasnans:
        return values
    narrow = values.astype(dtype)
    return narrow if (narrow == values).all() else values
