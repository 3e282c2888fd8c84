"""Effects within subgroups, and a test that they differ."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from superlearner_h._clusters import Array
from superlearner_h._inputs import check_unique, label
from superlearner_h._json import plain
from superlearner_h._messages import InputError, check_choice, counted, listed, shown, unknown_column
from superlearner_h._text import bullets, columns, p_phrase, paragraph
from tmle._coding import levels_of
from tmle._contrasts import COLUMNS, wald
from tmle._printing import Rows, effect_rows
from tmle._result import Result
from tmle._study import Study

_MOST_SUBGROUPS = 20


@dataclass(frozen=True, eq=False, repr=False)
class SubgroupEffects:
    """One effect per subgroup.

    Attributes:
        by: The column that defines the subgroups.
        contrast: The row of each result's table that is compared.
        results: Each subgroup's whole result.
        table: That row for each subgroup.
        differences: Each later subgroup's effect minus the first's. For a ratio, divided by it.
        p_value: The Wald test that all the effects are equal.
        notes: Rows left out, and the subgroups' warnings.
    """

    by: Hashable
    contrast: str
    results: dict[str, Result]
    table: pd.DataFrame
    differences: pd.DataFrame
    p_value: float
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --subgroup --json` prints for this column."""
        content = {"contrast": self.contrast, "effects": self.table, "differences": self.differences}
        return dict(plain(content | {"p_value": self.p_value, "notes": self.notes}))

    def _rows(self) -> Rows:
        confidence = next(iter(self.results.values())).confidence
        return effect_rows(
            pd.concat([self.table, self.differences]), confidence, f"{self.contrast} by {self.by}"
        )

    def _verdict(self) -> str:
        return f"Test that the subgroups' effects are equal: {p_phrase(self.p_value)}."

    def __repr__(self) -> str:
        return "\n".join(
            filter(None, [columns(self._rows()), paragraph(self._verdict()), bullets(self.notes)])
        )

    def _repr_html_(self) -> str:
        from tmle._report import notebook_view

        return notebook_view(self)


def subgroup_effects(
    study: Study, estimator: Any, *, by: Hashable, contrast: str = "difference"
) -> SubgroupEffects:
    """Fit `estimator` within each level of the baseline column `by`, and test whether the effects differ.

    `by` may describe clusters or individuals. In the second case a cluster's outcome is the mean of its
    members in the subgroup, and the test allows for the clusters that subgroups share.
    """
    check_choice("contrast", contrast, ["difference", "ratio", "odds_ratio"])
    parts, notes = _split(study, by)
    results = {name: estimator.fit(part) for name, part in parts.items()}
    for name, result in results.items():
        if contrast not in result._effects.defined:
            raise InputError(
                f"The {contrast} is not defined where {by} = {shown(name)}. Compare the difference."
            )
        notes += [f"{by} = {name}: {warning}" for warning in result.warnings]
    table = pd.DataFrame(
        {name: result.table.loc[contrast] for name, result in results.items()}
    ).T.rename_axis(by)
    on_log_scale = contrast != "difference"
    estimates = np.log(table.estimate.to_numpy()) if on_log_scale else table.estimate.to_numpy()
    covariance, df = _covariance(list(results.values()), contrast)
    steps = np.column_stack([-np.ones(len(results) - 1), np.eye(len(results) - 1)])
    gaps, spread = steps @ estimates, steps @ covariance @ steps.T
    rows = wald(gaps, np.sqrt(spread.diagonal()), np.full(len(gaps), df), estimator.confidence, "two-sided")
    if on_log_scale:
        rows[:, [0, 2, 3]] = np.exp(rows[:, [0, 2, 3]])
    first, *others = results
    names = [f"{name} {'over' if on_log_scale else 'minus'} {first}" for name in others]
    # Hotelling's F, which for two subgroups is the t test.
    count, statistic = len(gaps), gaps @ np.linalg.pinv(spread) @ gaps
    rest = max(min(df, 1e9) - count + 1, 1)
    p = float(stats.f.sf(statistic * rest / (count * (rest + count - 1)), count, rest))
    return SubgroupEffects(by, contrast, results, table, pd.DataFrame(rows, names, COLUMNS), p, tuple(notes))


def _split(study: Study, by: Hashable) -> tuple[dict[str, Study], list[str]]:
    frame = study._frame
    if by not in frame.columns:
        raise unknown_column(by, frame.columns, "the subgroup")
    if by in (study.exposure, study.outcome, *study.post_baseline):
        raise InputError(
            f"Subgroups must be fixed before the exposure, and {shown(by)} is not. Use a baseline column."
        )
    check_unique(frame, [by])
    series = frame[by]
    levels = levels_of(series[study._rows])
    if not 2 <= len(levels) <= _MOST_SUBGROUPS:
        raise InputError(
            f"The subgroup column {shown(by)} has {counted(len(levels), 'level')} ({listed(levels, 3)}). "
            f"Use a column with 2 to {_MOST_SUBGROUPS}, such as bands of a quantity."
        )
    parts = {}
    for level in sorted(levels) if series.dtype.kind in "iuf" else levels:
        try:
            parts[label(level)] = study._within(study._rows & series.isin([level]).to_numpy())
        except InputError as error:
            raise InputError(f"Where {by} = {shown(level)}: {error}") from error
    unknown = int(series[study._rows].isna().sum())
    note = f"{counted(unknown, 'row')} with no value of {shown(by)} joined no subgroup."
    return parts, [note] if unknown else []


def _covariance(results: list[Result], contrast: str) -> tuple[Array, float]:
    """Correlate the estimates through their shared units. Also return Satterthwaite's degrees of freedom."""
    columns_, errors, df = [], [], []
    for result in results:
        index, uncertainty = result._effects.defined.index(contrast), result._uncertainty
        values = uncertainty.contributions[:, index]
        columns_.append(pd.Series(values - values.mean(), index=result._study._labels.units))
        errors.append(uncertainty.errors[index])
        df.append(uncertainty.df[index])
    aligned = pd.concat(columns_, axis=1, sort=False).fillna(0.0).to_numpy()
    scaled = aligned / np.maximum(np.linalg.norm(aligned, axis=0), 1e-300) * errors
    if len(aligned) < sum(map(len, columns_)):
        return scaled.T @ scaled, float(min(df))
    variances = np.square(errors)
    with np.errstate(divide="ignore"):
        return scaled.T @ scaled, float(variances.sum() ** 2 / np.sum(variances**2 / df))
