"""From a run's means to a table of effects with their uncertainty."""

from dataclasses import dataclass

from superlearner_h._data import Array
from superlearner_h._support import check_choice, check_count, check_probability
from tmle._design import Design
from tmle._estimation import Procedure, Run, Selector

from .contrasts import Effects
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
    """`table` is `names` × `COLUMNS`. `uncertainty` and `influence` cover the `defined` contrasts alone."""

    settings: InferenceSettings
    names: list[str]
    defined: list[str]
    table: Array
    uncertainty: Uncertainty
    influence: Array


def infer(design: Design, method: Procedure | Selector, run: Run, settings: InferenceSettings) -> Estimates:
    """Contrast the means of `run`, which `method` gave, and estimate their uncertainty."""
    data = design.data
    effects = Effects.choose(
        run.solution.means, data.observed_means, design.scale, run.procedure.update.ratios
    )
    influence = influence_curve(run) @ effects.gradients
    uncertainty = VARIANCES[settings.variance](
        Problem(method, data, run, effects, influence, settings.n_bootstrap)
    )
    table = effects.table(uncertainty.errors, uncertainty.df, settings.confidence, settings.alternative)
    return Estimates(settings, list(effects.contrasts), effects.defined, table, uncertainty, influence)
