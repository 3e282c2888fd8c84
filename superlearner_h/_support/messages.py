"""The error for bad input, and the phrases that messages share."""

import difflib
import numbers
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, SupportsInt

OUR_PACKAGES = ("superlearner_h", "libraries", "tmle")
_subject = ContextVar("subject", default="")
_FOLDERS = tuple(f"{Path(__file__).parents[2] / name}{os.sep}" for name in OUR_PACKAGES)


class InputError(ValueError):
    """Something the user can mend. The commands print it without a traceback."""


def warn(message: str) -> None:
    """Warn, pointing at the user's line and not at ours."""
    import inspect

    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, UserWarning, stacklevel=level)


@contextmanager
def warnings_about(subject: str | None) -> Iterator[None]:
    """Put `subject` in front of our warnings, after any outer subject. `None` leaves those out."""
    token = _subject.set("" if subject is None else _subject.get() + subject)
    try:
        yield
    finally:
        _subject.reset(token)


def shown(value: Any) -> str:
    """Write a value as a user would type it: text quoted, numbers bare."""
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    return str(int(value) if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e15 else value)


def listed(values: Iterable[Any], most: int = 6) -> str:
    """List the first few values, and count the others."""
    values = list(values)
    text = ", ".join(shown(value) for value in values[:most])
    return text if len(values) <= most else f"{text} and {len(values) - most:,} more"


def counted(count: SupportsInt, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def unknown_column(name: Any, known: Iterable[Any], role: str = "") -> InputError:
    """Build the error for a column that is not there, suggesting the nearest name."""
    names = {str(column).casefold(): column for column in known}
    near = difflib.get_close_matches(str(name).casefold(), names, n=1)
    hint = f"Did you mean {shown(names[near[0]])}?" if near else f"Choose from {listed(names.values(), 30)}."
    return InputError(f"There is no column {shown(name)}{f' ({role})' if role else ''}. {hint}")


def check_choice(name: str, value: Any, choices: Sequence[str]) -> None:
    """Refuse a setting that is not one of its choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name}={shown(value)} is not known. Choose from {listed(choices)}.")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more, and is {shown(value)}.")


def check_probability(name: str, value: Any) -> None:
    """Refuse a setting that is not strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a fraction strictly between 0 and 1, and is {shown(value)}.")
