"""Chained equations: impute each incomplete covariate in turn, from everything else.

Rows are taken in their stored order, so neither the table's order nor the ids' spelling moves a draw.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Covariates, take_rows

from .design import Design
from .encoded import fill_blanks_of_the_lost, gather_features
from .imputation import ImputationModel, Variable

# The sweeps before the first imputation, which forget the random start.
_BURN_IN = 4


def needs_imputation(design: Design) -> bool:
    """Tell whether the study asks for multiple imputation, and has anything to impute."""
    return design.roles.imputes_covariates and any(map(_has_gaps, _covariates(design)))


def imputed_designs(design: Design, seed: int) -> Iterator[Design]:
    """Yield the study with its covariates imputed anew each time, without end."""
    random = np.random.default_rng(seed)
    model = ImputationModel.read(design.rows, design.stored_rows, design.data.assignments.weights)
    columns = _covariates(design)
    variables = [model.variable(series) for series in columns]
    incomplete = [place for place, series in enumerate(columns) if _has_gaps(series)]
    sources = [_random_start(variable, random) for variable in variables]
    sweeps = 1 + _BURN_IN if len(incomplete) > 1 else 1
    while True:
        for place in incomplete * sweeps:
            others = [
                variable.terms.take(sources[other])
                for other, variable in enumerate(variables)
                if other != place
            ]
            sources[place] = model.draw(variables[place], others, random)
        yield _with_sources(design, sources)
        sweeps = 1


def _covariates(design: Design) -> list[pd.Series]:
    """List the covariates of the stored rows, and last any baseline outcome."""
    stored = design.stored_rows
    columns = [design.rows.frame[name].iloc[stored] for name in design.roles.covariates]
    if design.rows.baseline is not None:
        columns.append(pd.Series(design.rows.baseline[stored], name="baseline"))
    return columns


def _has_gaps(series: pd.Series) -> bool:
    return 0 < series.isna().sum() < len(series)


def _random_start(variable: Variable, random: np.random.Generator) -> Array:
    """Return the row from which each row takes its value: itself if it has one, and else any that has."""
    rows = np.arange(len(variable.seen))
    if variable.seen.any():
        rows[~variable.seen] = random.choice(rows[variable.seen], np.sum(~variable.seen))
    return rows


def _with_sources(design: Design, sources: list[Array]) -> Design:
    """Encode the covariates again, with each row's value taken from its source. All else stays in place."""
    rows, data, order, stored = design.rows, design.data, design.table.order, design.stored_rows
    places = np.tile(np.arange(len(rows.frame)), (len(sources), 1))
    places[:, stored] = [stored[own] for own in sources]
    frame = rows.frame.copy(deep=False)
    for name, taken in zip(design.roles.covariates, places, strict=False):
        frame[name] = rows.frame[name].array.take(taken)
    baseline = None if rows.baseline is None else rows.baseline[places[-1]]
    rows = fill_blanks_of_the_lost(replace(rows, frame=frame, baseline=baseline), design.analyzed)[0]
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
