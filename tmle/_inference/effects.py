"""From a run to the `Estimate` of the arms' means, and from that to the table of effects."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import stats

from superlearner_h._data import Array
from superlearner_h._support import check_choice, check_count, check_probability
from tmle._design import Design
from tmle._estimation import Procedure, Run, Selector, against_control
from tmle._notes import Note, warning

from .contrasts import MEANS, Contrast, evaluate, offered_kinds, table_contrasts
from .estimate import Estimate
from .intervals import COLUMNS, hotelling, simultaneous, wald
from .ranges import outcome_range
from .rows import Method, tabulate
from .variance import VARIANCES, Problem, influence_curve


@dataclass(frozen=True)
class InferenceSettings:
    """The estimators' arguments of the same names."""

    variance: str
    confidence: float
    alternative: str
    n_bootstrap: int

    def __post_init__(self) -> None:
        check_choice("variance", self.variance, list(VARIANCES))
        check_choice("alternative", self.alternative, ["two-sided", "less", "greater"])
        check_probability("confidence", self.confidence)
        check_count("n_bootstrap", self.n_bootstrap, 2)


@dataclass(frozen=True, eq=False)
class Inference:
    """The arms' `means`, and the `effects`: those of the table's `contrasts` that are defined.

    `variance` names the method. Unless `shared_units`, each independent unit is in a single arm.
    """

    settings: InferenceSettings
    means: Estimate
    effects: Estimate
    contrasts: list[Contrast]
    shared_units: bool
    variance: str
    notes: list[Note]

    def of_kind(self, *kinds: str) -> Estimate:
        """Keep some kinds of effect."""
        return self.effects.take(np.flatnonzero([each.kind in kinds for each in self.effects.names]))

    def defines(self, kind: str) -> int:
        """Count the comparisons for which this kind of contrast is defined."""
        return sum(each.kind == kind for each in self.effects.names)

    @cached_property
    def table(self) -> Array:
        """Contrasts × `COLUMNS`."""
        return self._tabulate(wald, [self.effects])

    @cached_property
    def simultaneous(self) -> Array:
        """The same, with each kind of contrast as one family, and the means as another."""
        families = dict.fromkeys(MEANS if each.kind in MEANS else (each.kind,) for each in self.effects.names)
        return self._tabulate(simultaneous, [self.of_kind(*family) for family in families])

    @property
    def joint_test(self) -> tuple[float, int, float, float]:
        """Hotelling's test that all the means are equal. Arms of separate units add degrees of freedom."""
        arms, gaps = len(self.means.values), self.means.transform(against_control, self.means.names[:-1])
        df = float(stats.hmean(np.minimum(gaps.degrees_of_freedom, 1e9)))
        return hotelling(gaps, df if self.shared_units else df * arms**2 / (4 * arms - 4))

    def _tabulate(self, method: Method, parts: list[Estimate]) -> Array:
        table = np.full((len(self.contrasts), len(COLUMNS)), np.nan)
        for part in parts:
            rows = tabulate(method, part, part.names, self.settings.confidence, self.settings.alternative)
            table[[self.contrasts.index(each) for each in part.names]] = rows
        return table


def infer(design: Design, method: Procedure | Selector, run: Run, settings: InferenceSettings) -> Inference:
    """Estimate the uncertainty of the means of `run`, which `method` gave, and contrast them."""
    data, low, span, curve = design.data, design.scale.low, design.scale.span, influence_curve(run)
    found = VARIANCES[settings.variance](Problem(method, data, run, curve, settings.n_bootstrap))
    values, notes = low + span * run.solution.means, list(found.notes)
    means = Estimate(design.arms.names, values, design.units, span * curve, span * found.deviations, found.df)

    kinds = offered_kinds(design.scale, run.procedure.update.ratios)
    contrasts = table_contrasts(design.arms, kinds, outcome_range(design))
    both = np.array([values, [low + span * arm.mean() for arm in data.observed_outcomes]])
    defined = [each for each in contrasts if not each.is_ratio or np.isfinite(each.value(both)).all()]
    if undefined := dict.fromkeys(each.kind.replace("_", " ") for each in contrasts if each not in defined):
        text = (
            f"The {' and '.join(undefined)} {'are' if len(undefined) > 1 else 'is'} undefined, because an "
            "arm has no events (or, for odds, only events). The difference is finite, but its interval is a "
            "rough one."
        )
        notes.append(Note(text))
    effects = means.transform(partial(evaluate, defined), defined)
    if found.replicates is not None:  # these give a ratio's standard error without the delta method
        replicates = evaluate(defined, low + span * found.replicates)
        finite = np.isfinite(replicates).all(axis=0)
        errors = np.sqrt(found.factor * np.where(finite, replicates, 0).var(axis=0))
        effects = effects.with_errors(np.where(finite, errors, effects.errors))
        text = "A ratio was undefined in some resamples, so its standard error uses the delta method."
        notes += [] if finite.all() else [warning(text)]
    shared_units = data.n_units < len(data.exposure)
    return Inference(settings, means, effects, contrasts, shared_units, found.name, notes)
