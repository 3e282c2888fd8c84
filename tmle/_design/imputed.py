"""Chained equations: impute each incomplete covariate in turn, from everything else.

Rows are taken in their stored order, so neither the table's order nor the ids' spelling moves a draw.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from superlearner_h._data import Array, as_numbers

from .derived import encoded_again
from .design import Design
from .imputation import Filled, ImputationModel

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
    filled = [variable.at_random(random) for variable in variables]
    incomplete = [place for place, series in enumerate(columns) if _has_gaps(series)]
    is_chained = len(incomplete) > 1
    sweeps = 1 + _BURN_IN if is_chained else 1
    matching = None
    while True:
        for place in incomplete * sweeps:
            if matching is None or is_chained:
                others = [values.terms for other, values in enumerate(filled) if other != place]
                matching = model.matching(variables[place], others)
            filled[place] = variables[place].filled(matching.draw(random))
        yield _with_values(design, filled)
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


def _column(series: pd.Series, stored: Array, filled: Filled) -> pd.Series:
    """Return a column of the whole table, with the stored rows filled."""
    if filled.numbers is not None:
        numbers = as_numbers(series, "covariate").copy()
        numbers[stored] = filled.numbers
        return pd.Series(numbers)
    sources = np.arange(len(series))
    sources[stored] = stored[filled.sources]
    return series.iloc[sources]


def _with_values(design: Design, filled: list[Filled]) -> Design:
    """Encode the covariates again, with their blanks filled. All else stays in place."""
    rows = design.rows
    stored = design.stored_rows
    frame = rows.frame.copy(deep=False)
    for name, values in zip(design.roles.covariates, filled, strict=False):
        frame[name] = _column(rows.frame[name], stored, values).array
    baseline = None
    if rows.baseline is not None:
        baseline = _column(pd.Series(rows.baseline), stored, filled[-1]).to_numpy()
    return encoded_again(design, replace(rows, frame=frame, baseline=baseline))
