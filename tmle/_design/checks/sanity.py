"""Refuse arms that are too small, and warn of few blocks, few events, and columns that look mistaken."""

from collections.abc import Hashable, Sequence

import numpy as np
from scipy import stats

from superlearner_h._reading import id_name
from superlearner_h._support import InputError, counted, listed, shown
from tmle._design.columns import ROW_PER_EVENT, Arms, Outcome, Roles
from tmle._design.encoded import StudyData
from tmle._design.layout import Layout

_FEW_BLOCKS, _FEW_EVENTS = 6, 5


def check_arms(layout: Layout, arms: Arms, outcome: Outcome) -> None:
    """Require two independent units in each arm, each with an observed outcome."""
    for arm, name in enumerate(arms.names):
        rows = (layout.arm == arm) & ~np.isnan(outcome.values)
        where = (
            f"The arm {arms.levels.name} = {shown(name)}" if arms.levels.nlevels == 1 else f"The arm {name}"
        )
        if len(clusters := np.flatnonzero(np.bincount(layout.clusters.codes[rows]))) < 2:
            found = f"only one cluster ({listed(layout.clusters.names[clusters])})"
            raise InputError(
                f"{where} has {found if rows.any() else 'no cluster'} with an outcome, so no variance can be "
                "estimated. Each arm needs at least 2 clusters."
            )
        if not np.ptp(layout.units.codes[rows]):
            raise InputError(
                f"{where} lies in one block of {shown(id_name(layout.units.names))}, so no variance can be "
                "estimated. Leave out block, or name the column of matched sets."
            )


def block_warnings(layout: Layout) -> list[str]:
    """Point out a few large blocks, which are probably strata."""
    if (count := len(layout.units.names)) >= _FEW_BLOCKS or len(layout.clusters.names) <= 2 * count:
        return []
    return [
        f"The block {shown(id_name(layout.units.names))} has only {count} levels. Blocks are the independent "
        "units, so the interval is unreliable: it can be far too wide or too narrow. A few large groups are "
        "strata: give them as strata= (--strata), with randomized=False if there was no randomization."
    ]


def sparse_event_warnings(layout: Layout, outcome: Outcome, data: StudyData) -> list[str]:
    """Point out an arm with few events, or with few trials that had none."""
    if totals := {name: np.bincount(layout.arm, each) for name, each in outcome.totals.items()}:
        rarest = min(totals["events"].min(), (totals.get("trials", np.inf) - totals["events"]).min())
        few = counted(rarest, "event") + (", or trials without one" if "trials" in totals else "")
    elif all(((arm == 0) | (arm == 1)).all() for arm in data.observed_outcomes):
        rarest = min(min(arm.sum(), (1 - arm).sum()) for arm in data.observed_outcomes)
        few = f"{counted(rarest, 'row')} with one of the two outcomes"
    else:
        return []
    text = f"An arm has {few}. With fewer than {_FEW_EVENTS}, intervals are rough, above all those of ratios."
    return [text] if rarest < _FEW_EVENTS else []


def count_warnings(layout: Layout, outcome: Outcome, roles: Roles) -> list[str]:
    """Point out an outcome that looks like a count of events, weighted by what it is out of."""
    if roles.weights is None or outcome.totals:
        return []
    seen = ~np.isnan(outcome.values)
    events, totals = outcome.values[seen], layout.weights[seen]
    if events.min() < 0 or events.max() <= 1 or (events % 1).any() or (events > totals).any():
        return []
    # A person's score can lie below a survey weight too, but it does not grow with it.
    grows = np.ptp(totals) and stats.spearmanr(events, totals)[0] > max(0.2, 3 / np.sqrt(len(events)))
    by_cluster = len(seen) == len(layout.clusters.names) and not (totals % 1).any()
    if not (grows or by_cluster):
        return []
    return [
        f"The outcome {shown(roles.outcome)} is a whole number that never exceeds its weight, so it may "
        "count events out of that total. The means are then weighted mean counts, and not risks. For risks "
        "or rates, give the outcome as Proportion(events, trials) or Rate(events, time), with no weights "
        "(--trials, --person-time)."
    ]


def covariate_warnings(data: StudyData, names: Sequence[Hashable]) -> list[str]:
    """Point out numeric covariates that look like ids, and those that hold nothing."""
    covariates, found = data.sample.covariates, []
    for column in (column for column in covariates.columns if column.name in names):
        if column.missing == len(covariates.values):
            found.append(
                f"The covariate {shown(column.name)} is missing in every row, and adjusts for nothing."
            )
        elif column.missing and not covariates.observed(column.name)[data.seen].any():
            found.append(
                f"The covariate {shown(column.name)} is missing wherever there is an outcome, and adjusts "
                f"for nothing. {ROW_PER_EVENT}"
            )
        elif column.levels is None and len(covariates.values) >= 50:
            values = covariates.values[:, covariates.positions[column.name][0]]
            if (
                not (values[:50] % 1).any()
                and len(set(values[:50])) == 50
                and len(np.unique(values)) == len(values)
            ):
                found.append(
                    f"The covariate {shown(column.name)} is a different whole number in every row. It is "
                    "used as a quantity; if it is an id, leave it out."
                )
    return found
