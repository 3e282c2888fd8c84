"""An outcome that is one column: read it, and scale it to [0, 1]."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers
from superlearner_h._reading import (
    evident_level,
    example_level,
    find_level,
    holds_numbers,
    is_unknown,
    levels_of,
)
from superlearner_h._support import InputError, as_names, folded, label, listed, row_name, shown
from tmle._notes import Note

from .kind import LOGISTIC, OPEN_ENDED, Kind, Outcome, Scale, Wording

# An outcome that fills less of its bounds is scaled by its own range, or it would be lost in their edge.
_NARROWEST = 1e-4


@dataclass(frozen=True)
class Plain(Kind):
    """One column, of numbers or of levels."""

    name: Hashable

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.name)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        values, level, notes = read_outcome(frame, self.name, event)
        others = levels_of(frame[self.name][values == 0]) if level else []
        if 0 < len(unknown := list(filter(is_unknown, others))) < len(others):
            text = (
                f"{listed(unknown)} counts as no event. If it means that the outcome is not known, mark it "
                "as missing (--missing), and it is adjusted for."
            )
            notes.append(Note(text))
        series = frame[self.name]
        if level is None and stated_order(frame, self.name) and series.nunique() > 2:
            text = (
                f"The levels of {shown(self.name)} are ordered categories, and are averaged as numbers. To "
                "use their order alone, give outcome=Ordinal(column) (--levels)."
            )
            notes.append(Note(text))
        return Outcome(values, np.ones(len(values)), level, tuple(notes))

    def scale(self, frame: pd.DataFrame, outcome: Outcome, bounds: Any) -> tuple[Array, Scale, list[Note]]:
        return _scale_outcome(frame[self.name], outcome.values, bounds)

    def wording(self, outcome: Outcome) -> Wording:
        name = str(self.name) if outcome.event is None else f"{self.name} = {outcome.event}"
        if not outcome.is_indicator:
            return Wording(name, f"the mean of {self.name}")
        return Wording(name, f"the share with {self.name} = {outcome.event or 1}", " percentage points", 100)


def stated_order(frame: pd.DataFrame, name: Hashable) -> list[Any]:
    """List the levels of an ordered categorical, also as a file stored it. Any other column has none."""
    if isinstance(kind := frame[name].dtype, pd.CategoricalDtype) and kind.ordered:
        return list(kind.categories)
    return list(frame.attrs.get("orders", {}).get(name, []))


def read_outcome(frame: pd.DataFrame, name: Hashable, event: Any) -> tuple[Array, str | None, list[Note]]:
    """Return numbers, with NaN for missing, the name of the level that counts as 1, and notes."""
    series, labels = frame[name], frame.attrs.get("value_labels", {}).get(name, {})
    if event is None and holds_numbers(series):
        return as_numbers(series, "outcome"), None, []
    levels = levels_of(series)
    if not levels:
        return np.full(len(series), np.nan), None, []
    if event is not None:
        chosen = [_find_event(frame, series, each, labels) for each in _as_levels(event, levels)]
    elif len(levels) <= 2:
        chosen = [evident_level(series, "event", "counts as the event", labels)]
    elif pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().any():
        return as_numbers(series, "outcome"), None, []
    else:
        raise InputError(
            f"The outcome {shown(name)} has {len(levels)} levels ({listed(levels)}). Name those that count, "
            f"against all the others, as in event={shown(example_level(levels))} (on the command line, "
            "--event). If the levels have an order, give outcome=Ordinal(column, levels) (--levels)."
        )
    names = list(dict.fromkeys(map(label, chosen)))
    notes, level = [], " or ".join(names)
    others = [label(each) for each in levels if label(each) not in names]
    if len(others) > 1:
        notes = [Note(f"The event is {name} = {level}, against all the other levels ({listed(others)}).")]
    same = [each for each in levels if label(each) in names]
    return np.where(series.isna(), np.nan, series.isin(same)), level, notes


def _as_levels(given: Any, levels: list[Any]) -> list[Any]:
    if not (names := [given] if isinstance(given, tuple) and given in levels else as_names(given)):
        raise InputError("The list given as event is empty. Name the levels that count as the event.")
    return names


def _find_event(frame: pd.DataFrame, series: pd.Series, event: Any, labels: Mapping[Any, str]) -> Any:
    try:
        return find_level(series, event, "event", labels)
    except InputError as error:
        # The command reads only the columns in use, so many numbers are a sign of this mistake too.
        if folded(str(event)) in map(folded, map(str, frame.columns)) or (
            holds_numbers(series) and series.nunique() > 20
        ):
            raise InputError(
                f"event={shown(event)} is not a value of the outcome {shown(series.name)}. It names the "
                "value that counts as 1, and never a column. For the time to an event, give "
                "outcome=Survival(time, event, horizon), or on the command line the event's column as "
                "--outcome, with --time and --horizon."
            ) from error
        raise


def check_varies(name: Hashable, values: Array, constant: str) -> None:
    """Refuse an outcome with a single value, which `constant` describes, or with none."""
    seen = values[~np.isnan(values)]
    if not len(seen) or seen.min() == seen.max():
        raise InputError(
            f"The outcome {shown(name)} is {constant if len(seen) else 'missing'} in every row, so there is "
            "no effect to estimate. Check the column."
        )


def _scale_outcome(series: pd.Series, values: Array, bounds: Any) -> tuple[Array, Scale, list[Note]]:
    """Map the outcome to [0, 1], and say what was done."""
    name, seen = shown(series.name), values[~np.isnan(values)]
    check_varies(series.name, values, shown(next(iter(series.dropna()), None)))
    least, most = float(seen.min()), float(seen.max())
    if bounds is None:
        low, high = (0.0, 1.0) if least >= 0 and most <= 1 else (least, most)
    elif np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
        raise InputError(f"outcome_bounds must be two finite numbers, the lower first, and is {bounds!r}.")
    elif (outside := (values < bounds[0]) | (values > bounds[1])).any():
        raise InputError(
            f"The outcome {name} is {values[outside][0]:g} at {row_name(series, outside)}, outside "
            f"outcome_bounds={tuple(bounds)}. Widen the bounds, or correct the value."
        )
    else:
        low, high = float(bounds[0]), float(bounds[1])
    nonnegative, proportion = low >= 0, low >= 0 and high <= 1
    has_limits = (bounds is not None or proportion) and most - least >= _NARROWEST * (high - low)
    has_two_values = np.isin(seen, (least, most)).all()
    family = LOGISTIC
    if not has_limits and has_two_values:
        low, high = least, most
    elif not has_limits:
        low, high = _widened_range(seen)
        family = OPEN_ENDED
    notes = [
        f"The outcome was scaled from [{low:g}, {high:g}] to [0, 1] for fitting; effects are on its own "
        "scale."
    ]
    if has_two_values and (least, most) != (0, 1):
        notes.append(
            f"The outcome's two values, {least:g} and {most:g}, are used as numbers. For risks, name the "
            "event."
        )
    scale = Scale(low, high - low, nonnegative, proportion, family)
    return (values - low) / (high - low), scale, [] if (low, high) == (0, 1) else list(map(Note, notes))


def _widened_range(seen: Array) -> tuple[float, float]:
    """Leave room on each side for an effect as large as the observed range.

    An outcome that crowds against zero, as a count or a cost does, stops there.
    """
    least, most = float(seen.min()), float(seen.max())
    width = most - least
    if least >= 0 and seen.mean() < 2 * seen.std():
        return 0.0, most + width
    return least - width, most + width
