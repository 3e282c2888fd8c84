"""Encode covariates as numbers: a column per quantity, and dummies or a code for categories."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import are_dates, are_names, as_typed, foreign_types, holds_numbers
from superlearner_h._support import (
    MAX_CATEGORIES,
    MAX_ENCODED_CELLS,
    MAX_ENCODED_COLUMNS,
    InputError,
    counted,
    folded,
    label,
    listed,
    row_name,
    shown,
)

from .arrays import Array
from .inputs import as_numbers, check_unique, missing_mask

_DATES = {"date", "datetime", "datetime64", "period", "time", "timedelta", "timedelta64"}
_AS_CATEGORY = "use .astype('category'), or --categorical on the command line"
_FEW_CATEGORIES = 20
_UNLESS_RAW = ", but a learner with encode=False gets a missing value"


@dataclass(frozen=True)
class Column:
    """How one of the user's columns is encoded. `levels` is None for a quantity, whose range is `span`.

    `dtype` and `categories` are what it takes to give the column back in the user's own form. Too many
    levels for dummies are encoded as a code, and so many `effects`, which each fit estimates and fills in.
    """

    name: Hashable
    levels: tuple[str, ...] | None
    missing: int
    span: tuple[float, float] | None = None
    dtype: str = "float64"
    categories: tuple[Any, ...] = ()
    effects: int = 0

    @classmethod
    def of_levels(cls, series: pd.Series, levels: Sequence[str], missing: int) -> "Column":
        """Describe a column of categories. One that is no text or number goes by its label."""
        declared = isinstance(series.dtype, pd.CategoricalDtype) and (
            len(series.cat.categories) <= MAX_CATEGORIES or len(levels) > MAX_CATEGORIES
        )
        found = (series.cat.categories if declared else pd.Index(series.dropna().unique())).tolist()
        values = {
            label(each): each if type(each) in (str, int, float, bool) else label(each) for each in found
        }
        categories = values.values() if declared else [values[level] for level in levels]
        return cls(series.name, tuple(levels), missing, None, _dtype_name(series), tuple(categories))

    @property
    def features(self) -> list[str]:
        """The names of its encoded columns, with the indicator of missing values last."""
        if self.levels is None:
            names = [str(self.name)]
        elif self.effects:
            numbers = [f" {number}" if self.effects > 1 else "" for number in range(self.effects)]
            names = [f"{self.name} code", *(f"{self.name} effect{number}" for number in numbers)]
        else:
            names = [f"{self.name}={level}" for level in self.levels[1:]]
        return [*names, f"{self.name} is missing"] if self.missing else names


def learn_columns(frame: pd.DataFrame, names: Sequence[Hashable], effects: int = 0) -> tuple[Column, ...]:
    """Decide how to encode each column, refusing those that cannot be covariates.

    A column of too many levels gets so many `effects`. Without any, it is refused.
    """
    check_unique(frame, names)
    columns = [_learn_column(frame[name], effects) for name in names]
    most = min(MAX_ENCODED_COLUMNS, MAX_ENCODED_CELLS / max(len(frame), 1))
    if sum(len(column.features) for column in columns) > most:
        many = _FEW_CATEGORIES + effects
        columns = [
            replace(each, effects=effects) if len(each.levels or ()) > many else each for each in columns
        ]
    if (width := sum(len(column.features) for column in columns)) > most:
        widest = max(columns, key=lambda column: len(column.features))
        raise InputError(
            f"The covariates encode to {width:,} columns of {len(frame):,} rows, past the limit of "
            f"{MAX_ENCODED_COLUMNS:,} columns or {MAX_ENCODED_CELLS:,} cells. Use fewer covariates, or "
            f"merge categories; the widest is {shown(widest.name)}."
        )
    return tuple(columns)


def _learn_column(series: pd.Series, effects: int) -> Column:
    missing = int(missing_mask(series).sum())
    if holds_numbers(series) or series.dtype.kind == "c":
        span = _span(as_numbers(series, "covariate")) if missing < len(series) else None
        return Column(series.name, None, missing, span, _dtype_name(series))
    if series.dtype.kind in "mM" or pd.api.types.infer_dtype(series, skipna=True) in _DATES:
        raise _date_error(series)
    try:
        distinct = pd.Series(list(series.dropna().unique()), dtype=object)
    except TypeError as error:
        raise TypeError(
            f"The covariate {shown(series.name)} holds lists or other containers. "
            "Each argument must be a string or a number."
        ) from error
    if not isinstance(series.dtype, pd.CategoricalDtype):
        if foreign := foreign_types(distinct):
            raise InputError(
                f"The covariate {shown(series.name)} holds values of the type {listed(foreign)}, which is "
                f"not understood. Convert it to numbers or, if its values are categories, {_AS_CATEGORY}."
            )
        if are_dates(distinct):
            raise _date_error(series)
        _check_not_quantity(series, distinct)
    levels = sorted(
        {label(value) for value in distinct}, key=lambda level: (level == "NA", level.casefold(), level)
    )
    column, observed = Column.of_levels(series, levels, missing), len(series) - missing
    if len(levels) <= min(MAX_CATEGORIES, max(_FEW_CATEGORIES, observed / 2)):
        return column
    if not effects or len(levels) == observed:
        most = "" if effects else f" (at most {MAX_CATEGORIES})"
        raise InputError(
            f"The covariate {shown(series.name)} has {len(levels):,} different values in "
            f"{len(series):,} rows ({listed(levels, 3)}), so it looks like an id or free text. "
            f"Leave it out, or merge its values into fewer categories{most}."
        )
    return replace(column, effects=effects)


def _span(values: Array) -> tuple[float, float]:
    """Round the range outward, since a saved model should not hold anyone's exact value."""
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if not 1e-290 < high - low < 1e290:
        return low, high
    step = 10.0 ** (math.floor(math.log10(high - low)) - 1)
    return math.floor(low / step + 1e-9) * step, math.ceil(high / step - 1e-9) * step


def _dtype_name(series: pd.Series) -> str:
    if isinstance(series.dtype, pd.CategoricalDtype):
        return "ordered" if series.cat.ordered else "category"
    if holds_numbers(series):
        return {"b": "bool", "i": "int64", "u": "int64"}.get(series.dtype.kind, "float64")
    return "object" if series.dtype == object else "text"


def _date_error(series: pd.Series) -> InputError:
    return InputError(
        f"The covariate {shown(series.name)} holds dates or times, such as "
        f"{shown(next(iter(series.dropna()), ''))}. Turn it into a number (such as days since the start), "
        f"or leave it out. To treat each date as a category, {_AS_CATEGORY}."
    )


def _check_not_quantity(series: pd.Series, distinct: pd.Series) -> None:
    """Refuse numbers that became text, which would otherwise silently be categories."""
    numeric = pd.to_numeric(distinct, errors="coerce").notna()
    remedy = f"If its values are categories, {_AS_CATEGORY}."
    if numeric.all() and len(distinct) > _FEW_CATEGORIES and not _are_padded_codes(distinct):
        raise InputError(
            f"The covariate {shown(series.name)} holds {len(distinct):,} different numbers stored as text "
            f"({listed(distinct, 3)}). Convert a quantity with pandas.to_numeric, and leave an id out. "
            f"{remedy}"
        )
    if numeric.any() and not numeric.all() and not are_names(distinct, numeric.to_numpy()):
        text = series.isin(distinct[~numeric]).to_numpy()
        if text.sum() < series.notna().sum() / 2:
            raise InputError(
                f"The covariate {shown(series.name)} is mostly numbers, but has "
                f"{shown(series[text].iloc[0])} at {row_name(series, text)}. Replace it with a number, or "
                f"mark it as missing. {remedy}"
            )


def _are_padded_codes(distinct: pd.Series) -> bool:
    """Tell codes such as the postcode 02139 from quantities, which have no leading zeros."""
    texts = distinct.astype(str)
    return bool(texts.str.fullmatch(r"\d{3,}").all() and texts.str.startswith("0").any())


def encode(frame: pd.DataFrame, columns: Sequence[Column], *, raw: bool = False) -> tuple[Array, list[str]]:
    """Return the encoded matrix, with NaN left for imputation, and what was new in the data.

    `raw` says that some learner will get the columns decoded again.
    """
    unless = _UNLESS_RAW if raw else ""
    if absent := [column.name for column in columns if column.name not in frame.columns]:
        raise InputError(
            f"The data lack the column {listed(absent)}, which the model was fitted with. Add it."
        )
    check_unique(frame, [column.name for column in columns])
    values = np.empty((len(frame), sum(len(column.features) for column in columns)), order="F")
    surprises: list[str] = []
    start = 0
    for column in columns:
        series = frame[column.name]
        block = values[:, start : start + len(column.features)]
        start += block.shape[1]
        missing = missing_mask(series)
        if column.levels is None:
            block[:, 0] = as_numbers(series, "covariate")
            surprises += _far_outside(series, block[:, 0], column.span)
        elif unseen := _fill_levels(block, series, column):
            count = "a category" if len(unseen) == 1 else f"{len(unseen):,} categories"
            surprises.append(
                f"The column {shown(column.name)} has {count} not seen in training ({listed(unseen)}). "
                f"{'It' if len(unseen) == 1 else 'Each'} is treated as an average of the known "
                f"categories{unless}."
            )
        if column.missing and column.levels is None:
            block[:, -1] = missing
        elif missing.any() and not column.missing and "NA" not in (column.levels or ()):
            surprises.append(
                f"The column {shown(column.name)} has {counted(int(missing.sum()), 'missing value')}, and "
                f"had none in training. The training mean is used{unless}."
            )
    return values, surprises


def _far_outside(series: pd.Series, values: Array, span: tuple[float, float] | None) -> list[str]:
    """Point out values that lie further from the training range than that range is wide."""
    if span is None:
        return []
    low, high = span
    margin = max(high - low, 1e-6 * abs(high))
    if not (far := (values < low - margin) | (values > high + margin)).any():
        return []
    return [
        f"The column {shown(series.name)} lies far outside its training range, {low:g} to {high:g}, in "
        f"{counted(int(far.sum()), 'row')}, first at {row_name(series, far)} ({values[far][0]:g}). "
        "Predictions for those rows and their clusters are extrapolations. Check the units, and any code "
        "for a missing value."
    ]


def _fill_levels(block: Array, series: pd.Series, column: Column) -> list[str]:
    """Write the dummies or the code, and the indicator, and return the categories that training never saw.

    A missing category is the first level plus the indicator. A category called NA sorts last, so
    the matrix is the same whether a file's NA was taken for a name or for a gap.
    """
    levels = column.levels or ()
    position = {folded(level): index for index, level in enumerate(levels)}
    position |= {_as_typed(level): index for index, level in enumerate(levels)}
    position |= {level: index for index, level in enumerate(levels)}
    gap = len(levels) if column.missing else position.get("NA", -1)
    position.setdefault("NA", gap)
    codes, distinct = pd.factorize(series)
    labels = [str(value) if str(value) in position else label(value) for value in distinct]
    found = [position.get(name, position.get(folded(_as_typed(name)), -1)) for name in labels]
    codes = np.array([*found, gap])[codes]
    if column.effects:
        block[:, 0], block[:, 1:] = np.where((codes < 0) | (codes == len(levels)), np.nan, codes), 0
        if column.missing:
            block[:, -1] = codes == gap
    else:
        first = 1 if levels else 0
        for index in range(block.shape[1]):
            block[:, index] = codes == index + first
        block[codes < 0] = np.nan
    return [name for name, index in zip(labels, found, strict=True) if index < 0]


def _as_typed(name: str) -> str:
    """Write a category that is a number in single precision as it was typed."""
    return label(as_typed(np.array([float(name)]))[0]) if re.fullmatch(r"-?\d+\.\d{8,}", name) else name


def effect_notes(columns: Sequence[Column], *, raw: bool = False) -> list[str]:
    """Name the categories that learners get as effects."""
    unless = ", but a learner with encode=False gets the categories" if raw else ""
    return [
        f"The {len(column.levels or ()):,} categories of {shown(column.name)} are encoded by their shrunken "
        f"effects on the outcome, estimated without each row's own cluster{unless}."
        for column in columns
        if column.effects
    ]


def imputation_notes(columns: Sequence[Column], *, raw: bool = False) -> list[str]:
    """Count the missing values that are imputed."""
    counts = [f"{column.name} ({column.missing:,})" for column in columns if column.missing]
    if not counts:
        return []
    unless = _UNLESS_RAW if raw else ""
    return [
        f"Missing values imputed inside each training fold, with an indicator{unless}: {', '.join(counts)}."
    ]
