"""The effects by the time since the switch, and the checks of a constant effect and of parallel trends."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import InputError, counted, listed, number, p_phrase, shown
from tmle._inference import COLUMNS, Estimate, Inference, InferenceSettings, wald
from tmle._notes import Note, warning

from .cells import Cells
from .clock import HIDDEN, time_columns, times_before_switch, times_from_sight, times_since_switch
from .gls import Panel, estimable, idle_columns
from .model import Inputs, Model

_LEVEL, _MOST_LEADS = 0.05, 4
# With fewer degrees of freedom in its denominator, a joint test has almost no power.
_LEAST_DF = 3


@dataclass(frozen=True, eq=False)
class Clock:
    """J × T `times` since the switch, or `from_sight`: since clusters were first seen to have switched."""

    times: Array
    from_sight: bool
    is_determined: bool


@dataclass(frozen=True, eq=False)
class ByTime:
    """A model with an effect for each time since the switch. `times` are those of its estimable columns."""

    model: Model
    times: Array
    clock: Clock
    notes: list[Note]


def read_clock(cells: Cells, panel: Panel) -> Clock:
    """Use the times that the data show. If those determine no effect, count from the first sight."""
    times = times_since_switch(cells.sequences, cells.places, not panel.fixed) * cells.present
    if not (times == HIDDEN).any() or _determines_an_effect(panel, times):
        return Clock(times, from_sight=False, is_determined=True)
    as_seen = times_from_sight(cells.sequences, cells.places)
    if as_seen is not None and _determines_an_effect(panel, as_seen):
        return Clock(as_seen * cells.present, from_sight=True, is_determined=True)
    return Clock(times, from_sight=False, is_determined=False)


def _determines_an_effect(panel: Panel, times: Array) -> bool:
    seen, columns = time_columns(times * panel.seen)
    return bool(len(seen)) and bool(estimable(idle_columns(panel.keep(times != HIDDEN), columns)).any())


def check_determined(cells: Cells, clock: Clock) -> None:
    """Refuse if every effect by time depends on switches whose time the data do not show."""
    if clock.is_determined:
        return
    remedies = "Add a row with the arm, and no outcome, for the periods before each switch"
    if cells.places[-1] >= len(cells.places):
        remedies += ", or list only the periods with rows in period_order= (--period-order), to count those"
    raise InputError(
        f"{_unknown_switches(cells, clock)}, and the effects by time depend on that. {remedies}. Or assume "
        "effect='constant' (--effect constant)."
    )


def model_by_time(cells: Cells, inputs: Sequence[Inputs]) -> ByTime:
    """Fit the exposure time indicator model (Kenny et al., 2022), without periods whose time is hidden."""
    clock = read_clock(cells, inputs[0].panel)
    is_known = clock.times != HIDDEN
    notes = _gap_notes(cells)
    if not is_known.all():
        text = (
            f"{_unknown_switches(cells, clock)}, so the effects by time, and their average, leave out their "
            "periods after it. If you know, add a row with the arm, and no outcome, for the periods before."
        )
        notes.append(Note(text, "data"))
    dropout = inputs[0].dropout
    if dropout is not None and dropout.has_absent:
        text = (
            "Some clusters have no rows in periods that others of their sequence have. The effects by time, "
            "and their average, are corrected for those as lost. If you know their arms, add rows with the "
            "arm and no outcome: a loss that hides a switch leaves a bias."
        )
        notes.append(Note(text, "data"))
    if cells.withdrawn:
        notes.append(Note("The exposure only ever ends, so the time since the switch counts from its end."))
    seen, columns = time_columns(clock.times)
    if not len(seen):
        return ByTime(Model(inputs, np.zeros((*cells.shape, 1))), seen, clock, notes)
    known = [imputed.keep(is_known) for imputed in inputs]
    model = Model(known, columns, withdrawn=cells.withdrawn, random_slopes=True)
    if unknown := np.setdiff1d(seen, seen[model.estimable]).tolist():
        text = (
            f"At some times since the switch ({listed(unknown)}), the effect cannot be told from the passing "
            "of time. The effects by time, and their average, leave them out."
        )
        notes.append(Note(text))
    return ByTime(model, seen[model.estimable], clock, notes)


def _unknown_switches(cells: Cells, clock: Clock) -> str:
    hidden = cells.design.units[(clock.times == HIDDEN).any(axis=1)]
    return f"The data do not show when {counted(len(hidden), 'cluster')} switched ({listed(hidden)})"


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
