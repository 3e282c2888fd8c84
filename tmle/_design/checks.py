"""Checks on a study's design, made once, before any fitting."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from superlearner_h._data import Array
from superlearner_h._support import InputError, counted, listed, shown

from .data import StudyData

_FEW_BLOCKS = 6


def per_cluster(series: pd.Series, values: Array, codes: Array, ids: pd.Index, role: str) -> Array:
    """Return each cluster's value of a column that may not vary within clusters."""
    found = np.empty(len(ids), dtype=values.dtype)
    found[codes] = values
    if (differs := found[codes] != values).any():
        first = codes[differs][0]
        raise InputError(
            f"The {role} {shown(series.name)} varies within cluster {shown(ids[first])} "
            f"({listed(series[codes == first].unique())}); it does so in "
            f"{counted(len(np.unique(codes[differs])), 'cluster')}. It must be the same for a whole cluster. "
            f"Correct those rows, or check that {shown(ids.name)} identifies clusters across the whole study."
        )
    return found


def design_warnings(data: StudyData, block: Hashable | None, probability: float | None) -> list[str]:
    """Point out a design that is probably not what the user meant."""
    found, count = [], len(data.exposure)
    if block is not None and data.n_units < _FEW_BLOCKS and count > 2 * data.n_units:
        found.append(
            f"The block {shown(block)} has only {data.n_units} levels. Blocks are the independent units, so "
            "intervals will be very wide. A few large strata are better adjusted for as covariates."
        )
    exposed = int(data.exposure.sum())
    if probability is not None and stats.binom.cdf(*_tail(exposed, count, probability)) < 5e-4:
        found.append(
            f"{exposed} of {count} clusters are exposed, which is very unlikely with an assignment "
            f"probability of {probability:g}. Check it, and which level is treated."
        )
    return found


def _tail(successes: int, trials: int, probability: float) -> tuple[Any, ...]:
    if successes <= trials * probability:
        return successes, trials, probability
    return trials - successes, trials, 1 - probability


def covariate_warnings(data: StudyData) -> list[str]:
    """Point out numeric covariates that look like ids, and those that hold nothing."""
    covariates, found = data.sample.covariates, []
    for column in covariates.columns[1:]:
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
