"""Repeat a whole estimation on resamples of the independent units, for the jackknife and the bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._support import run_tasks
from tmle._design import StudyData
from tmle._estimation import Procedure, Run, Selector

Resampler = Callable[[StudyData, Any, int], Array]


def replicate(
    method: Procedure | Selector,
    data: StudyData,
    run: Run,
    choose: Resampler,
    setting: Any,
    count: int,
    label: str,
) -> Array:
    """Return resamples × arms: the scaled means. `choose` lists a resample's assignment units."""
    # For the sample effect, each resample is cleared of the change that its mix of covariates makes.
    assignments = run.observations.assignments
    shifts = (assignments.mean(run.solution.fitted) - run.solution.means) * run.procedure.sample_effect
    members = assignments.totals * assignments.mean(run.observations.members)
    work = (method.anew(), replace(data, strata=run.observations.strata), choose, setting, shifts, members)
    rows, n_jobs = len(data.sample.outcome), run.procedure.n_jobs
    return np.array(run_tasks(_resample, work, range(count), n_jobs=n_jobs, rows=rows, label=label))


def _resample(
    work: tuple[Procedure | Selector, StudyData, Resampler, Any, Array, Array], index: int
) -> Array:
    method, data, choose, setting, shifts, members = work
    kept = choose(data, setting, index)
    shift = np.average(shifts[kept], axis=0, weights=members[kept])
    return method.run(data.take(kept)).solution.means - shift


def leave_out(data: StudyData, groups: Array, group: int) -> Array:
    """Leave out one of the `groups` of units."""
    return np.flatnonzero(groups[data.sample.units] != group)


def draw_units(data: StudyData, seed: int, index: int) -> Array:
    """Draw with replacement, until each arm has two different units with an outcome, as the study must."""
    random, units = np.random.default_rng([seed, index]), data.sample.units
    usable = data.arm_masks() & (data.seen_counts > 0)
    present = sum_by(units, usable.T * 1.0) > 0
    needed = np.where(present.sum(axis=0) > 2, 2, 1)
    least_units = 3 if data.n_units > 2 else 1
    while True:
        counts = np.bincount(random.integers(data.n_units, size=data.n_units), minlength=data.n_units)
        if (present[counts > 0].sum(axis=0) >= needed).all() and np.count_nonzero(counts) >= least_units:
            return np.repeat(np.arange(len(units)), counts[units])
