"""The columns that learners can see: the arms, the user's covariates, and those that the design adds."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from superlearner_h._data import Array, Column, encode, imputation_notes, learn_columns
from superlearner_h._ensemble import logit
from superlearner_h._reading import Ids, id_name
from superlearner_h._support import label

from .columns import Allocation, Roles, Rows, group_means, lies_within

_MOST_STRATA = 100


@dataclass(eq=False)
class Features:
    """Encoded columns, in the user's order of rows. The tuples name them as `Sample` and `StudyData` do."""

    taken: set[Hashable]
    columns: tuple[Column, ...] = ()
    blocks: list[Array] = field(default_factory=list)
    required: tuple[Hashable, ...] = ()
    offered: tuple[Hashable, ...] = ()
    strata: tuple[Hashable, ...] = ()
    scores: tuple[Hashable, ...] = ()
    odds: tuple[Hashable, ...] = ()
    context: dict[Hashable, tuple[Hashable, ...]] | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def values(self) -> Array:
        """Rows × encoded columns, column-major."""
        return np.vstack([np.ascontiguousarray(block.T) for block in self.blocks]).T

    def add(self, columns: tuple[Column, ...], values: Array) -> tuple[Hashable, ...]:
        """Add encoded columns, and return their names."""
        self.columns += columns
        self.blocks.append(values)
        return tuple(column.name for column in columns)

    def add_numbers(self, name: str, values: Array) -> tuple[Hashable, ...]:
        """Add a column of our own, under a name that none of the user's has."""
        while name in self.taken:
            name += "_"
        missing = np.isnan(values)
        block = np.column_stack([values, missing] if missing.any() else [values])
        return self.add((Column(name, None, int(missing.sum())),), block)

    def add_categories(self, ids: Ids) -> tuple[Hashable, ...]:
        """Add the groups that some ids name, as dummies."""
        names = [", ".join(map(label, row)) for row in ids.names.to_frame().itertuples(index=False)]
        series = pd.Series(ids.names if ids.names.nlevels == 1 else names, name=id_name(ids.names))
        return self.add((Column.of_levels(series, names, 0),), np.eye(len(names))[:, 1:][ids.codes])


def gather_features(
    frame: pd.DataFrame,
    rows: Rows,
    allocation: Allocation,
    roles: Roles,
    later: tuple[Hashable, ...],
) -> Features:
    """Encode the analyzed rows, which `frame` holds. The covariates `later` are not offered."""
    covariates = roles.covariates
    features, columns = Features(set(frame.columns)), learn_columns(frame, [*covariates, *later])
    features.required = features.add(rows.arms.columns, rows.arms.codes[rows.exposure])
    if rows.periods is not None:
        features.strata = features.add_categories(rows.periods)
        features.required += features.strata
    values = encode(frame, columns)[0]
    features.offered = features.add(columns, values)[: len(covariates)]
    if rows.baseline is not None:
        features.offered += features.add_numbers(f"baseline {roles.outcome_name}", rows.baseline)
    features.notes += imputation_notes(features.columns)
    if rows.is_individual:
        _add_context(features, columns, values, rows)
    if (
        rows.strata
        and rows.credited
        and id_name(rows.strata.names) not in covariates
        and not lies_within(rows.strata, rows.units)
    ):
        if (count := len(rows.strata.names)) <= _MOST_STRATA:
            features.strata += features.add_categories(rows.strata)
            features.offered += features.strata[-1:]
        else:
            features.notes.append(f"The {count:,} strata are too many to be offered to the learners.")
    if allocation.score is not None:
        _add_score(features, allocation.score[rows.wholes.codes], rows.arms.names)
    return features


def _add_context(features: Features, columns: tuple[Column, ...], values: Array, rows: Rows) -> None:
    """Rows stand alone, so the means of their clusters become columns."""
    features.context, encoded = {}, iter(values.T)
    for column in columns:
        for name, own in zip(column.features, encoded, strict=False):
            means = group_means(rows.homes, own, rows.weights * rows.outcome.sizes)
            if np.any(np.abs(own - means) > 1e-9 * np.abs(own)):
                added = features.add_numbers(f"{name} (cluster mean)", means)
                features.context[column.name] = features.context.get(column.name, ()) + added


def _add_score(features: Features, score: Array, arms: tuple[str, ...]) -> None:
    """A logistic model of an arm, among it and the later ones, can reproduce the score from its log-odds."""
    for step, arm in enumerate(arms[:-1]):
        name = "design score" if len(arms) == 2 else f"design score of {arm}"
        features.scores += features.add_numbers(name, score[:, step])
        odds = logit(score[:, step] / (1 - score[:, :step].sum(axis=1)))
        features.odds += features.add_numbers(f"{name} (log-odds)", odds)
