"""Split a study by a baseline column."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, check_unique, levels_of
from superlearner_h._support import InputError, counted, label, listed, shown, unknown_column

from .building import build_design
from .columns import comparable, read_allocation
from .design import Design
from .study import Study, design_of, with_design

_MOST_SUBGROUPS = 20


def split_study(study: Study, by: Hashable) -> tuple[dict[str, Study], list[str]]:
    """Return a study for each level of `by`, and notes on the rows that joined none."""
    design = design_of(study)
    frame = design.rows.frame
    if by not in frame.columns:
        raise unknown_column(by, frame.columns, "the subgroup")
    if by in (
        *design.roles.exposures,
        *(name for _, name in design.roles.kind.columns),
        *study.post_baseline,
    ):
        raise InputError(
            f"Subgroups must be fixed before the exposure, and {shown(by)} is not. Use a baseline column."
        )
    check_unique(frame, [by])
    series = frame[by]
    levels = levels_of(series[design.rows.analyzed])
    if not 2 <= len(levels) <= _MOST_SUBGROUPS:
        raise InputError(
            f"The subgroup column {shown(by)} has {counted(len(levels), 'level')} ({listed(levels, 3)}). "
            f"Use a column with 2 to {_MOST_SUBGROUPS}, such as bands of a quantity."
        )
    parts = {}
    for level in sorted(levels) if series.dtype.kind in "iuf" else levels:
        try:
            parts[label(level)] = with_design(study, _within(design, series.isin([level]).to_numpy()))
        except InputError as error:
            raise InputError(f"Where {by} = {shown(level)}: {error}") from error
    unknown = int(series[design.rows.analyzed].isna().sum())
    note = f"{counted(unknown, 'row')} with no value of {shown(by)} joined no subgroup."
    return parts, [note] if unknown else []


def _within(design: Design, wanted: Array) -> Design:
    """Periods get the subgroup's own shares, as do strata if each has every arm. Other scores stay."""
    kept, roles, allocation = wanted[design.rows.analyzed], design.roles, design.allocation
    rows = comparable(design.rows.keep(kept, []), roles)
    if rows.periods is not None:
        return build_design(rows, read_allocation(rows, roles), roles)
    if rows.strata is not None:
        with suppress(InputError):
            return build_design(rows, read_allocation(rows, roles), roles)
        note = "A stratum lacks an arm in this subgroup, so its variance takes no credit for the strata."
        rows = replace(rows, strata=None, notes=[note])
    if allocation.score is not None:
        allocation = replace(allocation, score=allocation.score[np.unique(design.rows.wholes.codes[kept])])
    return build_design(rows, allocation, roles)
