"""`Findings`: everything that an estimation found, finished. Reporting takes nothing else."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from tmle._design import Design
from tmle._estimation import Run
from tmle._inference import COLUMNS, Estimates

from .diagnostics import Diagnostics, Measures, measure
from .method_facts import MethodFacts
from .notes import collect_notes, describe_estimand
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
    def table(self) -> pd.DataFrame:
        """The means and their contrasts."""
        return _tabulate(self.estimates)

    def beside_unadjusted(self, contrast: str) -> pd.DataFrame:
        """Return one row of `table`, below the same row of the unadjusted estimate."""
        both = {"Unadjusted": self.unadjusted, self.method.name: self.estimates}
        return pd.DataFrame({name: _tabulate(each).loc[contrast] for name, each in both.items() if each}).T

    @property
    def degrees_of_freedom(self) -> pd.Series:
        """Those of each row of `table`."""
        estimates = self.estimates
        df = pd.Series(estimates.uncertainty.df, index=estimates.defined, name="df", dtype=float, copy=True)
        return df.reindex(estimates.names)

    @property
    def influence_curve(self) -> pd.DataFrame:
        """Independent units, sorted by id, × defined contrasts."""
        curve = pd.DataFrame(
            self.estimates.influence, self.study.labels.units, self.estimates.defined, copy=True
        )
        return curve.iloc[np.argsort(pd.factorize(curve.index, sort=True)[0])]

    @property
    def diagnostics(self) -> Diagnostics:
        """The `measures`, labelled."""
        return self.measures.diagnostics(self.influence_curve["difference"])


def gather(
    design: Design,
    run: Run,
    method: MethodFacts,
    estimates: Estimates,
    unadjusted: Estimates | None,
    doubts: list[str],
) -> Findings:
    """Add the diagnostics and the notes to an estimate. `doubts` are further warnings."""
    measures = measure(design.data, run)
    warnings, notes = collect_notes(design, run, estimates, measures)
    warnings += [*doubts, *estimates.uncertainty.warnings]
    return Findings(
        estimand=describe_estimand(design, run.procedure.sample_effect),
        study=describe_study(design),
        method=method,
        estimates=estimates,
        unadjusted=unadjusted,
        measures=measures,
        notes=(*warnings, *notes, *estimates.uncertainty.notes),
        warnings=tuple(warnings),
    )


def _tabulate(estimates: Estimates) -> pd.DataFrame:
    return pd.DataFrame(
        estimates.table, _labels(*estimates.names).view(), _labels(*COLUMNS).view(), copy=True
    )


@cache
def _labels(*names: str) -> pd.Index:
    """Building an index of text takes longer than the rest of a small table."""
    return pd.Index(names)
