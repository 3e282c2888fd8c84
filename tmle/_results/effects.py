"""`Effects`: several quantities that were estimated together, from stacked fits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from libraries._solvers import independent_columns
from superlearner_h._data import Array
from superlearner_h._support import InputError, label, nested, plain
from tmle._inference import (
    COLUMNS,
    UNBOUNDED,
    Contrast,
    Estimate,
    InferenceSettings,
    Method,
    Range,
    hotelling,
    reported,
    simultaneous,
    tabulate,
    wald,
)
from tmle._notes import Note, texts_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The step of a numerical derivative, in standard errors.
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class EffectFacts:
    """What an `Effects` shows. `index` labels the values of `estimate`, which are all of one `contrast`.

    Attributes:
        topic: Which analysis this is.
        title: What was estimated, in a sentence.
        axis: What a plot calls the values.
        tested: The rows of the joint test.
        sizes: The clusters, rows and any events behind each row, if they differ.
        adjust: Puts other intervals in the place of Wald's, in a table.
    """

    topic: Literal["outcomes", "compliers", "spillover", "sensitivity"]
    title: str
    axis: str
    estimate: Estimate
    index: pd.Index
    contrast: Contrast
    settings: InferenceSettings
    tested: Sequence[int]
    notes: list[Note]
    sizes: pd.DataFrame | None = None
    adjust: Callable[[Array], Array] = np.asarray
    tipping_point: float | None = None

    @cached_property
    def plain_rows(self) -> Array:
        """Rows × `COLUMNS`."""
        return self._rows(wald)

    @cached_property
    def simultaneous_rows(self) -> Array:
        """The same, as one family."""
        return self._rows(simultaneous)

    @property
    def contrasts(self) -> list[Contrast]:
        """Each row's own `contrast`. They differ in their ranges."""
        if self.topic == "outcomes":
            return list(self.estimate.names)
        if self.topic == "compliers":  # uptake is a share, and Fieller's interval may have no limits
            uptake = replace(self.contrast, range=Range(-1, 1))
            return [self.contrast, uptake, replace(self.contrast, range=UNBOUNDED)]
        return [self.contrast] * len(self.index)

    def _rows(self, method: Method) -> Array:
        def adjusted(estimate: Estimate, confidence: float, alternative: str) -> Array:
            return self.adjust(method(estimate, confidence, alternative))

        settings = self.settings
        return tabulate(adjusted, self.estimate, self.contrasts, settings.confidence, settings.alternative)


@dataclass(frozen=True, eq=False, repr=False)
class Effects:
    """Several effects, with their joint uncertainty. It is immutable: each table is a fresh copy.

    Attributes:
        notes: Everything that was done to the data, and what the estimates assume.
        warnings: The notes that cast doubt on the estimates.
        tipping_point: For `missing_sensitivity`, the smallest shift at which the interval's verdict on zero
            changes. It is None if no shift does that, and for the other analyses.
    """

    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    tipping_point: float | None
    _facts: EffectFacts

    @property
    def table(self) -> pd.DataFrame:
        """A row for each effect, with the columns of `Result.table`."""
        return pd.DataFrame(self._facts.plain_rows, self._facts.index.copy(), COLUMNS, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance, on the scale of `std_error`. That of ratios is of their logs."""
        return pd.DataFrame(
            self._facts.estimate.covariance, self._facts.index.copy(), self._facts.index.copy()
        )

    def simultaneous(self) -> pd.DataFrame:
        """Return `table` with simultaneous (max-t) intervals and adjusted p-values, over all its rows."""
        return pd.DataFrame(self._facts.simultaneous_rows, self._facts.index.copy(), COLUMNS, copy=True)

    @property
    def joint_test(self) -> pd.Series:
        """Hotelling's F test that there is no effect: its `statistic`, degrees of freedom and `p_value`.

        It leaves out rows that follow from the others. For compliers it tests the effect on the outcome, and
        for missing outcomes the smallest shift. It is NaN if the clusters are too few for so many rows.
        """
        names = ["statistic", "df_numerator", "df_denominator", "p_value"]
        return pd.Series(_joint_test(self._facts.estimate.take(self._facts.tested)), names, name="F test")

    def transform(self, function: Callable[[pd.Series], float]) -> pd.Series:
        """Estimate a smooth function of the effects by the delta method, as a row of `table`.

        Args:
            function: It takes the column `estimate` of `table`, and returns a number. That is tested against
                0.
        """
        facts, estimate = self._facts, self._facts.estimate

        def evaluate(values: Array) -> float:
            found = function(pd.Series(reported(values, facts.contrasts), facts.index, name="estimate"))
            if np.ndim(found) or not np.isfinite(found):
                raise InputError(
                    "The function must return one finite number, at the estimates and near them."
                )
            return float(found)

        steps = _STEP * np.where(estimate.errors > 0, estimate.errors, 1)
        slopes = np.array(
            [evaluate(estimate.values + each) - evaluate(estimate.values - each) for each in np.diag(steps)]
        )
        if not slopes.any():
            raise InputError("The function does not change with the estimates, so it has no standard error.")
        value, slopes = evaluate(estimate.values), slopes[:, None] / (2 * steps[:, None])
        line = estimate.transform(lambda values: value + (values - estimate.values) @ slopes, ["transform"])
        return pd.Series(
            wald(line, facts.settings.confidence, facts.settings.alternative)[0], COLUMNS, name="transform"
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a forest plot or, for missing outcomes, the estimate against the shift."""
        from tmle._reporting import plot_several

        return plot_several(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return what `htmle --json` prints for this analysis. NaN and infinity become None."""
        facts = self._facts
        keys = [": ".join(map(label, key)) if isinstance(key, tuple) else label(key) for key in facts.index]

        def by_row(table: pd.DataFrame) -> Any:
            return nested(table) if table.index.nlevels > 1 else table.set_axis(keys)

        content = {
            "estimand": facts.title,
            "confidence": facts.settings.confidence,
            "alternative": facts.settings.alternative,
            "effects": by_row(self.table),
            "simultaneous": by_row(self.simultaneous()),
            "covariance": pd.DataFrame(facts.estimate.covariance, keys, keys),
            "joint_test": self.joint_test,
            "sizes": None if facts.sizes is None else by_row(facts.sizes),
        }
        fields = ("tipping_point", "notes", "warnings")
        return dict(plain(content | {name: getattr(self, name) for name in fields}))

    def __repr__(self) -> str:
        from tmle._reporting import format_effects

        return format_effects(self)

    def _repr_html_(self) -> str:
        from tmle._reporting import effects_view

        return effects_view(self)


def _joint_test(tested: Estimate) -> tuple[float, ...]:
    """Test the rows that are not combinations of earlier ones, if the others' values follow from theirs."""
    if not tested.errors.all():
        return (np.nan,) * 4
    scores = tested.transform(lambda values: values / tested.errors, tested.names)
    free, df = scores.take(independent_columns(scores.covariance)), scores.degrees_of_freedom.min()
    implied = free.values @ np.linalg.lstsq(free.deviations, scores.deviations)[0]
    if len(free.values) > df + 1e-6 or not np.allclose(implied, scores.values, atol=1e-3):
        return (np.nan,) * 4
    return hotelling(free, df)


def effects_of(facts: EffectFacts) -> Effects:
    """Wrap the facts for the user."""
    notes = facts.notes
    return Effects(texts_of(notes, "warning", "note"), texts_of(notes, "warning"), facts.tipping_point, facts)


def facts_of(effects: Effects) -> EffectFacts:
    """Return the record behind some effects."""
    return effects._facts
