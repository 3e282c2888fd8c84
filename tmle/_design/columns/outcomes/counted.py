"""Outcomes that count events: out of so many trials, or over so much time."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from superlearner_h._data import Array, as_numbers
from superlearner_h._support import shown
from tmle._notes import Note, warning

from .cells import check_counts, check_positive, check_sizes, read_times, refuse, refuse_bounds
from .kind import LOG_LINEAR, Kind, Outcome, Scale, Wording
from .plain import check_varies, read_outcome


@dataclass(frozen=True)
class Proportion(Kind):
    """An outcome of events out of a total. An arm's mean is a risk.

    Args:
        events: The column of events. A missing count is a missing outcome.
        trials: The column of the people that each row stands for.
    """

    events: Hashable
    trials: Hashable
    nothing = "no trials"

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.events), ("the trials", self.trials)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        events, level, notes = _read_events(frame, self.events, event)
        series = frame[self.trials]
        check_sizes(series[seen := ~np.isnan(events)], events[seen], "number of trials", "total")
        trials = np.nan_to_num(as_numbers(series, "number of trials"))
        check_counts(series, trials, "number of trials")
        reason = (
            f"That is more events than the trials in {shown(self.trials)}. Correct it, or swap the columns."
        )
        refuse(frame[self.events], events > trials, "outcome", reason)
        return _per(events, trials, "trials", level, notes)

    def scale(self, frame: pd.DataFrame, outcome: Outcome, bounds: Any) -> tuple[Array, Scale, list[Note]]:
        refuse_bounds(self, bounds)
        check_varies(self.events, outcome.values, "the same share of the trials")
        return outcome.values, Scale(0.0, 1.0, True, True), []

    def wording(self, outcome: Outcome) -> Wording:
        name = f"the risk of {self.events} out of {self.trials}"
        return Wording(
            name, name, " percentage points", 100, "risk ratio", pooled="a risk is all events over all trials"
        )


@dataclass(frozen=True)
class Rate(Kind):
    """An outcome of events over person-time, in rows of people or of totals. An arm's mean is a rate.

    That is the mean of the clusters' own rates or, under `target="individual"`, all events over all time.

    Args:
        events: The column of events. A missing count is a missing outcome.
        time: The column of the time at risk, which serves as a weight.
        per: Rates are per so many units of time.
    """

    events: Hashable
    time: Hashable
    per: float = 1
    nothing = "no time"

    def __post_init__(self) -> None:
        check_positive("per", self.per)

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.events), ("the time", self.time)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        events, level, notes = _read_events(frame, self.events, event)
        times = read_times(frame[self.time], events)
        reason = "The row has an event, which takes some time. Give it a short one, such as half a day."
        refuse(frame[self.time], (times == 0) & (events > 0), "time", reason)
        return _per(events, times, "time", level, notes)

    def scale(self, frame: pd.DataFrame, outcome: Outcome, bounds: Any) -> tuple[Array, Scale, list[Note]]:
        """Divide by the overall rate, which no row of a short time can move far."""
        refuse_bounds(self, bounds)
        check_varies(self.events, outcome.values, "at the same rate")
        overall = float(outcome.totals["events"].sum() / outcome.totals["time"].sum())
        return outcome.values / overall, Scale(0.0, overall * self.per, True, False, LOG_LINEAR), []

    def check(self, outcome: Outcome, arms: dict[str, Array], clusters: Array) -> list[Note]:
        """Warn where a row's mean time differs from the control's by a tenth, and beyond chance.

        Where events end rows, as with spells, the clusters' totals show that follow-up is alike.
        """
        times = pd.Series(outcome.sizes)
        *others, (control, usual) = (
            (name, times[rows].groupby(clusters[rows]).agg(["mean", "sum"])) for name, rows in arms.items()
        )
        found = []
        for name, own in others:
            gaps, errors = abs(own.mean() / usual.mean() - 1), np.hypot(own.sem(), usual.sem()) / usual.mean()
            limit = stats.t.isf(0.005 / len(others), len(own) + len(usual) - 2)
            if max(0.1, limit * errors["mean"]) < gaps["mean"] <= 1.01 * gaps["sum"] + 2 * errors["sum"]:
                found.append(
                    f"The arms' follow-up clearly differs: a row's mean {self.time} is "
                    f"{own['mean'].mean():.4g} in {shown(name)} and {usual['mean'].mean():.4g} in "
                    f"{shown(control)}. If the exposure changes the time at risk, or the rate changes with "
                    "time, the rates do not compare. For a first event, use Survival."
                )
        return list(map(warning, found))

    def wording(self, outcome: Outcome) -> Wording:
        unit = f" per {'unit of' if self.per == 1 else f'{self.per:,.10g}'} {self.time}"
        return Wording(
            f"the rate of {self.events}{unit}",
            f"the rate of {self.events}",
            f" events{unit}",
            ratio="rate ratio",
            assumption="Time at risk is a weight, which assumes that the exposure hardly changes it.",
            pooled="a rate is all events over all time",
        )


def _read_events(frame: pd.DataFrame, name: Hashable, event: Any) -> tuple[Array, str | None, list[Note]]:
    events, level, notes = read_outcome(frame, name, event)
    check_counts(frame[name], events, "outcome")
    return events, level, notes


def _per(events: Array, sizes: Array, noun: str, level: str | None, notes: list[Note]) -> Outcome:
    totals = {"events": np.nan_to_num(events), noun: sizes * ~np.isnan(events)}
    return Outcome(events / np.where(sizes > 0, sizes, 1), sizes, level, tuple(notes), totals)
