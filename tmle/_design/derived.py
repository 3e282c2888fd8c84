"""Studies derived from a checked one: with another outcome or column, or some of each cluster's people."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, Covariates, check_unique, take_rows
from superlearner_h._ensemble import Statistic
from superlearner_h._support import InputError, row_name, shown, unknown_column

from .columns import Outcome, Plain, Scale, read_outcome
from .design import Design
from .encoded import encode_study, fill_blanks_of_the_lost, gather_features
from .layout import Rows
from .subgroups import within


def read_indicator(design: Design, name: Hashable, role: str, *, shares: bool = False) -> Array:
    """Read a column of 1 and 0, or of yes and no, that has no other role. `shares` may lie between them."""
    frame = design.rows.frame
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise unknown_column(name, frame.columns, role)
    check_unique(frame, [name])
    for other, column in design.roles.columns:
        if column == name and other != "a post-baseline covariate":
            raise InputError(
                f"The column {shown(name)} is given as {other} and also as {role}. Remove one of them."
            )
    remedy = f"Code it as 1 and 0, or as yes and no{', or give the share that took it up' * shares}."
    values = np.full(len(frame), np.nan)
    try:
        values[design.analyzed] = read_outcome(frame.loc[design.analyzed, [name]], name, None)[0]
    except InputError as error:
        raise InputError(
            f"The column {shown(name)}, {role}, does not say which rows count. {remedy}"
        ) from error
    if (wrong := (values < 0) | (values > 1) | (not shares and values % 1 > 0)).any():
        raise InputError(
            f"The column {shown(name)}, {role}, is {values[wrong][0]:g} at {row_name(frame[name], wrong)}. "
            f"{remedy}"
        )
    return values


def with_outcome(design: Design, name: Hashable, values: Array) -> Design:
    """Give the same rows, with the same weights, the `values` of the column `name` as their outcome."""
    roles = design.roles
    # The old outcome's name stays, since learners may ask for its baseline by that name.
    later = tuple(each for each in roles.post_baseline if each != name)
    roles = replace(
        roles, outcome=Plain(roles.outcome_name), event=None, outcome_bounds=None, post_baseline=later
    )
    rows = replace(design.rows, roles=roles, outcome=Outcome(values, design.rows.outcome.sizes))
    filled = fill_blanks_of_the_lost(rows, design.analyzed)[0]
    data, table, scale, _ = encode_study(filled, design.analyzed, design.layout, design.comparison)
    return replace(design, rows=rows, data=data, table=table, scale=scale, notes=())


def with_dropout_columns(design: Design, columns: Mapping[Hashable, Array]) -> Design:
    """Let the adjustment for missing or censored outcomes use these `columns`, given by name."""
    frame = design.rows.frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    later = tuple(name for name in design.roles.post_baseline if name not in columns)
    rows = replace(design.rows, frame=frame, roles=replace(design.roles, post_baseline=later))
    filled = fill_blanks_of_the_lost(rows, design.analyzed)[0]
    data, table, _, _ = encode_study(filled, design.analyzed, design.layout, design.comparison, (*columns,))
    return replace(design, rows=replace(design.rows, frame=frame), data=data, table=table)


def above(design: Design, threshold: float) -> Design:
    """Make the outcome whether a row's lies above `threshold`. The rows stay in their stored order."""
    scale, sample = design.scale, design.data.sample
    sample = replace(sample, outcome=(scale.low + scale.span * sample.outcome > threshold) * 1.0)
    return replace(design, data=replace(design.data, sample=sample), scale=Scale(0.0, 1.0, True, True))


def with_people(design: Design, wanted: Array) -> Design:
    """Keep the `wanted` rows, and let those of each cluster-period weigh as much as all of its rows did."""
    codes, weights = design.layout.cluster_periods.codes, design.rows.layout.weights.copy()
    whole, kept = (np.bincount(codes, design.layout.weights * each) for each in (1, wanted[design.analyzed]))
    weights[design.analyzed] *= (whole / np.where(kept > 0, kept, whole))[codes]
    rows = replace(design.rows, layout=replace(design.rows.layout, weights=weights))
    return within(replace(design, rows=rows), wanted)


def with_statistics(design: Design, statistics: Iterable[Statistic]) -> Design:
    """Give a study of an individual exposure these statistics of its clusters' covariates, as columns."""
    rows = replace(design.rows, statistics=tuple(dict.fromkeys([*design.rows.statistics, *statistics])))
    if rows.statistics == design.rows.statistics:
        return design
    return replace(encoded_again(design, rows), rows=rows)


def encoded_again(design: Design, rows: Rows) -> Design:
    """Encode the covariates of other `rows`. All else stays in place."""
    data = design.data
    order = design.table.order
    rows = fill_blanks_of_the_lost(rows, design.analyzed)[0]
    features = gather_features(
        rows,
        rows.frame[design.analyzed],
        design.analyzed,
        design.layout,
        design.comparison,
        order.restore_rows(data.assignments.weights),
        data.columns.post_baseline,
    )
    sample = replace(
        data.sample,
        covariates=Covariates.build(
            features.columns, take_rows(features.values, order.rows), data.assignments
        ),
        offered=features.offered,
        required=features.required,
        context=features.context,
    )
    return replace(design, data=replace(data, sample=sample, columns=features.design))
