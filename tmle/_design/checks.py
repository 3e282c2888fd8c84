"""Refuse a study that is too small, and warn of one that is probably not what the user meant."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from superlearner_h._data import Array
from superlearner_h._reading import id_name
from superlearner_h._support import InputError, listed, shown

from .columns import Allocation, Roles, Rows
from .data import StudyData
from .design import Labels

_FEW_BLOCKS = 6


def check_arms(data: StudyData, labels: Labels) -> None:
    """Require two independent units in each arm, each with an observed outcome."""
    seen = data.seen_counts > 0
    levels, remedy = labels.arms.levels, "Each arm needs at least 2 clusters."
    if labels.unit_noun == "block":
        remedy = "Leave out block, or name the column of matched sets."
    for arm, name in zip(data.arm_masks(), labels.arms.names, strict=True):
        where = f"The arm {levels.name} = {shown(name)}" if levels.nlevels == 1 else f"The arm {name}"
        if (count := int((arm & seen).sum())) < 2:
            which = f" ({listed(labels.clusters[arm & seen])})" if count else ""
            raise InputError(
                f"{where} has {'only one cluster' if count else 'no cluster'}{which} with an outcome, so no "
                "variance can be estimated. Each arm needs at least 2 clusters."
            )
        if len(np.unique(data.sample.units[arm & seen])) < 2:
            raise InputError(
                f"{where} lies in one {labels.unit_noun} of {shown(id_name(labels.units))}, so no variance "
                f"can be estimated. {remedy}"
            )


def design_warnings(data: StudyData, labels: Labels, allocation: Allocation) -> list[str]:
    """Point out blocks that are few or lack an arm, and an assignment probability that the arms belie."""
    found, count = list(allocation.warnings), len(data.exposure)
    if labels.unit_noun == "block" and data.n_units < _FEW_BLOCKS and data.owners.max() >= 2 * data.n_units:
        found.append(
            f"The block {shown(id_name(labels.units))} has only {data.n_units} levels. Blocks are the "
            "independent units, so the interval is unreliable: it can be far too wide or too narrow. A few "
            "large groups are strata: give them as strata= (--strata) or, without randomization, as "
            "covariates."
        )
    if allocation.probability is None:
        return found
    if data.score is not None:
        if _belies(data.arm_masks()[0], data.score[:, 0]):
            found.append(
                "The arms are very unlikely under these assignment probabilities. Each must be the chance of "
                "the treated arm, or of the arm it is given for, and not of the arm that a cluster received."
            )
        return found
    arms = zip(data.arm_masks().sum(axis=1), allocation.probability, labels.arms.names, strict=True)
    for members, probability, name in arms:
        if stats.binom.cdf(*_tail(members, count, probability)) < 5e-4:
            state = "exposed" if data.n_arms == 2 else f"in the arm {shown(name)}"
            return [
                *found,
                f"{members} of {count} clusters are {state}, which is very unlikely with an assignment "
                f"probability of {probability:g}. Check it, and which level is treated.",
            ]
    return found


def _belies(exposed: Array, chances: Array) -> bool:
    """Test the level of the chances, and their slope."""
    errors, variances = exposed - chances, chances * (1 - chances)
    pulls = (np.ones(len(chances)), chances - chances.mean())
    return any((errors @ pull) ** 2 > 12 * (variances @ pull**2) + 1e-12 for pull in pulls)


def _tail(successes: int, trials: int, probability: float) -> tuple[Any, ...]:
    if successes <= trials * probability:
        return successes, trials, probability
    return trials - successes, trials, 1 - probability


def count_warnings(rows: Rows, roles: Roles) -> list[str]:
    """Point out an outcome that looks like a count of events, weighted by what it is out of."""
    if roles.weights is None or rows.outcome.totals:
        return []
    seen = ~np.isnan(rows.outcome.values)
    events, totals = rows.outcome.values[seen], rows.weights[seen]
    if events.min() < 0 or events.max() <= 1 or (events % 1).any() or (events > totals).any():
        return []
    # A person's score can lie below a survey weight too, but it does not grow with it.
    grows = np.ptp(totals) and stats.spearmanr(events, totals)[0] > max(0.2, 3 / np.sqrt(len(events)))
    by_cluster = len(seen) == len(rows.clusters.names) and not (totals % 1).any()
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
