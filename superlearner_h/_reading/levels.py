"""Find the level of a column that a user means, or that evidently counts as 1."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, folded, label, listed, shown

from .chronology import on_day

_EVIDENT = [("0", "1"), ("false", "true"), ("no", "yes"), ("n", "y")]
_UNKNOWN = re.compile(
    r"(?<!not )\b(lost|ltfu|censor|withdr|drop.?out|unknown|missing|refus|don.?t know|not known)"
)
_NOTHING = re.compile(
    r"\b(no[nt]?|none|alive|event.free|surviv\w+|negative|control|placebo|usual|standard|un\w+ed)\b"
)


def _key(value: Any) -> str:
    return folded(label(value)).removesuffix(" 00:00:00")  # a date


def _spellings(level: Any, labels: Mapping[Any, str]) -> list[str]:
    """A level goes by its own name and, in a labelled file, by its code."""
    return [_key(level), *(_key(code) for code, text in labels.items() if _key(text) == _key(level))]


def levels_of(series: pd.Series) -> list[Any]:
    """List the values that occur, sorted as text."""
    return sorted((value for value in series.unique() if not pd.isna(value)), key=label)


def find_level(series: pd.Series, wanted: Any, argument: str, labels: Mapping[Any, str]) -> Any:
    """Return the level that the user named, by its value, its text or its code."""
    levels = levels_of(series)
    keys = [_key(wanted)]
    with suppress(TypeError, ValueError), np.errstate(over="ignore"):
        keys.append(_key(number := float(wanted)))
        keys += [_key(float(np.float32(number)))] * (number % 1 > 0)  # as single precision stores it
    tests = [
        lambda level: level == wanted,
        lambda level: _key(level) in keys,
        lambda level: not set(keys).isdisjoint(_spellings(level, labels)),
    ]
    for test in tests:
        if len(found := [level for level in levels if test(level)]) == 1:
            return found[0]
    if len(found := on_day(levels, wanted)) == 1:
        return found[0]
    raise InputError(
        f"{argument}={shown(wanted)} is not a level of {shown(series.name)}. Choose from {listed(levels)}."
    )


def example_level(levels: list[Any]) -> Any:
    """Pick a level for a message to propose: not one that plainly stands for no event."""
    return (list(filter(may_be_event, levels)) or levels)[-1]


def may_be_event(level: Any) -> bool:
    """Tell whether a level's name leaves open that something happened."""
    return not (is_unknown(level) or _NOTHING.search(_key(level)))


def is_unknown(level: Any) -> bool:
    """Tell whether a level's name says that the value was not observed."""
    return bool(_UNKNOWN.search(_key(level)))


def evident_level(series: pd.Series, argument: str, meaning: str, labels: Mapping[Any, str]) -> Any:
    """Return the level that is 1, true or yes, or ask which one is meant."""
    levels = levels_of(series)
    for spelling in (0, -1):
        names = [_spellings(level, labels)[spelling] for level in levels]
        for pair in _EVIDENT:
            if sorted(names) == list(pair):
                return levels[names.index(pair[1])]
    raise InputError(
        f"The column {shown(series.name)} has the levels {listed(levels)}. Say which one {meaning}, "
        f"as in {argument}={shown(example_level(levels))} (on the command line, --{argument})."
    )
