"""`Study`: the data and the design, validated and encoded once."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from superlearner_h._data import Array, id_columns
from superlearner_h._reading import as_frame
from superlearner_h._support import InputError, as_names, counted

from .building import build_design
from .columns import Roles, read_rows
from .design import Design


class Study:
    """The data and the design of a study whose exposure falls on whole clusters.

    Args:
        data: A pandas, polars or Arrow table, with one row per individual or one per cluster. It is copied.
        cluster: The column of cluster ids, or a list of columns whose combination is the id.
        exposure: The column of the exposure, which has two levels and is constant in a cluster.
        outcome: The column of the outcome: numbers, or levels. It may have missing values.
        covariates: Baseline covariates, at either level. Missing values are imputed.
        treated: The exposed level, unless it is evident (1, true or yes).
        event: The outcome level that counts as 1, unless it is evident. All others count as 0.
        weights: A column of weights, or one weight per row. Rows of weight zero are left out.
        target: `"cluster"` rescales the weights to sum to 1 in each cluster, so that clusters count
            equally. `"individual"` does not, so the effect is the average over individuals.
        block: The column, or columns, of matched pairs or sets, which are then the independent units.
            Where their shares of exposed clusters differ, arms are compared within them.
        assignment_probability: A trial's known probability of exposure. The blocks' own shares replace it
            if they contradict it.
        outcome_bounds: The outcome's possible range. By default [0, 1] if it fits, and otherwise the
            smallest and largest value.
        missing_outcomes: `"adjust"` for them, assuming that they are missing at random, or `"drop"`
            their rows (complete-case analysis).
        post_baseline: Covariates measured after baseline. They enter the adjustment for missing
            outcomes and nothing else.
    """

    def __init__(
        self,
        data: Any,
        *,
        cluster: Hashable | Sequence[Hashable],
        exposure: Hashable,
        outcome: Hashable,
        covariates: Sequence[Hashable] = (),
        treated: Any = None,
        event: Any = None,
        weights: Any = None,
        target: str = "cluster",
        block: Hashable | Sequence[Hashable] | None = None,
        assignment_probability: float | None = None,
        outcome_bounds: tuple[float, float] | None = None,
        missing_outcomes: str = "adjust",
        post_baseline: Sequence[Hashable] = (),
    ) -> None:
        self.cluster, self.exposure, self.outcome, self.block = cluster, exposure, outcome, block
        self.covariates = tuple(dict.fromkeys(as_names(() if covariates is None else covariates)))
        self.post_baseline = tuple(dict.fromkeys(as_names(post_baseline)))
        self.treated, self.event, self.weights = treated, event, weights
        self.target, self.assignment_probability = target, assignment_probability
        self.outcome_bounds, self.missing_outcomes = outcome_bounds, missing_outcomes
        frame = as_frame(data).copy()
        ids = {"cluster": _as_id(cluster, frame), "block": _as_id(block, frame)}
        roles = Roles(
            **vars(self) | ids | copy.deepcopy({"weights": weights, "outcome_bounds": outcome_bounds})
        )
        roles.check(frame)
        self._design = build_design(read_rows(frame, roles), roles)

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_design") and not name.startswith("_"):
            raise AttributeError(f"A Study is validated once, so {name} cannot change. Make a new Study.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        data = self._design.data
        sizes = data.sample.clusters.sizes
        return (
            f"Study({self.exposure!r} on {self.outcome!r}: {counted(int(sizes.sum()), 'row')} in "
            f"{counted(len(sizes), 'cluster')}, {int(data.exposure.sum()):,} exposed)"
        )


def _as_id(given: Any, frame: pd.DataFrame) -> Any:
    names = id_columns(given, frame)
    return names if len(names) > 1 else next(iter(names), None)


def design_of(study: Study) -> Design:
    """Return the record that estimation takes."""
    if not isinstance(study, Study):
        raise InputError(f"This takes a Study, not a {type(study).__name__}. Pass Study(data, cluster=...).")
    return study._design


def within(study: Study, rows: Array) -> Study:
    """Return the study of some of the rows (a mask), with the same coding."""
    design, part = design_of(study), copy.copy(study)
    part._design = build_design(design.rows.within(rows), design.roles)
    return part
