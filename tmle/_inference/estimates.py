"""From a run's means to a table of effects with their uncertainty."""

from dataclasses import dataclass, replace
from functools import cached_property

from superlearner_h._data import Array
from superlearner_h._support import check_choice, check_count, check_probability
from tmle._design import Design
from tmle._estimation import Procedure, Run, Selector

from .contrasts import Contrast, Effects, wald
from .spread import Errors
from .variance import VARIANCES, Problem, Uncertainty, influence_curve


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
class Estimates:
    """The `effects` with their uncertainty. `curve` is the influence curve of the scaled means."""

    settings: InferenceSettings
    effects: Effects
    uncertainty: Uncertainty
    curve: Array

    @cached_property
    def errors(self) -> Errors:
        """Those of the defined contrasts."""
        return self.uncertainty.spread.of(self.effects)

    @cached_property
    def table(self) -> Array:
        """Contrasts × `COLUMNS`."""
        effects, settings = self.effects, self.settings
        values = effects.values(effects.scaled_means)
        return effects.table(
            wald(values, self.errors.sizes, self.errors.df, settings.confidence, settings.alternative)
        )

    @property
    def influence(self) -> Array:
        """Units × defined contrasts."""
        return self.curve @ self.effects.gradients

    def only(self, contrasts: list[Contrast]) -> "Estimates":
        """Estimate other contrasts in the same way."""
        return replace(self, effects=self.effects.only(contrasts))

    def of_kind(self, kind: str) -> "Estimates":
        """Keep the defined contrasts of one kind."""
        return self.only([each for each in self.effects.defined if each.kind == kind])


def infer(design: Design, method: Procedure | Selector, run: Run, settings: InferenceSettings) -> Estimates:
    """Contrast the means of `run`, which `method` gave, and estimate their uncertainty."""
    data, curve = design.data, influence_curve(run)
    effects = Effects.choose(
        design.labels.arms, run.solution.means, data.observed_means, design.scale, run.procedure.update.ratios
    )
    uncertainty = VARIANCES[settings.variance](
        Problem(method, data, run, effects, curve, settings.n_bootstrap)
    )
    return Estimates(settings, effects, uncertainty, curve)
