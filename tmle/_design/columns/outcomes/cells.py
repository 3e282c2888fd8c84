"""Read counts and times, naming the row of any that cannot be."""

from typing import Any

import pandas as pd

from superlearner_h._data import Array, as_numbers, check_complete
from superlearner_h._support import InputError, counted, row_name, shown


def refuse(series: pd.Series, wrong: Array, role: str, reason: str) -> None:
    """Raise for the first of the `wrong` rows, if there is any."""
    if wrong.any():
        others = f" ({counted(wrong.sum(), 'row')} in all)" if wrong.sum() > 1 else ""
        raise InputError(
            f"The {role} {shown(series.name)} is {shown(series[wrong].iloc[0])} at {row_name(series, wrong)}"
            f"{others}. {reason}"
        )


def check_counts(series: pd.Series, values: Array, role: str) -> None:
    """Refuse what is neither missing nor a whole number from 0 up."""
    reason = "A count is a whole number, from 0 up. Correct it, or mark it as missing."
    refuse(series, (values < 0) | (values % 1 > 0), role, reason)


def check_sizes(series: pd.Series, events: Array, role: str, meaning: str) -> None:
    """Refuse missing times or trials. Where that goes with the outcome, dropping those rows is no remedy."""
    missing = series.isna().to_numpy()
    remedy = f"Fill in each row's {meaning}. Leaving those rows out is safe only if they are like the others."
    if (events[~missing] > 0).any() and not (events[missing] > 0).any():
        remedy = (
            "None of them has an event, so leaving them out would overstate the risk. Fill in each one's "
            f"{meaning}."
        )
    check_complete(series, role, remedy)


def read_times(series: pd.Series, events: Array) -> Array:
    """Return the times, which are complete and not negative."""
    check_sizes(series, events, "time", "follow-up: to its event, its last contact or the end of the study")
    times = as_numbers(series, "time")
    refuse(series, times < 0, "time", "A time cannot be negative. Correct it, or drop the row.")
    return times


def refuse_bounds(kind: Any, bounds: Any) -> None:
    """These outcomes have their own range."""
    if bounds is not None:
        raise InputError(f"outcome_bounds does not apply to a {type(kind).__name__} outcome. Leave it out.")


def check_positive(name: str, value: Any) -> None:
    """Refuse a setting that is not a finite number above zero."""
    if not pd.api.types.is_number(value) or isinstance(value, bool) or not 0 < value < float("inf"):
        raise InputError(f"{name} must be a number above 0, and is {shown(value)}.")
