"""`Study`: the data and the design, validated and encoded once."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._clusters import Array
from superlearner_h._encoding import Column, encode, imputation_notes, learn_columns
from superlearner_h._inputs import as_codes, as_frame, as_names, as_series, as_weights, check_complete, label
from superlearner_h._messages import InputError, check_choice, check_probability, counted, listed, shown
from superlearner_h._sample import arrange
from superlearner_h._training import Table, check_not_cluster_id
from tmle._checks import check_arms, check_roles, covariate_warnings, design_warnings, per_cluster
from tmle._coding import evident_level, find_level, levels_of
from tmle._data import Labels, StudyData
from tmle._outcome import read_outcome, scale_outcome

_MAY_SHARE = [{"a covariate", "the block"}, {"a covariate", "the weights"}]


class Study:
    """The data and the design of a study whose exposure falls on whole clusters.

    Args:
        data: A pandas or polars frame, with one row per individual or one per cluster.
        cluster: The column of cluster ids.
        exposure: The column of the exposure, which has two levels and is constant in a cluster.
        outcome: The column of the outcome: numbers, or two levels. It may have missing values.
        covariates: Baseline covariates, at either level. Missing values are imputed.
        treated: The exposed level, unless it is evident (1, true or yes).
        event: The outcome level that counts as 1, unless it is evident.
        weights: A column of weights, or one weight per row. Rows of weight zero are left out.
        target: `"cluster"` rescales the weights to sum to 1 in each cluster, so that clusters count
            equally. `"individual"` does not, so the effect is the average over individuals.
        block: The column of matched pairs or sets, which are then the independent units.
        assignment_probability: A trial's known probability of exposure.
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
        cluster: Hashable,
        exposure: Hashable,
        outcome: Hashable,
        covariates: Sequence[Hashable] = (),
        treated: Any = None,
        event: Any = None,
        weights: Any = None,
        target: str = "cluster",
        block: Hashable | None = None,
        assignment_probability: float | None = None,
        outcome_bounds: tuple[float, float] | None = None,
        missing_outcomes: str = "adjust",
        post_baseline: Sequence[Hashable] = (),
    ) -> None:
        check_choice("target", target, ["cluster", "individual"])
        check_choice("missing_outcomes", missing_outcomes, ["adjust", "drop"])
        if assignment_probability is not None:
            check_probability("assignment_probability", assignment_probability)
        self._frame = as_frame(data).copy(deep=False)
        self.cluster, self.exposure, self.outcome, self.block = cluster, exposure, outcome, block
        self.covariates = tuple(dict.fromkeys(as_names(() if covariates is None else covariates)))
        self.post_baseline = tuple(dict.fromkeys(as_names(post_baseline)))
        self.treated, self.event, self.weights = treated, event, weights
        self.target, self.assignment_probability = target, assignment_probability
        self.outcome_bounds, self.missing_outcomes = outcome_bounds, missing_outcomes
        roles = [("the cluster id", cluster), ("the exposure", exposure), ("the outcome", outcome)]
        roles += [("the block", block)] if block is not None else []
        roles += [("the weights", weights)] if np.isscalar(weights) else []
        roles += [("a covariate", name) for name in self.covariates]
        roles += [("a post-baseline covariate", name) for name in self.post_baseline]
        check_roles(self._frame, roles, _MAY_SHARE)
        self._build(np.ones(len(self._frame), dtype=bool))

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_data") and not name.startswith("_"):
            raise AttributeError(f"A Study is validated once, so {name} cannot change. Make a new Study.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        sizes = self._data.sample.clusters.sizes
        return (
            f"Study({self.exposure!r} on {self.outcome!r}: {counted(int(sizes.sum()), 'row')} in "
            f"{counted(len(sizes), 'cluster')}, {int(self._data.exposure.sum()):,} exposed)"
        )

    def _within(self, rows: Array) -> "Study":
        """Return the study of some of the rows (a mask), with the same coding."""
        part = copy.copy(self)
        part._build(rows)
        return part

    def _build(self, rows: Array) -> None:
        whole, self._notes = self._frame, []
        value_labels = whole.attrs.get("value_labels", {})
        exposed, treated, control = self._read_exposure(value_labels.get(self.exposure, {}))
        outcome, event = read_outcome(whole[self.outcome], self.event, value_labels.get(self.outcome, {}))
        weights = np.ones(len(whole))
        if self.weights is not None:
            given = (
                whole[self.weights]
                if np.isscalar(self.weights)
                else as_series(self.weights, whole, "weights")
            )
            weights = as_weights(given)
        self._rows = rows = self._leave_out(rows, exposed, outcome, weights)
        frame = whole if rows.all() else whole[rows]
        outcome, self._scale, scaling = scale_outcome(frame[self.outcome], outcome[rows], self.outcome_bounds)
        codes, ids = as_codes(frame[self.cluster], "cluster id")
        exposure = per_cluster(frame[self.exposure], exposed[rows], codes, ids, "exposure")
        weights = self._target_weights(weights[rows], codes)

        missing = bool(np.isnan(outcome).any())
        later = self.post_baseline if missing else ()
        if self.post_baseline and not missing:
            self._notes.append(
                f"No outcome needs adjusting for, so {listed(self.post_baseline)} went unused."
            )
        columns = (
            Column(self.exposure, (control, treated), 0),
            *learn_columns(frame, [*self.covariates, *later]),
        )
        sample, order = arrange(columns, encode(frame, columns)[0], codes, outcome, weights)
        check_not_cluster_id(sample)
        self._table = Table(sample, order, ids, frame.index)
        units, unit_ids = self._read_units(frame, codes)
        observed = ~np.isnan(sample.outcome) if missing else None
        sample = replace(
            sample,
            outcome=np.nan_to_num(sample.outcome),
            units=units,
            offered=self.covariates,
            required=(self.exposure,),
        )
        data = StudyData(sample, exposure[order.clusters], observed, later)
        self._labels = Labels(treated, control, event, self._table.unit_ids, unit_ids)
        check_arms(data, self._labels, self.exposure)
        self._notes += scaling + imputation_notes(columns)
        self._warnings = design_warnings(data, self.block, self.assignment_probability) + covariate_warnings(
            data
        )
        self._data = data

    def _read_exposure(self, value_labels: dict[Any, str]) -> tuple[Array, str, str]:
        series = self._frame[self.exposure]
        check_complete(series, "exposure")
        levels = levels_of(series)
        if len(levels) != 2 or label(levels[0]) == label(levels[1]):
            remedy = (
                "Keep the rows of two arms, or merge levels." if len(levels) > 1 else "Both arms are needed."
            )
            raise InputError(
                f"The exposure {shown(self.exposure)} must have two levels, and has {len(levels)}: "
                f"{listed(levels)}. {remedy}"
            )
        if self.treated is None:
            level = evident_level(series, "treated", "is exposed", value_labels)
        else:
            level = find_level(series, self.treated, "treated", value_labels)
        (other,) = (label(each) for each in levels if label(each) != label(level))
        return (series == level).to_numpy(dtype=float), label(level), other

    def _leave_out(self, rows: Array, exposed: Array, outcome: Array, weights: Array) -> Array:
        """Drop the rows that take no part, and report them."""
        reasons = {"their weight is zero": weights == 0}
        if self.missing_outcomes == "drop":
            reason = (
                "their outcome is missing; complete-case analysis is biased if they differ from the others"
            )
            reasons[reason] = np.isnan(outcome)
        for reason, unwanted in reasons.items():
            if (dropped := rows & unwanted).any():
                ids = self._frame[self.cluster]
                lost = ids[rows].nunique() - ids[rows & ~dropped].nunique()
                treated = int(exposed[dropped].sum())
                emptied = f"; all of {counted(lost, 'cluster')}" if lost else ""
                self._notes.append(
                    f"{counted(int(dropped.sum()), 'row')} left out ({treated:,} treated, "
                    f"{dropped.sum() - treated:,} control{emptied}) because {reason}."
                )
                rows = rows & ~dropped
        return rows

    def _target_weights(self, weights: Array, codes: Array) -> Array:
        if self.target == "individual":
            return weights
        shares = weights / np.bincount(codes, weights)[codes]
        if np.ptp(weights) and np.allclose(shares * np.bincount(codes)[codes], 1):
            self._notes.append(
                "The weights are constant within clusters, so under target='cluster' they have no effect. "
                "Use target='individual' to let them count."
            )
        return shares

    def _read_units(self, frame: pd.DataFrame, codes: Array) -> tuple[Array, pd.Index]:
        """Number the independent units in stored order, and name them."""
        table = self._table
        if self.block is None:
            return table.sample.units, table.unit_ids
        block_codes, block_ids = as_codes(frame[self.block], "block")
        blocks = per_cluster(frame[self.block], block_codes, codes, table.ids, "block")
        units, first_seen = pd.factorize(blocks[table.order.clusters])
        return units, block_ids[first_seen]
