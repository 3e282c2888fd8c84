"""The estimators that use one nuisance function, or none."""

from typing import Any

import numpy as np

from superlearner_h._support import InputError
from tmle._design import Design
from tmle._estimation import PLUG_IN, REWEIGHT, Procedure, Run, are_overconfident
from tmle._inference import InferenceSettings

from .base import Estimator


class Unadjusted(Estimator):
    """Compare the arms' mean outcomes. Covariates serve only to adjust for missing outcomes.

    Where blocks, strata or periods differ in their share of each arm, it weights by the inverse of that
    share. The arguments are those of `TMLE`.
    """

    def __init__(
        self,
        *,
        missingness_learner: Any = None,
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        sample_effect: bool = False,
        n_bootstrap: int = 500,
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self._keep(locals())

    def _method(self, design: Design) -> Procedure:
        return self._procedure(design, REWEIGHT, {})

    def _unadjusted(self, design: Design, run: Run, settings: InferenceSettings) -> None:
        return None


class IPTW(Estimator):
    """Weight by the inverse probability of treatment, with weights that sum to 1 in each arm.

    The arguments are those of `TMLE`. `variance="influence"` treats the score as known.
    """

    def __init__(
        self,
        model: str = "I",
        *,
        propensity_learner: Any = None,
        missingness_learner: Any = None,
        population: str = "all",
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        propensity_bounds: tuple[float, float] | None = None,
        cross_fit: bool = False,
        n_bootstrap: int = 500,
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self._keep(locals())

    def _method(self, design: Design) -> Procedure:
        return self._procedure(design, REWEIGHT, {"propensity": self.propensity_learner})

    def _check_run(self, run: Run) -> None:
        """No outcome regression makes up for scores that are too sure of the arms."""
        if not any(fit.out_of_fold for fit in run.fits.values()):
            return
        scores = run.observations.assignments.mean(run.procedure.truncated(run.propensity))
        if run.procedure.population is not None:  # whose own arm has no bound
            scores = np.maximum(scores, run.procedure.bounds.low.max())
        if are_overconfident(scores, run.completion.data.exposure):
            raise InputError(
                "The propensity learner gives many held-out units almost no chance of the arm that they "
                "got, so its weights would overcorrect. Give a smoother propensity_learner, or add one, as "
                "in ['glm', learner]."
            )


class GComputation(Estimator):
    """Average the outcome regression's predictions under each arm, with no targeting.

    The arguments are those of `TMLE`. Its influence curve is the delta method's for a cluster-level
    GLM, and an approximation for other learners.
    """

    def __init__(
        self,
        model: str = "I",
        *,
        outcome_learner: Any = None,
        missingness_learner: Any = None,
        population: str = "all",
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        sample_effect: bool = False,
        cross_fit: bool = False,
        n_bootstrap: int = 500,
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self._keep(locals())

    def _name(self) -> str:
        return "G-computation"

    def _method(self, design: Design) -> Procedure:
        return self._procedure(design, PLUG_IN, {"outcome": self.outcome_learner})
