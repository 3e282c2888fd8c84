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


def read_times(series: pd.Series, events: Array) -> Array:
    """Return the times, which are complete and not negative, and above zero where there is an event."""
    check_complete(series, "time")
    times = as_numbers(series, "time")
    refuse(series, times < 0, "time", "A time cannot be negative. Correct it, or drop the row.")
    reason = "The row has an event, which takes some time. Give it a short one, such as half a day."
    refuse(series, (times == 0) & (events > 0), "time", reason)
    return times


def refuse_bounds(kind: Any, bounds: Any) -> None:
    """These outcomes have their own range."""
    if bounds is not None:
        raise InputError(f"outcome_bounds does not apply to a {type(kind).__name__} outcome. Leave it out.")


def check_positive(name: str, value: Any) -> None:
    """Refuse a setting that is not a finite number above zero."""
    if not pd.api.types.is_number(value) or isinstance(value, bool) or not 0 < value < float("inf"):
        raise InputError(f"{name} must be a number above 0, and is {shown(value)}.")
