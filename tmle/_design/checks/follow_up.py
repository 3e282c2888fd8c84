"""Warn of events and times that follow another convention, and of groups that nobody followed to the end."""

import re

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers
from superlearner_h._reading import as_typed, holds_numbers, id_name
from superlearner_h._support import listed, shown
from tmle._design.columns import Outcome, Rate, Roles, Survival, crossed
from tmle._design.layout import Layout

_CENSORING = re.compile(
    r"cnsr|(?<!un)(?<!not)(?<!not.)censor|(?<![a-z])cens(?![a-z])|^(alive|surviv(ed|or))$"
)
_LEAST_ROWS, _LEAST_SHARE = 10, 0.05
_PLAIN_STARTS = ("tstart", "_t0", "entry", "enter")
START_NAMES = (*_PLAIN_STARTS, "start", "start_time", "time0", "time1", "t0", "begin")


def coding_warnings(
    frame: pd.DataFrame, analyzed: Array, layout: Layout, outcome: Outcome, roles: Roles
) -> list[str]:
    """Look for a flag of censoring, R's status codes and start-stop rows, in the `analyzed` rows."""
    if not isinstance(kind := roles.kind, Rate | Survival):
        return []
    frame = frame if analyzed.all() else frame[analyzed]
    series, name, found = frame[roles.outcome_name], shown(roles.outcome_name), []
    times = as_numbers(frame[kind.time], "time")
    if outcome.event is not None and outcome.event.casefold().startswith("censor"):
        found.append(
            f"The event is {name} = {outcome.event}, which sounds like censoring. Check event= (--event)."
        )
    elif roles.event is None:
        flags = outcome.event is not None or set(series.dropna()) <= {0, 1}
        events = series.notna() & (series.astype(str) == outcome.event if outcome.event else series == 1)
        if flags and (sign := _sign_of_censoring(str(roles.outcome_name), events.to_numpy(), times)):
            on, off = (shown(series[rows & series.notna()].iloc[0]) for rows in (events, ~events))
            found.append(
                f"{name} = {on} is read as the event, but {sign}. If it marks censoring, as CDISC's CNSR "
                f"does, give event={off} (--event). If not, event={on} says so."
            )
        codes = set(series.dropna()) if holds_numbers(series) else set()
        is_coded = codes == {1, 2} or (codes == {0, 1, 2} and "status" in name.casefold())
        if is_coded and isinstance(kind, Rate):
            found.append(
                f"{name} is read as a count of events, but holds only {listed(sorted(codes))}. If these are "
                "codes, as R's status is 1 for censoring and 2 for an event, name the event: event=2 "
                "(--event)."
            )
    for start in (each for _, each in frame.items() if holds_numbers(each)):
        if _are_starts(start, times, layout.clusters.codes):
            found.append(
                f"The rows look like intervals, from {shown(start.name)} to {shown(kind.time)}, but each is "
                "read as a person followed from time zero. For Survival, keep one row a person, up to the "
                "first event. For a Rate, give the interval's length as the time. Late entry is not handled."
            )
            break
    return found


def _sign_of_censoring(name: str, events: Array, times: Array) -> str:
    """Say what shows that the `events` are censorings: their name, or a pile at the end of follow-up."""
    if events.all() or not events.any():
        return ""
    if _CENSORING.search(name.casefold()):
        return "the column's name suggests censoring"
    last, earlier = times == times.max(), times[events & (times < times.max())]
    is_pile = last.sum() >= max(
        _LEAST_ROWS, _LEAST_SHARE * len(times), 2 * np.unique_counts(earlier).counts.max(initial=0)
    )
    return "all rows that reach the longest time have it" * bool(is_pile and events[last].all())


def _are_starts(column: pd.Series, ends: Array, clusters: Array) -> bool:
    """Tell whether the `column` starts intervals with these `ends`: by its name, or since they abut."""
    starts = np.nan_to_num(as_typed(column.to_numpy(dtype=float, na_value=np.nan)))
    if (starts > ends).any() or np.mean(starts < ends) < 0.95 or not (later := starts > starts.min()).any():
        return False
    if str(column.name).casefold() in _PLAIN_STARTS:
        return True
    pairs = np.c_[clusters, starts][later], np.c_[clusters, ends]
    begun, ended = (pd.DataFrame(each).value_counts() for each in pairs)
    matched = np.minimum(begun, ended.reindex(begun.index, fill_value=0)).sum()
    return bool(matched >= max(_LEAST_ROWS, 0.9 * later.sum()) and len(np.unique(starts)) > 2)


def unfollowed_warnings(layout: Layout, outcome: Outcome) -> list[str]:
    """Point out the periods or strata in which an arm has many censored rows, and none at the horizon."""
    if (follow_up := outcome.follow_up) is None:
        return []
    censored, reached = follow_up.censored, follow_up.times == follow_up.horizon
    least = np.clip(_LEAST_SHARE * np.bincount(layout.arm), 2, _LEAST_ROWS)
    both = layout.periods and layout.strata and crossed(layout.periods, layout.strata)
    for groups in filter(None, [layout.periods, layout.strata, both]):
        cells, size = groups.codes * layout.n_arms + layout.arm, len(groups.names) * layout.n_arms
        lost, stayed = (
            np.bincount(cells, each, size).reshape(-1, layout.n_arms) for each in (censored, reached)
        )
        if (short := ((lost >= least) & (stayed == 0)).any(axis=1)).any():
            return [
                f"Where {shown(id_name(groups.names))} is {listed(groups.names[short])}, nobody in an arm "
                "was followed up to the horizon. The rest of their risk is borrowed from the others, which "
                "biases the estimate if it differs. Choose an earlier horizon, or leave those rows out."
            ]
    return []
