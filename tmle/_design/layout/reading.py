"""Read a study's table into a `Layout` and an outcome, once for the study and all its subgroups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_ids, as_series, as_weights, check_complete, id_columns
from superlearner_h._ensemble import Statistic
from superlearner_h._reading import Ids, combine_ids, levels_of, read_ids
from superlearner_h._support import MAX_CATEGORIES, InputError, counted, listed, shown
from tmle._design.columns import (
    Arms,
    Outcome,
    Roles,
    check_constant,
    crossed,
    in_order,
    read_arms,
    read_probability,
)
from tmle._notes import Note, warning

from .baseline import baseline_means, check_baseline, find_baseline, suggest_baseline
from .broken_blocks import without_broken_blocks
from .comparison import comparable
from .layout import BASELINE, Layout
from .weight_kind import WeightKind, read_weight_kind


@dataclass(frozen=True, eq=False)
class Rows:
    """Every row of the user's `frame`. `usable` marks those with weight, in whatever arm or period.

    `weights` are the user's own, and `baseline` is the mean outcome of a row's cluster at baseline. The
    `notes` hold whichever periods are analyzed. A subgroup's rows are `selected`. Where baseline rows
    count as controls, `as_given` has them as they were. `persons` are ids within clusters, if any were given.
    `lost_blocks` says whether blocks were left out for want of an outcome in some arm. With an individual
    exposure, these `statistics` of the clusters' covariates become columns.
    """

    frame: pd.DataFrame
    roles: Roles
    arms: Arms
    layout: Layout
    outcome: Outcome
    weights: Array
    baseline: Array | None
    usable: Array
    persons: Ids | None
    notes: tuple[Note, ...] = ()
    selected: Array | bool = True
    as_given: "Rows | None" = None
    lost_blocks: bool = False
    weight_kind: WeightKind = WeightKind.FREQUENCY
    statistics: tuple[Statistic, ...] = ("mean",)

    @property
    def original(self) -> "Rows":
        """The rows as the user gave them, with any baseline apart from the arms."""
        return self.as_given or self


def read_rows(frame: pd.DataFrame, roles: Roles) -> tuple[Rows, Array, list[Note]]:
    """Also return a mask of the rows that are analyzed, and notes on the others."""
    periods, ordered, before = _read_periods(frame, roles)
    arm = np.full(len(frame), BASELINE)
    arms, arm[~before] = read_arms(frame[~before] if before.any() else frame, roles)
    outcome, weights = roles.kind.read(frame, roles.event), _read_weights(frame, roles.weights)
    clusters, blocks, strata = (_read_ids(frame, each) for each in (roles.cluster, roles.block, roles.strata))
    assert clusters is not None
    layout = Layout(
        frame.index, clusters, blocks, strata, periods, arm, len(arms), weights * outcome.sizes,
        roles.is_individual, ordered, roles.is_randomized,
    )  # fmt: skip
    baseline = baseline_means(layout, outcome.values, roles) if before.any() else None
    persons = _read_ids(frame, roles.person)
    rows = Rows(frame, roles, arms, layout, outcome, weights, baseline, np.full(len(frame), True), persons)

    rows, notes = _leave_out(rows)
    eligible = rows.usable & ~before & (arm < len(arms))
    notes += [*outcome.notes, *_check_ids(rows, eligible), *_count_persons(rows, eligible)]
    rows, (analyzed, more) = replace(rows, notes=tuple(notes)), comparable(layout, eligible)
    if before.any():
        text = (
            f"{counted(before.sum(), 'row')} of the baseline ({roles.period} = {listed(roles.baseline)}) "
            "left out of the comparison. Each cluster's mean outcome in them is a covariate."
        )
        if lost := len(np.setdiff1d(clusters.codes[before], np.append(clusters.codes[~before], -1))):
            text += f" That leaves out {counted(lost, 'cluster')} with no later rows."
        notes.insert(0, Note(text, "data"))
    notes += more + suggest_baseline(layout, roles)
    compared = layout.take(analyzed)
    _check_exposure(compared, arms)
    if before.any():
        notes += check_baseline(layout, analyzed, frame, roles)
    if (stated := read_probability(roles, arms, frame, analyzed, compared.assignments)) is not None:
        rows = replace(rows, layout=replace(layout, probability=stated))
    analyzed, broken = without_broken_blocks(rows.layout, analyzed, outcome, bool(roles.covariates))
    weight_kind = read_weight_kind(frame, roles, rows.layout, outcome, weights)
    return replace(rows, lost_blocks=bool(broken), weight_kind=weight_kind), analyzed, notes + broken


def _read_periods(frame: pd.DataFrame, roles: Roles) -> tuple[Ids | None, bool, Array]:
    """Return the periods, whether their order is known, and a mask of the baseline's rows."""
    if roles.period is None:
        return None, False, np.full(len(frame), False)
    check_complete(series := frame[roles.period], "period")
    if (count := series.nunique()) > MAX_CATEGORIES:
        raise InputError(
            f"The period {shown(series.name)} has {count:,} values. Group them into the study's steps."
        )
    baseline = find_baseline(frame, roles, periods := read_ids(series))
    periods, ordered = in_order(periods, frame, roles.period_order, baseline)
    return periods, ordered, np.append(periods.names.isin(baseline), False)[periods.codes]


def _read_ids(frame: pd.DataFrame, given: Any) -> Ids | None:
    parts = [read_ids(frame[name]) for name in id_columns(given, frame)]
    if len(parts) < 2:
        return next(iter(parts), None)
    named, codes = np.logical_and.reduce([part.codes >= 0 for part in parts]), np.full(len(frame), -1)
    combined = combine_ids([part.take(named) for part in parts])
    codes[named] = combined.codes
    return replace(combined, codes=codes)


def _read_weights(frame: pd.DataFrame, weights: Any) -> Array:
    if weights is None:
        return np.ones(len(frame))
    return as_weights(frame[weights] if np.isscalar(weights) else as_series(weights, frame, "weights"))


def _leave_out(rows: Rows) -> tuple[Rows, list[Note]]:
    """Mark the usable rows, and report those that take no part."""
    roles, arm, clusters, texts = rows.roles, rows.layout.arm, rows.layout.clusters.codes, []
    before = arm == BASELINE
    if (elsewhere := arm >= len(rows.arms)).any():
        others = listed(levels_of(rows.frame[roles.exposure][elsewhere]))
        texts.append(
            f"{counted(elsewhere.sum(), 'row')} left out, because they are in other arms ({others})."
        )
    reasons = {
        "their weight is zero": rows.weights == 0,
        f"they have {roles.kind.nothing}": rows.outcome.sizes == 0,
    }
    if roles.missing_outcomes == "drop":
        reason = "their outcome is missing; complete-case analysis is biased if they differ from the others"
        reasons[reason] = np.isnan(rows.outcome.values)
    kept = ~before & ~elsewhere
    for reason, unwanted in reasons.items():
        if (dropped := kept & unwanted).any():
            kept &= ~dropped
            lost = len(np.setdiff1d(clusters[dropped & (clusters >= 0)], clusters[kept]))
            counts = [f"{count:,}" for count in np.bincount(arm[dropped], minlength=len(rows.arms))]
            emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
            texts.append(
                f"{counted(dropped.sum(), 'row')} left out ({rows.arms.tally(counts)}{emptied}) because "
                f"{reason}."
            )
    usable = ~np.logical_or.reduce(list(reasons.values()))
    return replace(rows, usable=usable), [Note(text, "data") for text in texts]


def _check_ids(rows: Rows, eligible: Array) -> list[Note]:
    """Refuse missing ids, and blocks or strata that split a cluster. Report how the ids were read."""
    layout, roles, notes = rows.layout, rows.roles, list[Note]()
    for ids, given, role in (
        (layout.clusters, roles.cluster, "cluster id"),
        (layout.blocks, roles.block, "block"),
        (layout.strata, roles.strata, "stratum"),
        (layout.periods, roles.period, "period"),
        (rows.persons, roles.person, "person id"),
    ):
        if ids is None:
            continue
        if (ids.codes[eligible] < 0).any():  # this names the column and the row
            as_ids([rows.frame[name][eligible] for name in id_columns(given, rows.frame)], role)
        if ids is layout.blocks or (ids is layout.strata and not layout.individual):
            check_constant(ids.codes[eligible], ids.names, layout.clusters.take(eligible), role)
        notes += [*map(Note, ids.notes()), *map(warning, ids.warnings)]
    return notes


def _count_persons(rows: Rows, eligible: Array) -> list[Note]:
    """Ids that restart in each household would join people, so show what they make of the rows."""
    if rows.persons is None or not eligible.any():
        return []
    sizes = np.bincount(crossed(rows.layout.clusters.take(eligible), rows.persons.take(eligible)).codes)
    text = (
        f"By their ids, the {counted(sizes.sum(), 'row')} are of {len(sizes):,} people, with up to "
        f"{counted(sizes.max(), 'row')} each. If the ids restart within a cluster, as in each household, "
        "give that column as part of person too."
    )
    return [Note(text, "data")] if sizes.max() > 1 else []


def _check_exposure(layout: Layout, arms: Arms) -> None:
    by_period = "" if layout.periods else "period= (--period) for a stepped wedge or a crossover, or "
    remedy = (
        f" If it varies by design, give {by_period}exposure_level='individual' (--exposure-level) for each "
        "person's own."
    )
    names = pd.Index(arms.names, name=", ".join(map(str, arms.levels.names)))
    check_constant(layout.arm, names, layout.assignments, "exposure", remedy)
