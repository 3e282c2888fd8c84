"""The time to an event, which some are censored before."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, check_complete
from superlearner_h._reading import find_level, levels_of, may_be_event
from superlearner_h._support import InputError, as_names, check_choice, counted, label, listed, shown
from tmle._notes import Note, warning

from .cells import check_positive, read_times, refuse, refuse_bounds
from .kind import Exit, FollowUp, Kind, Outcome, Scale, Wording
from .plain import read_outcome

_FEW_FOLLOWED, _MOST_FALL = 10, 0.2
# As shares of the horizon: the rounding error of single precision, and the moment that stands for time zero.
_ROUNDING, _MOMENT = 2e-7, 1e-12


@dataclass(frozen=True)
class Survival(Kind):
    """An outcome of the time to a first event, with one row per person.

    Args:
        time: The column of the time to the event, or to censoring.
        event: The column that is 1 for an event and 0 for censoring. For another coding, name the event's
            level with the `Study`'s own `event`.
        horizon: The time up to which the arms are compared.
        summary: An arm's mean is the `"risk"` of the event by the horizon, or the `"mean"` time free of it
            up to the horizon (the restricted mean).
        competing: The levels of `event` that mark a competing event, after which the event cannot happen.
            The risk is then the cumulative incidence, and the mean is the horizon less the mean time lost to
            the event.
    """

    time: Hashable
    event: Hashable
    horizon: float
    summary: str = "risk"
    competing: Any = ()

    def __post_init__(self) -> None:
        check_positive("horizon", self.horizon)
        check_choice("summary", self.summary, ["risk", "mean"])
        object.__setattr__(
            self, "competing", () if self.competing is None else tuple(as_names(self.competing))
        )

    @property
    def columns(self) -> list[tuple[str, Hashable]]:
        return [("the outcome", self.event), ("the time", self.time)]

    def read(self, frame: pd.DataFrame, event: Any) -> Outcome:
        series = frame[self.event]
        check_complete(
            series, "event", "Censor each such row at the last time when it was known to be free of it."
        )
        competing = self._read_competing(frame, event)
        others_alone = frame[[self.event]].mask(competing[:, None]) if competing.any() else frame
        events, level, notes = read_outcome(others_alone, self.event, event)
        events = np.where(competing, 0, events)
        reason = "Write 1 for an event and 0 for censoring, or name the event's level with event= (--event)."
        reason += " In R's coding of 1 and 2, that is event=2." * bool(np.isin(events, (1, 2)).all())
        reason += " Name any competing event with Survival(..., competing=) (--competing)."
        refuse(series, ~np.isin(events, (0, 1)), "event", reason)
        times, warnings = read_times(frame[self.time], events + competing), []
        if len(others := levels_of(series[(events == 0) & ~competing])) > 1 and any(
            map(may_be_event, others)
        ):
            warnings.append(
                f"In {shown(self.event)}, the levels {listed(others)} all count as censoring. If one is a "
                "competing event, such as another cause of death, the risk is overstated. Name it with "
                "Survival(..., competing=) (--competing)."
            )
        times = np.where(np.abs(times - self.horizon) <= _ROUNDING * self.horizon, self.horizon, times)
        is_risk, ends = self.summary == "risk", np.minimum(times, self.horizon)
        exits = np.select(
            [times > self.horizon, events == 1, competing, times < self.horizon],
            [Exit.HORIZON, Exit.EVENT, Exit.COMPETING, Exit.CENSORING],
            Exit.HORIZON,
        ).astype(np.int8)
        follow_up = FollowUp(
            np.maximum(ends, _MOMENT * self.horizon), exits, self.horizon, float(not is_risk)
        )
        counted_exits = {"events": Exit.EVENT, "competing": Exit.COMPETING, "censored": Exit.CENSORING}
        totals = {
            name: (exits == each) * 1.0
            for name, each in counted_exits.items()
            if self.competing or name != "competing"
        }
        values = totals["events"] if is_risk else np.where(competing, 1, ends / self.horizon)
        return Outcome(
            values, np.ones(len(values)), level, (*notes, *map(warning, warnings)), totals, follow_up
        )

    def _read_competing(self, frame: pd.DataFrame, event: Any) -> Array:
        series, labels = frame[self.event], frame.attrs.get("value_labels", {}).get(self.event, {})
        levels = [find_level(series, each, "competing", labels) for each in self.competing]
        if levels and event is not None:
            own = [find_level(series, each, "event", labels) for each in as_names(event)]
            if both := [each for each in levels if each in own]:
                raise InputError(
                    f"{listed(both)} is given as the event and as a competing one. Name it once."
                )
        elif any(label(each) in ("0", "1") for each in levels):
            raise InputError(
                f"In {shown(self.event)}, 1 is read as the event and 0 as censoring, and competing= names "
                "one of them. Name the event's level too, with event= (--event)."
            )
        return series.isin(levels).to_numpy(dtype=bool)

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
            "Censoring is assumed unrelated to the risk of the event, given the arm, the cluster and the "
            "covariates."
        )
        if self.competing:
            assumption = (
                f"{assumption.replace('the event', 'each kind of event')} Those with a competing event "
                f"({self.event} = {listed(self.competing)}) count as never having the event, so an exposure "
                "can also lower its risk by bringing on theirs."
            )
        if self.summary == "risk":
            name = (
                f"the {'cumulative incidence' if self.competing else 'risk'} of {event} by {self.time} = "
                f"{self.horizon:g}"
            )
            return Wording(name, name, " percentage points", 100, "risk ratio", assumption, self.time)
        name = (
            f"the mean time {'not lost to' if self.competing else 'free of'} {event} up to {self.time} = "
            f"{self.horizon:g}"
        )
        return Wording(name, name, f" {self.time}", 1, "ratio of those times", assumption, self.time)


def _left_at_the_end(times: Array, censored: Array) -> float:
    """Return Kaplan and Meier's survival just before the last of these times."""
    places = np.unique_inverse(times).inverse_indices
    at_risk = np.bincount(places)[::-1].cumsum()[::-1]
    return float(np.prod(1 - (np.bincount(places, ~censored) / at_risk)[:-1]))
