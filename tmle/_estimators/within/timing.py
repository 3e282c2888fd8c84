"""The effects by the time since the switch, and the checks of a constant effect and of parallel trends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import counted, listed, number, p_phrase, shown
from tmle._inference import COLUMNS, Estimate, Inference, InferenceSettings, wald
from tmle._notes import Note, warning

from .cells import Cells
from .gls import idle_columns
from .model import Inputs, Model
from .times import HIDDEN, Delays, time_columns, times_as_seen, times_before_switch, times_since_switch

_LEVEL, _MOST_LEADS = 0.05, 4
# With fewer degrees of freedom in its denominator, a joint test has almost no power.
_LEAST_DF = 3
# Where periods without rows hide more than this share of the switches, the reading of time is in doubt.
_MOST_LEFT_OUT = 0.25


@dataclass(frozen=True, eq=False)
class ByTime:
    """A model with an effect for each time since the switch. `times` are those of its estimable columns."""

    model: Model
    times: Array
    notes: list[Note]


def model_by_time(cells: Cells, inputs: Sequence[Inputs]) -> ByTime:
    """Fit the exposure time indicator model (Kenny et al., 2022).

    Periods whose time since the switch is hidden are left out, unless no effect can be had without them.
    """
    panel, delays = inputs[0].panel, cells.rollout.delays
    times = times_since_switch(cells.sequences, cells.places, not panel.fixed, delays) * panel.seen
    as_seen = times_as_seen(cells.sequences, cells.places) * panel.seen
    if panel.fixed:  # a cluster that is never seen to switch has the effect in its own level
        as_seen *= (cells.sequences == 1).any(axis=1, keepdims=True)
    found = _fit_times(cells, inputs, times, delays)
    is_hidden = times == HIDDEN
    notes = _gap_notes(cells)
    if not len(found.times) and (is_hidden.any() or delays):
        is_hidden |= (as_seen > 0) & np.isin(cells.places - as_seen + 1, list(delays))
        handling = "their time counts from the first period in which they are seen to have switched"
        text = _unknown_switches(cells, is_hidden, handling)
        notes.append(Note(text, "data", severity="warning"))
        found = _fit_times(cells, inputs, as_seen, {})
    else:
        notes += _delay_notes(cells)
        notes += _left_out_notes(cells, is_hidden, as_seen, found.times)
    if cells.withdrawn:
        notes.append(Note("The exposure only ever ends, so the time since the switch counts from its end."))
    return ByTime(found.model, found.times, notes + found.notes)


def _fit_times(cells: Cells, inputs: Sequence[Inputs], times: Array, delays: Delays) -> ByTime:
    seen, columns = time_columns(times, cells.places, delays)
    if not len(seen):
        return ByTime(Model(inputs, np.zeros((*times.shape, 1))), seen, [])
    model = Model([imputed.keep(times != HIDDEN) for imputed in inputs], columns, withdrawn=cells.withdrawn)
    notes = []
    if unknown := np.setdiff1d(seen, seen[model.estimable]).tolist():
        text = (
            f"At some times since the switch ({listed(unknown)}), the effect cannot be told from the passing "
            "of time. The effects by time, and their average, leave them out."
        )
        notes.append(Note(text))
    return ByTime(model, seen[model.estimable], notes)


def _unknown_switches(cells: Cells, is_hidden: Array, handling: str) -> str:
    hidden = cells.design.units[is_hidden.any(axis=1)]
    return (
        f"The data do not show when {counted(len(hidden), 'cluster')} switched ({listed(hidden)}), so "
        f"{handling}. If you know, add a row with the arm, and no outcome, for the periods before."
    )


def _left_out_notes(cells: Cells, is_hidden: Array, as_seen: Array, kept: Array) -> list[Note]:
    """Warn if the hidden periods had the longest times, or if periods without rows hide many switches."""
    if not is_hidden.any():
        return []
    handling = "the effects by time, and their average, leave out their periods after it"
    lost = as_seen * is_hidden
    is_shortened = lost.max() > kept.max()
    if is_shortened:
        handling += f". The average ends at time {kept.max()}, though they reach at least {lost.max()}"
    text = _unknown_switches(cells, is_hidden, handling)
    has_gaps = (np.diff(cells.places) > 1).any()
    are_many = lost.any(axis=1).sum() > _MOST_LEFT_OUT * as_seen.any(axis=1).sum()
    if is_shortened or (has_gaps and are_many):
        return [Note(text, "data", severity="warning")]
    return [Note(text, "data")]


def _gap_notes(cells: Cells) -> list[Note]:
    """Say how time was counted, where the periods' names are unevenly spaced."""
    periods, roles = cells.design.rows.layout.periods, cells.design.roles
    assert periods is not None
    otherwise = "To count otherwise, list every step in period_order= (--period-order)."
    if cells.rollout.counts_visits:
        text = (
            f"The periods of {roles.period} are unevenly spaced, and the switches keep to them, so the time "
            f"since the switch counts each as one step. {otherwise}"
        )
        return [Note(text, "data")]
    skipped = np.diff(cells.places) - 1
    if roles.period_order is not None or not skipped.any():
        return []
    before, after = periods.names[np.flatnonzero(skipped)[0] :][:2]
    text = (
        f"The time since the switch counts {counted(skipped.sum(), 'period')} of {roles.period} without "
        f"rows, the first between {shown(before)} and {shown(after)}. {otherwise}"
    )
    return [Note(text, "data")]


def _delay_notes(cells: Cells) -> list[Note]:
    """Say what was taken from the rollout's pattern."""
    periods = cells.design.rows.layout.periods
    assert periods is not None
    notes = []
    for place, options in cells.rollout.delays.items():
        name = periods.names[np.searchsorted(cells.places, place)]
        if len(options) > 1:
            when = (
                f"in equal shares at the {len(options)} steps that were due since the last period with rows"
            )
        elif options[0]:
            when = f"{counted(options[0], 'period')} earlier"
        else:
            when = "then"
        text = (
            f"By the rollout's pattern, the clusters that are first seen switched in {shown(name)} are taken "
            f"to have switched {when}. If you know, add rows with the arm, and no outcome, for the gap."
        )
        notes.append(Note(text, "data"))
    return notes


def constancy_test(timed: ByTime) -> pd.Series | None:
    """Test that the times' effects are equal or, with too few clusters, that they have no linear trend."""
    model, times = timed.model, timed.times
    each = model.each()
    if len(times) < 2:
        return None
    test = model.test(each[:, 1:] - each[:, :-1])
    return test if test.df_denominator >= _LEAST_DF else model.test(each @ (times - times.mean())[:, None])


def constancy_notes(constant: Inference, average: Inference, test: pd.Series | None) -> list[Note]:
    """Warn if the effects by time differ, or if their average differs materially from the constant effect."""
    if test is None:
        return []
    one, other = (each.of_kind("difference") for each in (constant, average))
    gap: Estimate = one.stack([other]).transform(lambda values: np.diff(values, axis=-1), ["gap"])
    differs = abs(gap.values[0]) > one.errors[0] and wald(gap, 1 - _LEVEL, "two-sided")[0, -1] < _LEVEL
    if not (differs or test.p_value < _LEVEL):
        return []
    size, mean = (number(each.values[0], 10 * each.errors[0]) for each in (one, other))
    text = (
        f"The effect seems to change with the time since the switch: as a constant it is {size}, but its "
        f"average over those times is {mean} (test of constancy: {p_phrase(test.p_value)}). A constant "
        "effect can then lie outside the range of the true ones. Report effect='average' (--effect average)."
    )
    return [warning(text)]


def check_pretrends(
    cells: Cells, inputs: Sequence[Inputs], settings: InferenceSettings
) -> tuple[pd.DataFrame | None, pd.Series | None, list[Note]]:
    """Compare the last periods before a switch with earlier ones, using no exposed period.

    That is the test of Borusyak, Jaravel and Spiess (2024). Return those differences, their test and notes.
    """
    left = times_before_switch(cells.sequences, cells.places)
    inputs = [replace(imputed.keep(left > 0), prediction=np.empty((*left.shape, 0))) for imputed in inputs]
    panel, confounders = inputs[0].panel, inputs[0].confounders
    for count in range(_MOST_LEADS * bool(panel.seen.any()), 0, -1):
        leads = (left[..., None] == np.arange(count, 0, -1)) * 1.0
        if np.trace(idle_columns(panel, np.concatenate([leads, confounders], axis=2))[:count, :count]) < 1e-6:
            break
    else:
        return None, None, [Note("Too few periods come before the switches to check for parallel trends.")]
    model = Model(inputs, leads)
    sign = -1 if cells.withdrawn else 1
    estimate = model.estimate(sign * model.each(), range(-count, 0), cells.design.units)
    table = pd.DataFrame(wald(estimate, settings.confidence, "two-sided"), list(estimate.names), COLUMNS)
    test = model.test(model.each())
    text = (
        f"The clusters' trends already differed before their switch ({p_phrase(test.p_value)}), so they may "
        "not be parallel after it, and the estimate may be biased. See the rows before the switch."
    )
    return table, test, [warning(text)] * bool(test.p_value < _LEVEL)
