"""Read the outcome of an ensemble: a quantity, or the labels of classes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._reading import holds_numbers
from superlearner_h._support import MAX_CLASSES, InputError, folded, listed, row_name, shown, warn

from .arrays import Array
from .inputs import as_numbers, as_series, check_complete

_USE_CLASSIFIER = "use SuperLearnerClassifier, or --classes on the command line"
_FEW_CODES, _FEW_ROWS = 10, 5


@dataclass(frozen=True, eq=False)
class Outcome:
    """Numbers, an indicator of the second of two `classes`, or rows × indicators of three or more."""

    values: Array
    classes: Array | None = None
    ordered: bool = False
    notes: tuple[str, ...] = ()


OutcomeReader = Callable[[pd.Series], Outcome]


def as_outcome(y: Any, frame: pd.DataFrame, *, indexed: bool) -> pd.Series:
    """As `as_series`. A polars Enum keeps its categories' order, for `ordered=True` to use."""
    series = as_series(y, frame, "y", indexed=indexed)
    is_enum = str(getattr(y, "dtype", "")).startswith("Enum")
    return series.cat.set_categories(list(y.dtype.categories)) if is_enum else series


def read_quantity(series: pd.Series) -> Outcome:
    """Read numbers, or two labels."""
    _check(series)
    if not holds_numbers(series):
        classes = np.array(sorted(series.unique(), key=str), dtype=object)
        if len(classes) == 2:
            return Outcome(_indicators(series, classes), classes)
        words = pd.isna(pd.to_numeric(classes, errors="coerce"))
        if words.all() or (words.any() and len(classes) <= _FEW_CODES):
            raise InputError(
                f"The outcome {shown(series.name)} has the values {listed(classes)}. SuperLearner takes "
                f"numbers, or two labels. For more classes, {_USE_CLASSIFIER}."
            )
    values = as_numbers(series, "outcome")
    if np.isin(values, (0, 1)).all():
        is_boolean = pd.api.types.infer_dtype(series) == "boolean"
        return Outcome(values, np.array([False, True] if is_boolean else [0, 1]))
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if not (is_categorical or _are_codes(values)):
        return Outcome(values)
    note = (
        f"The outcome {shown(series.name)} is taken as a quantity, and its mean is predicted. If its values "
        f"are the codes of classes, {_USE_CLASSIFIER}."
    )
    if is_categorical:
        warn(f"{note} If they are not, convert the categorical to numbers.")
    return Outcome(values, notes=(note,))


def _are_codes(values: Array) -> bool:
    """Spot a few whole numbers in a row, from 0 or 1. Counts end in a thin tail, and codes need not."""
    low, high = values.min(), values.max()
    if low not in (0, 1) or high - low >= _FEW_CODES or np.mean(values == high) < 0.02:
        return False
    return bool(high > low) and np.array_equal(np.unique(values), np.arange(low, high + 1))


def read_classes(series: pd.Series, ordered: bool) -> Outcome:
    """Read labels. Three or more are in their stated order if they have one, and otherwise sorted."""
    _check(series)
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    if holds_numbers(series) and not is_categorical and (as_numbers(series, "outcome") % 1).any():
        raise InputError(
            f"Unknown label type: the outcome {shown(series.name)} is continuous. Use SuperLearner or, if "
            "its values are classes, .astype('category')."
        )
    labels = pd.Series(list(series.unique())).tolist()
    classes = np.array(
        labels, dtype=None if all(isinstance(each, int | float) for each in labels) else object
    )
    classes = classes[class_order(classes)]
    if not 2 <= len(classes) <= MAX_CLASSES:
        count = "only one class" if len(classes) == 1 else f"{len(classes):,} classes"
        raise InputError(
            f"The outcome {shown(series.name)} has {count} ({listed(classes, 3)}), and a classifier needs "
            f"from 2 to {MAX_CLASSES}. Merge rare classes or, for a quantity, use SuperLearner."
        )
    spellings = pd.Series(classes).map(lambda each: folded(str(each)).rstrip("."))
    if (alike := spellings.duplicated(keep=False).to_numpy()).any():
        warn(
            f"The outcome {shown(series.name)} has the classes {listed(classes[alike])}, which are kept "
            "apart. If they are the same, write them alike."
        )
    if len(classes) == 2:
        return Outcome(_indicators(series, classes), classes)
    is_stated = is_categorical and bool(series.cat.ordered)
    if is_stated or (is_categorical and ordered):
        classes = classes[np.argsort(series.cat.categories.get_indexer(classes))]
    order = " < ".join(map(shown, classes))
    if ordered and not is_stated and all(isinstance(each, str) for each in classes) and _is_sorted(classes):
        warn(
            f"The classes are taken in alphabetical order: {order}. To give another, make the outcome an "
            "ordered categorical, or list the classes after --ordered on the command line."
        )
    values, ordered = _indicators(series, classes), ordered or is_stated
    notes = [f"The classes are ordered: {order}."] * ordered
    if len(rare := classes[values.sum(axis=0) < _FEW_ROWS]):
        notes.append(
            f"Of the {len(classes)} classes, {listed(rare)} had under {_FEW_ROWS} rows to learn from."
        )
    return Outcome(values, classes, ordered, tuple(notes))


def class_order(classes: Array) -> Array:
    """Return the order that sorts the labels, as scikit-learn does. Mixed ones go by their text."""
    try:
        return np.argsort(classes)
    except TypeError:
        return np.argsort(classes.astype(str))


def both_classes(values: Array) -> Array:
    """Return a column for each class, where `values` may be those of the second of two."""
    return np.column_stack([1 - values, values]) if values.ndim == 1 else values


def read_more_outcomes(series: pd.Series, classes: Array | None) -> Array:
    """Code further outcomes as those of training were, although they may show only some of the `classes`."""
    check_complete(series, "outcome", "Drop those rows.")
    if classes is None or (classes.dtype != object and np.array_equal(classes, (0, 1))):
        return as_numbers(series, "outcome")
    if (unknown := ~series.isin(classes).to_numpy()).any():
        raise InputError(
            f"The outcome {shown(series.name)} is {shown(series[unknown].iloc[0])} at "
            f"{row_name(series, unknown)}. Write {listed(classes)}, as in training."
        )
    return _indicators(series, classes)


def _indicators(series: pd.Series, classes: Array) -> Array:
    codes = pd.Index(classes, dtype=object).get_indexer(series.astype(object))
    return codes.astype(float) if len(classes) == 2 else np.eye(len(classes))[codes]


def _is_sorted(classes: Array) -> bool:
    return list(classes) == sorted(classes)


def _check(series: pd.Series) -> None:
    check_complete(series, "outcome", "Drop those rows.")
    if series.dtype.kind == "c":
        raise InputError("Complex data not supported: the outcome must hold real numbers.")
