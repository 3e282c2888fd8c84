"""An outcome of ordered levels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._reading import find_level, holds_numbers, is_unknown, levels_of
from superlearner_h._support import InputError, as_names, listed, shown
from tmle._notes import Note, warning

from .cells import refuse_bounds
from .kind import Kind, Outcome, Scale, Wording
from .plain import check_varies, stated_order

_MOST_LEVELS = 20


@dataclass(frozen=True)
class Ordinal(Kind):
    """An outcome of up to 20 ordered levels. An arm's mean is the mean rank of the level: 1, 2 and so on.

    The result also has each arm's `distribution`, the win probability and an odds ratio.

    Args:
        column: The column of levels. It may have missing values.
        levels: The levels from the lowest to the highest. Numbers, ordered categories and a file's labelled
            codes have an order of their own.
    """

    column: Hashable
    levels: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.levels, set | frozenset | dict | str):
            raise InputError(f"levels must be a list, the lowest first, and is {shown(self.levels)}.")
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(as_names(self.levels)))

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.column)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        if event is not None:
            raise InputError(
                "event= (--event) joins levels into one, and an Ordinal keeps them all. Give one of them."
            )
        series, name = frame[self.column], shown(self.column)
        labels, present = frame.attrs.get("value_labels", {}).get(self.column, {}), levels_of(series)
        _check_count(name, len(present))
        levels = [_as_found(series, each, labels) for each in self._order(frame, labels)]
        _check_count(name, len(levels))
        if len(set(levels)) < len(levels) or (absent := [each for each in present if each not in levels]):
            fault = "repeats one" if len(set(levels)) < len(levels) else f"lacks {listed(absent)}"
            raise InputError(
                f"levels= (--levels) must list each level of {name} once, from the lowest to the highest, "
                f"and {fault}. Mark a level that means unknown as missing (--missing)."
            )
        ranks = series.astype(object).map({level: rank for rank, level in enumerate(levels, 1)})
        notes = [
            Note(f"The levels of {name}, from the lowest up, are {listed(levels, _MOST_LEVELS)}.", "data")
        ]
        if unknown := list(filter(is_unknown, present)):
            text = (
                f"{listed(unknown)} is ranked as a level of {name}. If it means unknown, mark it as missing."
            )
            notes.append(warning(text))
        return Outcome(
            ranks.to_numpy(dtype=float), np.ones(len(ranks)), notes=tuple(notes), levels=tuple(levels)
        )

    def _order(self, frame: pd.DataFrame, labels: dict[Any, str]) -> list[Any]:
        if stated := self.levels or stated_order(frame, self.column):
            return list(stated)
        series = frame[self.column]
        present = levels_of(series)
        numbers = pd.to_numeric(pd.Series(present, dtype=object), errors="coerce")
        if holds_numbers(series) or numbers.notna().all():
            return [present[place] for place in np.argsort(numbers.to_numpy(dtype=float))]
        if labels:
            return [labels[code] for code in sorted(labels) if labels[code] in present]
        raise InputError(
            f"The levels of {shown(self.column)} ({listed(present)}) have no order of their own. List them "
            "from the lowest to the highest, as Ordinal(column, levels=[...]) or --levels a,b,c."
        )

    def scale(self, frame: pd.DataFrame, outcome: Outcome, bounds: Any) -> tuple[Array, Scale, list[Note]]:
        refuse_bounds(self, bounds)
        check_varies(self.column, outcome.values, "at the same level")
        span = len(outcome.levels) - 1.0
        return (outcome.values - 1) / span, Scale(1.0, span, False, False), []

    def wording(self, outcome: Outcome) -> Wording:
        return Wording(f"the rank of {self.column}", f"the mean rank of {self.column}", " levels")


def _as_found(series: pd.Series, level: Any, labels: dict[Any, str]) -> Any:
    """Return a level as the column spells it, or as it was given if no row has it."""
    try:
        return find_level(series, level, "levels", labels)
    except InputError:
        return level


def _check_count(name: str, count: int) -> None:
    if count > _MOST_LEVELS:
        raise InputError(
            f"The outcome {name} has {count:,} levels, and an Ordinal at most {_MOST_LEVELS}, since each "
            "takes a fit. Join neighboring levels, or give the column as a plain outcome to compare its "
            "means."
        )
