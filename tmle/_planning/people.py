"""A pilot study's rows, sorted by cluster."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._support import InputError, as_names, counted, folded, label, listed, shown
from tmle._design import Ordinal, Proportion, Rate, Survival

from .outcomes import Array
from .tables import number_groups, read_columns

_LEAST_CLUSTERS = 6


@dataclass(frozen=True, eq=False)
class People:
    """Each row's cluster, outcome, covariates, and the people or the person-time that it stands for."""

    clusters: Any
    outcome: Array
    weights: Array
    covariates: pd.DataFrame
    is_rate: bool
    notes: list[str]

    @cached_property
    def sizes(self) -> Array:
        """The weight of each cluster."""
        return np.bincount(self.clusters, self.weights).astype(float)

    @cached_property
    def is_binary(self) -> bool:
        """Whether the outcome is 0 or 1."""
        return not self.is_rate and bool(np.isin(self.outcome, (0, 1)).all())

    @cached_property
    def dispersion(self) -> float:
        """For a rate, the variance of the rows' counts within clusters over the Poisson's, and at least 1."""
        expected = self.weights * self.means(self.outcome)[self.clusters]
        poisson = expected @ (1 - self.weights / self.sizes[self.clusters])
        squares = np.sum((self.weights * self.outcome - expected) ** 2)
        return max(float(squares / poisson), 1) if self.is_rate and poisson > 1e-9 * expected.sum() else 1

    @cached_property
    def encoded(self) -> pd.DataFrame:
        """The covariates as numbers."""
        if self.covariates.columns.empty:
            return self.covariates
        return (
            pd.get_dummies(self.covariates, drop_first=True, dtype=float).select_dtypes(["number", "bool"])
            * 1.0
        )

    def thinned(self, size: float, rng: np.random.Generator) -> "People":
        """Keep a random share of each cluster's rows, for a smaller mean `size`. Totals stay whole."""
        if size >= self.sizes.mean() or not (self.is_rate or (self.weights == 1).all()):
            return self
        ranks = pd.Series(rng.random(len(self.clusters))).groupby(self.clusters).rank()
        rows = (
            ranks <= np.maximum(np.bincount(self.clusters) * size / self.sizes.mean() + 0.5, 2)[self.clusters]
        ).to_numpy()
        kept = self.clusters[rows], self.outcome[rows], self.weights[rows]
        return People(*kept, self.covariates[rows].reset_index(drop=True), self.is_rate, self.notes)

    def means(self, values: Array) -> Array:
        """Average each cluster's rows."""
        return np.bincount(self.clusters, self.weights * values) / self.sizes

    def deviations(self, values: Array) -> Array:
        """Take its cluster's mean off each row."""
        return values - self.means(values)[self.clusters]

    def squares(self, values: Array) -> Array:
        """Return each cluster's sum of squares about its mean."""
        return self.means(self.deviations(values) ** 2) * self.sizes


def read_people(data: Any, cluster: Any, outcome: Any, covariates: list[Hashable], event: Any) -> People:
    """Keep the rows that have an outcome. Totals become a row for the events, and one for the others."""
    if isinstance(outcome, Ordinal | Survival):
        raise InputError(
            f"A trial is planned for a mean, a risk or a rate, and not for an outcome that is "
            f"{type(outcome).__name__}. Give the column itself, or the status at the horizon."
        )
    counts = [outcome.events, outcome.time] if isinstance(outcome, Rate) else [outcome]
    counts = [outcome.events, outcome.trials] if isinstance(outcome, Proportion) else counts
    frame = read_columns(
        data, {"the cluster id": as_names(cluster), "the outcome": counts, "a covariate": covariates}
    )
    if shared := [name for name in covariates if name == counts[0] or [name] == as_names(cluster)]:
        raise InputError(f"The covariate {listed(shared)} is the outcome or the cluster id. Remove it.")
    values = _as_numbers(frame[counts[0]], event)
    sizes = _as_numbers(frame[counts[1]], None) if len(counts) > 1 else np.ones(len(frame))
    if (
        len(counts) > 1
        and (
            (values < 0)
            | (values % 1 > 0)
            | (sizes < 0)
            | ((values > sizes) & isinstance(outcome, Proportion))
        ).any()
    ):
        raise InputError(
            f"{shown(counts[0])} must count events, in {shown(counts[1])}. Correct it, or swap the columns."
        )
    rows = np.flatnonzero(~np.isnan(values) & (sizes > 0))
    text = (
        f"{counted(len(frame) - len(rows), 'row')} of the pilot left out, for want of an outcome. The sizes "
        "count the others, so they allow for that loss already."
    )
    notes, values, sizes = [text] * (len(rows) < len(frame)), values[rows], sizes[rows]
    if isinstance(outcome, Proportion):
        rows, values, sizes = (
            np.tile(rows, 2),
            np.repeat([1.0, 0.0], len(rows)),
            np.append(values, sizes - values),
        )
        rows, values, sizes = rows[sizes > 0], values[sizes > 0], sizes[sizes > 0]
    elif isinstance(outcome, Rate):
        sizes = sizes / outcome.per
        values = values / sizes
        notes += [f"Person-time is in units of {outcome.per:,g} of {outcome.time}."] * (outcome.per != 1)
    clusters, ids = number_groups(frame.iloc[rows], cluster, "cluster id")
    if len(ids) < _LEAST_CLUSTERS or not np.ptp(values):
        raise InputError(
            f"A pilot needs {_LEAST_CLUSTERS} clusters, and an outcome that varies. This has {len(ids)}, "
            f"with {counted(len(np.unique(values)), 'value')}. Give Trial an icc from the literature "
            "instead."
        )
    order = np.lexsort([values, clusters])
    given = frame[covariates].iloc[rows[order]].reset_index(drop=True)
    return People(clusters[order], values[order], sizes[order], given, isinstance(outcome, Rate), notes)


def _as_numbers(series: pd.Series, event: Any) -> Array:
    numbers = pd.to_numeric(series.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    if event is None and not (~np.isfinite(numbers) & series.notna()).any():
        return numbers
    texts = series.astype(object).map(lambda value: folded(label(value)), na_action="ignore")
    levels = set(texts.dropna())
    wanted = (
        {folded(label(each)) for each in as_names(event)} if event is not None else {"yes", "true"} & levels
    )
    if not (wanted and wanted <= levels and (event is not None or len(levels) <= 2)):
        raise InputError(
            f"The outcome {shown(series.name)} holds {listed(series.dropna().unique())}. Give numbers, or "
            "name the level that counts with event= (--event)."
        )
    return np.where(series.isna(), np.nan, texts.isin(wanted))
