"""`Study`: the data and the design, validated and encoded once."""

import copy
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import id_columns
from superlearner_h._reading import as_frame
from superlearner_h._support import InputError, as_names, counted

from .columns import Ordinal, Proportion, Rate, Roles, Survival
from .design import Design, build_design
from .layout import read_rows

_IDS = ("cluster", "exposure", "block", "strata", "person")


class Study:
    """The data and the design of a study of clusters.

    Args:
        data: A pandas, polars or Arrow table, with one row per individual or one per cluster. It is copied.
        cluster: The column of cluster ids, or a list of columns whose combination is the id.
        exposure: The column of the arms. A list of two columns, each of two levels, is a factorial.
        outcome: The column of the outcome: numbers, or levels. It may have missing values. Or a
            `Proportion`, a `Rate`, a `Survival` or an `Ordinal`.
        covariates: Baseline covariates, at either level. They may have missing values.
        treated: The exposed level, unless it is evident (1, true or yes). In a factorial, one for each. A
            list with no `control` is joined into one arm, against the other levels.
        control: The reference level, which is needed if there are more than two. With `treated`, a level or
            a list, only those arms are analyzed. A list is joined into one arm, as is `treated` then.
        event: The outcome level, or levels, that count as 1, unless that is evident. All others count as 0.
        weights: A column of weights, or one weight per row. Rows of weight zero are left out.
        weight_kind: `"frequency"` if a row stands for so many of the study's people, `"sampling"` for a
            survey's weights, or `"within"` if they count only within a cluster. `None` reads that from their
            pattern, and refuses where it cannot.
        target: `"cluster"` rescales the weights within each cluster, so that clusters count equally, or by
            their sampling weights if `weights` gives those. `"individual"` does not, so the effect is the
            average over individuals.
        block: The column, or columns, of matched pairs or sets, which are then the independent units.
            Where their shares of exposed clusters differ, arms are compared within them.
        strata: The column, or columns, of the groups within which a trial was randomized, or of an
            observational study's sites. The clusters stay the independent units.
        period: The column of periods, for a stepped wedge, a crossover or repeated surveys. The exposure is
            then constant in a cluster's period, and arms are compared within periods.
        period_order: The periods from first to last. Numbers, dates, ordered categories, and text such as
            "wave 2" or "Jan 2021" have an order of their own.
        baseline: The period, or periods, before the exposure began. They are not analyzed, and each
            cluster's mean outcome in them becomes a covariate.
        exposure_level: `"cluster"`, or `"individual"` if each row has an exposure of its own.
        randomized: Whether the exposure was assigned at random. With `False`, strata and periods are
            confounders, which both nuisance models get. `None` takes a study with `strata` or an
            `assignment_probability` for a trial.
        assignment_probability: A trial's known probability of exposure: a number, a column, a dict by arm,
            or `"observed"` for the shares as found. The shares of blocks or strata replace a number that
            they contradict.
        outcome_bounds: The outcome's possible range. By default [0, 1] if it fits, and otherwise the
            observed range, widened by its own width on each side.
        missing_outcomes: `"adjust"` for them, assuming that they are missing at random, or `"drop"`
            their rows (complete-case analysis). For `WithinCluster`, a cluster's absent periods count too.
        missing_covariates: `"impute"` them many times, assuming that they are missing at random, or fill in
            their mean and add an `"indicator"`. `None` is the indicator in a trial, and otherwise imputation.
        post_baseline: Covariates measured after baseline. They enter the adjustment for missing
            outcomes and nothing else.
        person: The column, or columns, of ids within a cluster, if a person may have several rows. The flow
            and the baseline table then count each person once, and the ICC is that of different people. It
            changes no effect or interval.
    """

    def __init__(
        self,
        data: Any,
        *,
        cluster: Hashable | Sequence[Hashable],
        exposure: Hashable | Sequence[Hashable],
        outcome: Hashable | Proportion | Rate | Survival | Ordinal,
        covariates: Sequence[Hashable] = (),
        treated: Any = None,
        control: Any = None,
        event: Any = None,
        weights: Any = None,
        weight_kind: str | None = None,
        target: str = "cluster",
        block: Hashable | Sequence[Hashable] | None = None,
        strata: Hashable | Sequence[Hashable] | None = None,
        period: Hashable | None = None,
        period_order: Sequence[Any] | None = None,
        baseline: Any = None,
        exposure_level: str = "cluster",
        randomized: bool | None = None,
        assignment_probability: Any = None,
        outcome_bounds: tuple[float, float] | None = None,
        missing_outcomes: str = "adjust",
        missing_covariates: str | None = None,
        post_baseline: Sequence[Hashable] = (),
        person: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        self.cluster, self.exposure, self.outcome, self.block = cluster, exposure, outcome, block
        self.covariates = tuple(dict.fromkeys(as_names(() if covariates is None else covariates)))
        self.post_baseline = tuple(dict.fromkeys(as_names(post_baseline)))
        self.treated, self.event, self.weights, self.person = treated, event, weights, person
        self.target, self.assignment_probability = target, assignment_probability
        self.outcome_bounds, self.missing_outcomes = outcome_bounds, missing_outcomes
        self.missing_covariates = missing_covariates
        self.weight_kind = weight_kind
        self.control, self.strata, self.period, self.exposure_level = control, strata, period, exposure_level
        self.baseline = () if baseline is None else tuple(as_names(baseline))
        self.period_order = None if period_order is None else tuple(as_names(period_order))
        self.randomized = bool(randomized) if isinstance(randomized, np.bool_) else randomized
        frame = as_frame(data).copy()
        ids = {name: _as_id(getattr(self, name), frame) for name in _IDS}
        roles = Roles(**copy.deepcopy(vars(self) | ids))
        roles.check(frame)
        for name in (*roles.covariates, *roles.post_baseline):
            frame[name] = _without_empty_text(frame[name])
        self._design = build_design(*read_rows(frame, roles))

    def baseline_table(self, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
        """Describe the clusters and the people of each arm, as text: mean (SD), median (IQR), n (%), missing.

        It counts all who were allocated, without weights. With periods, each cluster is described in its
        first, if that is known, and those that change their arm are grouped by when they are first exposed. A
        column that changes within a `person` is described over all rows.

        Args:
            columns: The columns to describe. `None` is the covariates.
        """
        return self._design.baseline_table(None if columns is None else as_names(columns))

    def flow(self) -> pd.DataFrame:
        """Count each arm's clusters and people: allocated, lost to follow-up, excluded, and analyzed.

        The lost have no outcome, whether or not that is adjusted for. Clusters that switch arms count in each
        period. Each row is one person, or its trials, unless the study has a `person`.
        """
        return self._design.flow()

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "_design") and not name.startswith("_"):
            raise AttributeError(f"A Study is validated once, so {name} cannot change. Make a new Study.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        data = self._design.data
        exposed = len(np.unique(data.clusters[data.exposure == 0]))
        arms = f"{exposed:,} exposed" if data.n_arms == 2 else f"{data.n_arms} arms"
        return (
            f"Study({self.exposure!r} on {self.outcome!r}: {counted(len(data.sample.outcome), 'row')} in "
            f"{counted(data.clusters.max() + 1, 'cluster')}, {arms})"
        )


def _as_id(given: Any, frame: pd.DataFrame) -> Any:
    names = id_columns(given, frame)
    return names if len(names) > 1 else next(iter(names), None)


def _without_empty_text(series: pd.Series) -> pd.Series:
    """Mark empty text as missing, as it is in a file."""
    if series.dtype.kind != "O":
        return series
    return series.mask(series.astype(str).str.strip() == "")


def design_of(study: Study) -> Design:
    """Return the record that estimation takes."""
    if not isinstance(study, Study):
        raise InputError(f"This takes a Study, not a {type(study).__name__}. Pass Study(data, cluster=...).")
    return study._design


def with_design(study: Study, design: Design) -> Study:
    """Return the study of a part of the rows."""
    part = copy.copy(study)
    part._design = design
    return part
