"""`Findings`: everything that an estimation found, finished. Reporting takes nothing else."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from tmle._design import Arms, Design
from tmle._estimation import Run
from tmle._inference import COLUMNS, Contrast, Estimates, joint_test, simultaneous

from .diagnostics import Diagnostics, Measures, measure
from .method_facts import MethodFacts
from .notes import collect_notes, describe_estimand
from .sensitivity import e_values
from .study_facts import StudyFacts, describe_study


@dataclass(frozen=True, eq=False)
class Findings:
    """The numbers are arrays, which the properties label anew each time.

    `unadjusted` is the plain comparison that plots show beside an adjusted estimate.
    """

    estimand: str
    study: StudyFacts
    method: MethodFacts
    estimates: Estimates
    unadjusted: Estimates | None
    measures: Measures
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def arms(self) -> Arms:
        """The arms, and what is compared."""
        return self.study.labels.arms

    @property
    def table(self) -> pd.DataFrame:
        """The means and their contrasts."""
        return self.tabulate(self.estimates.table, self.estimates.effects.contrasts)

    def tabulate(self, values: Array, contrasts: list[Contrast]) -> pd.DataFrame:
        """Label contrasts × `COLUMNS`."""
        return pd.DataFrame(values, self._index(contrasts), _labels(*COLUMNS).view(), copy=True)

    def rows(self, kind: str, estimates: Estimates | None = None) -> pd.DataFrame:
        """Return one kind of row for each comparison that has it: of this estimate, or of another."""
        estimates = estimates or self.estimates
        contrasts = estimates.effects.contrasts
        places = [place for place, each in enumerate(contrasts) if each.kind == kind]
        return pd.DataFrame(estimates.table[places], [contrasts[place].key for place in places], COLUMNS)

    def beside_unadjusted(self, kind: str) -> pd.DataFrame:
        """Return those rows, with the same of the unadjusted estimate: above, or with several arms below."""
        both = {"Unadjusted": self.unadjusted, self.method.name: self.estimates}
        both = both if len(self.arms) == 2 else dict(reversed(both.items()))
        return stacked({name: self.rows(kind, each) for name, each in both.items() if each}, "estimator")

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of each row of `table`."""
        effects = self.estimates.effects
        df = dict(zip(effects.defined, self.estimates.errors.df, strict=True))
        return pd.Series(
            [df.get(each, np.nan) for each in effects.contrasts], self._index(effects.contrasts), float, "df"
        )

    @property
    def influence_curve(self) -> pd.DataFrame:
        """Independent units, sorted by id, × defined contrasts."""
        return self._curve(self.estimates)

    @property
    def diagnostics(self) -> Diagnostics:
        """The `measures`, labelled."""
        return self.measures.diagnostics(self._curve(self.estimates.of_kind("difference")), self.arms)

    @property
    def means(self) -> pd.Series:
        """Each arm's mean."""
        return pd.Series(self.estimates.effects.means, self.arms.levels.copy(), name="mean")

    @cached_property
    def simultaneous(self) -> Array:
        """The values of `table`, with intervals and p-values that hold together."""
        return simultaneous(self.estimates)

    @property
    def joint_test(self) -> pd.Series:
        """The test that all the means are equal."""
        found = joint_test(self.estimates, len(self.study.labels.units) < len(self.study.sizes))
        return pd.Series(found, ["statistic", "df_numerator", "df_denominator", "p_value"], name="F test")

    @property
    def e_value(self) -> pd.DataFrame | None:
        """By comparison, that of a risk ratio and of its nearer limit. None in a trial, or without one."""
        ratios = self.rows("ratio").dropna(subset="estimate")
        ratios = ratios[
            ratios.index.isin([each.key for each in self.arms.comparisons if len(each.sides) == 2])
        ]
        if self.study.roles.is_randomized or not self.estimates.effects.scale.proportion or ratios.empty:
            return None
        found = e_values(*ratios[["estimate", "ci_lower", "ci_upper"]].to_numpy().T)
        return pd.DataFrame(found, ratios.index, ["estimate", "limit"])

    def _curve(self, estimates: Estimates) -> pd.DataFrame:
        curve = pd.DataFrame(
            estimates.influence, self.study.labels.units, self._index(estimates.effects.defined)
        )
        return curve.iloc[np.argsort(pd.factorize(curve.index, sort=True)[0])]

    def _index(self, contrasts: list[Contrast]) -> pd.Index:
        kinds = _labels(*(each.kind for each in contrasts)).view()
        if len(self.arms) == 2:
            return kinds
        # Levels in order of appearance keep the codes sorted, so that pandas looks rows up without a warning.
        keys = pd.Index([each.key for each in contrasts], dtype=object)
        codes, levels = zip(pd.factorize(keys), pd.factorize(kinds), strict=True)
        return pd.MultiIndex(
            levels, codes, names=["arm" if self.arms.levels.nlevels == 1 else "effect", None]
        )


def stacked(tables: dict[Any, pd.DataFrame], name: Hashable) -> pd.DataFrame:
    """Join tables of one row per comparison. Where there are several, they make the first index level."""
    table = pd.concat(tables, names=[name, "comparison"])
    if (comparisons := table.index.unique(1)).size == 1:
        return table.droplevel(1)
    return pd.concat({key: table.xs(key, level=1) for key in comparisons}, names=["comparison"])


def gather(
    design: Design,
    run: Run,
    method: MethodFacts,
    estimates: Estimates,
    unadjusted: Estimates | None,
    doubts: list[str],
) -> Findings:
    """Add the diagnostics and the notes to an estimate. `doubts` are further warnings."""
    measures = measure(design, run)
    warnings, notes = collect_notes(design, run, estimates, measures)
    warnings += [*doubts, *estimates.uncertainty.warnings]
    return Findings(
        estimand=describe_estimand(design, run.procedure),
        study=describe_study(design, run),
        method=method,
        estimates=estimates,
        unadjusted=unadjusted,
        measures=measures,
        notes=(*warnings, *notes, *estimates.uncertainty.notes),
        warnings=tuple(warnings),
    )


@cache
def _labels(*names: str) -> pd.Index:
    """Building an index of text takes longer than the rest of a small table."""
    return pd.Index(names)
