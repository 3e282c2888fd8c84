"""What the estimators share: each holds its settings, and `fit(study)` returns a `Result`."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from superlearner_h._ensemble import as_seed
from superlearner_h._estimator import SuperLearner
from superlearner_h._support import InputError, check_choice, kept_threads, single_threaded, warn
from tmle._design import Design, Study, design_of
from tmle._estimation import (
    Nuisance,
    Procedure,
    Role,
    Run,
    Selector,
    Update,
    blindness_warnings,
    read_first_stage,
)
from tmle._inference import Estimates, InferenceSettings, infer
from tmle._results import Call, Result, describe_method, gather, result_of

from .unadjusted import unadjusted_estimates

PROPENSITY_BOUNDS = (0.025, 0.975)
_POPULATIONS = {"all": None, "treated": 0, "control": 1}


class Estimator(BaseEstimator):
    """What the estimators share. Settings that one of them does not take have these values."""

    model = "I"
    outcome_learner: Any = "glm"
    propensity_bounds = PROPENSITY_BOUNDS
    population = "all"
    sample_effect = False
    cross_fit = False

    def __init__(
        self,
        missingness_learner: Any,
        variance: str,
        confidence: float,
        alternative: str,
        n_bootstrap: int,
        n_jobs: int | None,
        random_state: int | None,
    ) -> None:
        self.missingness_learner = missingness_learner
        self.variance = variance
        self.confidence = confidence
        self.alternative = alternative
        self.n_bootstrap = n_bootstrap
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, study: Study) -> Result:
        """Estimate the effect. The estimator itself is left unchanged."""
        design = design_of(study)
        settings = InferenceSettings(self.variance, self.confidence, self.alternative, self.n_bootstrap)
        self._check()
        with single_threaded(), kept_threads():
            method = self._method(design)
            run = method.run(design.data, keep_folds=self.variance == "auto")
            estimates = infer(design, method, run, settings)
            facts = describe_method(self._name(), self._call(), design, run)
            unadjusted = self._unadjusted(design, run, settings)
            found = gather(design, run, facts, estimates, unadjusted, blindness_warnings(run))
        for message in found.warnings:
            warn(message)
        return result_of(found)

    def _check(self) -> None:
        check_choice("model", self.model, ["I", "II"])
        check_choice("population", self.population, list(_POPULATIONS))
        bounds = self.propensity_bounds
        if np.shape(bounds) != (2,) or not 0 <= bounds[0] < bounds[1] <= 1:
            raise InputError(
                f"propensity_bounds must be two increasing numbers from 0 to 1, and is {bounds!r}."
            )

    def _name(self) -> str:
        return type(self).__name__

    def _call(self) -> Call:
        changed = {
            name: value
            for name, default in _defaults(type(self).__init__).items()
            if type(value := getattr(self, name, default)) is not type(default) or value != default
        }
        return Call(type(self).__name__, changed)

    def _method(self, design: Design) -> Procedure | Selector:
        raise NotImplementedError

    def _procedure(self, design: Design, update: Update, learners: dict[Role, Any]) -> Procedure:
        seed, known = as_seed(self.random_state), None
        if (population := _POPULATIONS[self.population]) is not None and design.data.n_arms > 2:
            raise InputError(
                f"population={self.population!r} is one of two arms, and the study has {design.data.n_arms}. "
                "Name two of them, with treated= and control=."
            )
        if "propensity" in learners and learners["propensity"] is None and design.roles.is_randomized:
            known = design.allocation.probability
            learners = {role: learner for role, learner in learners.items() if role != "propensity"}
        nuisances = {
            key: nuisance
            for role, learner in learners.items()
            for key, nuisance in Nuisance.read(learner, role, design, self.model, seed, self.n_jobs).items()
        }
        if not update.targeted:  # nothing else would compare the arms within blocks
            nuisances["outcome"] = replace(nuisances["outcome"], extra=design.data.score_columns)
        missingness = read_first_stage(self._missingness_learner(), design, seed, self.n_jobs)
        # The population's own arm is never weighted, so its chance needs no bound.
        low, high = self.propensity_bounds
        bounds = (max(0 if population == 0 else low, 1e-12), min(1 if population == 1 else high, 1 - 1e-12))
        return Procedure(
            self.model,
            update,
            nuisances,
            missingness,
            known,
            population,
            bounds,
            self.sample_effect,
            self.cross_fit,
            seed,
            self.n_jobs,
        )

    def _unadjusted(self, design: Design, run: Run, settings: InferenceSettings) -> Estimates | None:
        return unadjusted_estimates(design, run, settings, self._missingness_learner() == "glm")

    def _missingness_learner(self) -> Any:
        if self.missingness_learner is not None:
            return self.missingness_learner
        learner = self.outcome_learner
        library = learner.library if isinstance(learner, SuperLearner) else learner
        return library if library is None or isinstance(library, str) else "glm"


@cache
def _defaults(initializer: Callable[..., None]) -> dict[str, Any]:
    parameters = inspect.signature(initializer).parameters
    return {name: parameters[name].default for name in sorted(parameters) if name != "self"}
