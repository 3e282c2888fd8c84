"""The time to an event, which some are censored before."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, check_complete
from superlearner_h._reading import levels_of, may_be_event
from superlearner_h._support import InputError, check_choice, counted, listed, shown
from tmle._notes import Note, warning

from .cells import check_positive, read_times, refuse, refuse_bounds
from .kind import FollowUp, Kind, Outcome, Scale, Wording
from .plain import read_outcome

_FEW_FOLLOWED, _MOST_FALL = 10, 0.2
# As shares of the horizon: the rounding error of single precision, and the moment that stands for time zero.
_ROUNDING, _MOMENT = 2e-7, 1e-12


@dataclass(frozen=True)
class Survival(Kind):
    """An outcome of the time to a first event, with one row per person. Competing risks are not handled.

    Args:
        time: The column of the time to the event, or to censoring.
        event: The column that is 1 for an event and 0 for censoring. For another coding, name the event's
            level with the `Study`'s own `event`.
        horizon: The time up to which the arms are compared.
        summary: An arm's mean is the `"risk"` of the event by the horizon, or the `"mean"` time free of it
            up to the horizon (the restricted mean).
    """

    time: Hashable
    event: Hashable
    horizon: float
    summary: str = "risk"
    nothing = "no time"

    def __post_init__(self) -> None:
        check_positive("horizon", self.horizon)
        check_choice("summary", self.summary, ["risk", "mean"])

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.event), ("the time", self.time)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        series = frame[self.event]
        check_complete(
            series, "event", "Censor each such row at the last time when it was known to be free of it."
        )
        events, level, notes = read_outcome(frame, self.event, event)
        reason = "Write 1 for an event and 0 for censoring, or name the event's level with event= (--event)."
        reason += " In R's coding of 1 and 2, that is event=2." * bool(np.isin(events, (1, 2)).all())
        refuse(series, ~np.isin(events, (0, 1)), "event", reason)
        times, warnings = read_times(frame[self.time], events), []
        if len(others := levels_of(series[events == 0])) > 1 and any(map(may_be_event, others)):
            warnings.append(
                f"In {shown(self.event)}, the levels {listed(others)} all count as censoring. If one is a "
                "competing event, such as another cause of death, the risk is overstated."
            )
        times = np.where(np.abs(times - self.horizon) <= _ROUNDING * self.horizon, self.horizon, times)
        # Those censored at time zero were at risk only of the events at time zero.
        at_risk = (times > 0) | ((times == 0) & (events == 1)).any()
        is_risk, ends = self.summary == "risk", np.minimum(times, self.horizon)
        follow_up = FollowUp(
            np.maximum(ends, _MOMENT * self.horizon),
            (events == 1) & (times <= self.horizon),
            self.horizon,
            0.0 if is_risk else 1.0,
        )
        totals = {"events": follow_up.events * 1.0, "censored": follow_up.censored * 1.0}
        values = totals["events"] if is_risk else ends / self.horizon
        return Outcome(values, at_risk * 1.0, level, (*notes, *map(warning, warnings)), totals, follow_up)

    def scale(self, frame: pd.DataFrame, outcome: Outcome, bounds: Any) -> tuple[Array, Scale, list[Note]]:
        refuse_bounds(self, bounds)
        if not outcome.totals["events"].any():
            raise InputError(
                f"There is no event in {shown(self.event)} by horizon={self.horizon:g}, so there is no "
                f"effect to estimate. The horizon is in the units of {shown(self.time)}."
            )
        is_risk = self.summary == "risk"
        return outcome.values, Scale(0.0, 1.0 if is_risk else self.horizon, True, is_risk), []

    def check(self, outcome: Outcome, arms: dict[str, Array], clusters: Array) -> list[Note]:
        """Each arm must have been followed up to the horizon, or until all had the event."""
        assert outcome.follow_up is not None
        found = []
        for name, rows in arms.items():
            times, censored = outcome.follow_up.times[rows], outcome.follow_up.censored[rows]
            last = times == times.max()
            # Kaplan and Meier's curve falls to zero at a last event, however high it was.
            is_chance = times.max() < self.horizon and last.sum() < _FEW_FOLLOWED and censored.any()
            if censored[last].any() or (is_chance and _left_at_the_end(times, censored) > _MOST_FALL):
                raise InputError(
                    f"horizon={self.horizon:g} lies past the follow-up of the arm {shown(name)}, whose "
                    f"longest {shown(self.time)} is {times.max():g}. Choose an earlier horizon."
                )
            if (count := np.sum(times == self.horizon)) < _FEW_FOLLOWED and censored.any():
                found.append(
                    f"The arm {shown(name)} has only {counted(count, 'row')} followed up to the horizon, so "
                    "its estimate and interval are rough. An earlier horizon is safer."
                )
        return list(map(warning, found))

    def wording(self, outcome: Outcome) -> Wording:
        event = str(self.event) if outcome.event is None else f"{self.event} = {outcome.event}"
        assumption = (
            "Censoring is assumed unrelated to the risk of the event, given the arm and the covariates."
        )
        if self.summary == "risk":
            name = f"the risk of {event} by {self.time} = {self.horizon:g}"
            return Wording(name, name, " percentage points", 100, "risk ratio", assumption, self.time)
        name = f"the mean time free of {event} up to {self.time} = {self.horizon:g}"
        return Wording(name, name, f" {self.time}", 1, "ratio of those times", assumption, self.time)


def _left_at_the_end(times: Array, censored: Array) -> float:
    """Return Kaplan and Meier's survival just before the last of these times."""
    places = np.unique_inverse(times).inverse_indices
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    return float(np.prod(1 - (np.bincount(places, ~censored) / at_risk)[:-1]))
