"""The effects by the time since the switch, and the checks of a constant effect and of parallel trends."""

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import counted, listed, number, p_phrase, shown
from tmle._inference import COLUMNS, Estimate, Inference, InferenceSettings, wald
from tmle._notes import Note, warning

from .cells import Cells
from .gls import Panel, idle_columns
from .model import Model
from .times import times_before_switch, times_since_switch

_LEVEL, _MOST_LEADS, _UNEVEN = 0.05, 4, 1.5
# With fewer degrees of freedom in its denominator, a joint test has almost no power.
_LEAST_DF = 3


def model_by_time(
    cells: Cells, panel: Panel, confounders: Array, prediction: Array
) -> tuple[Model, list[Note]]:
    """Give each time since the switch its own effect (Kenny et al., 2022)."""
    times = times_since_switch(cells.sequences, not panel.fixed) * panel.seen
    model, notes = Model(panel.keep(times >= 0), by_time(times), confounders, prediction), []
    if len(hidden := cells.design.units[(times < 0).any(axis=1)]):
        text = (
            f"The data do not show when {counted(len(hidden), 'cluster')} switched ({listed(hidden)}), so "
            "the effects by time leave out those exposed periods. If you know, add a row with the arm, and "
            "no outcome, for the periods before."
        )
        notes.append(Note(text, "data"))
    if unknown := sorted(set(times[times > 0].tolist()) - set((model.estimable + 1).tolist())):
        text = (
            f"At some times since the start of an exposure ({listed(unknown)}), its effect cannot be told "
            "from the passing of time. The effects by time leave them out."
        )
        notes.append(Note(text))
    return model, notes + _spacing_warnings(cells, times)


def _spacing_warnings(cells: Cells, times: Array) -> list[Note]:
    """Warn of numbered or dated periods at uneven distances, unless all exposures begin together."""
    periods, roles = cells.design.rows.layout.periods, cells.design.roles
    assert periods is not None
    names = pd.Index(list(periods.names))
    if roles.period_order is not None or names.dtype.kind not in "iufM" or (times == 1).any(axis=0).sum() < 2:
        return []
    gaps = np.abs(np.diff(names.to_numpy()).astype(float))
    if gaps.max() < _UNEVEN * gaps.min():
        return []
    before, after = names[gaps.argmax() :][:2]
    text = (
        f"The periods of {roles.period} are unevenly spaced, as from {shown(before)} to {shown(after)}, but "
        "the time since the switch counts each as one step. List every step, also those without rows, in "
        "period_order= (--period-order)."
    )
    return [warning(text)]


def by_time(times: Array) -> Array:
    """Mark J × T × K: the cluster-periods at each time, from 1."""
    return (times[..., None] == np.arange(1, max(times.max(), 1) + 1)) * 1.0


def constancy_test(model: Model) -> pd.Series | None:
    """Test that the times' effects are equal or, with too few clusters, that they have no linear trend."""
    each, times = model.each(), model.estimable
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
        "effect can then lie outside the range of the true ones. Report effect='by_time' (--effect by-time)."
    )
    return [warning(text)]


def check_pretrends(
    cells: Cells, panel: Panel, confounders: Array, settings: InferenceSettings
) -> tuple[pd.DataFrame | None, pd.Series | None, list[Note]]:
    """Compare the last periods before a switch with earlier ones, using no exposed period.

    That is the test of Borusyak, Jaravel and Spiess (2024). Return those differences, their test and notes.
    """
    left = times_before_switch(cells.sequences)
    panel, nothing = panel.keep(left > 0), np.empty((*left.shape, 0))
    for count in range(_MOST_LEADS * bool(panel.seen.any()), 0, -1):
        leads = (left[..., None] == np.arange(count, 0, -1)) * 1.0
        if np.trace(idle_columns(panel, np.concatenate([leads, confounders], axis=2))[:count, :count]) < 1e-6:
            break
    else:
        return None, None, [Note("Too few periods come before the switches to check for parallel trends.")]
    model = Model(panel, leads, confounders, nothing)
    estimate = model.estimate(model.each(), range(-count, 0), cells.design.units)
    table = pd.DataFrame(wald(estimate, settings.confidence, "two-sided"), list(estimate.names), COLUMNS)
    test = model.test(model.each())
    text = (
        f"The clusters' trends already differed before their switch ({p_phrase(test.p_value)}), so they may "
        "not be parallel after it, and the estimate may be biased. See the rows before the switch."
    )
    return table, test, [warning(text)] * bool(test.p_value < _LEVEL)
