"""What the estimators share: each holds its settings, and `fit(study)` returns a `Result`."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

from sklearn.base import BaseEstimator

from superlearner_h._ensemble import as_seed, library_parts, statistics_of
from superlearner_h._estimator import SuperLearner, as_regressor
from superlearner_h._support import InputError, check_choice, check_count, kept_threads, single_threaded, warn
from tmle._design import Design, Study, assumption_notes, design_of, needs_imputation, with_statistics
from tmle._estimation import (
    Nuisance,
    Procedure,
    Role,
    Run,
    Selector,
    Update,
    read_first_stage,
    run_notes,
    score_bounds,
    suited_to_scores,
)
from tmle._inference import MEANS, Inference, InferenceSettings, infer, offered_kinds
from tmle._results import (
    Findings,
    Result,
    changed_arguments,
    diagnostic_notes,
    facts_of_run,
    measure,
    result_of,
)

from .repeating import ORDINAL_KINDS, Fitted, by_cut_points, by_imputations, seed_notes
from .unadjusted import unadjusted_estimates

_POPULATIONS = {"all": None, "treated": 0, "control": 1}


class Estimator(BaseEstimator):
    """What the estimators share. Settings that one of them does not take have these values."""

    model, population, fluctuation = "I", "all", "arms"
    outcome_learner: Any = "glm"
    propensity_learner: Any = None
    propensity_bounds: tuple[float, float] | None = None
    sample_effect, cross_fit = False, False
    repeats: int
    missingness_learner: Any
    variance: str
    confidence: float
    alternative: str
    n_bootstrap: int
    n_jobs: int | None
    random_state: int | None

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of `__init__` as they are, as scikit-learn asks."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def fit(self, study: Study) -> Result:
        """Estimate the effect. The estimator itself is left unchanged."""
        result = self._result(design_of(study))
        for message in result.warnings:
            warn(message)
        return result

    def _result(self, design: Design) -> Result:
        return analyze(self, design)[0]

    def _check(self, design: Design) -> None:
        self._prepare(design)

    def _check_run(self, run: Run) -> None:
        """Refuse a fit that this estimator cannot use."""

    def _call(self) -> tuple[str, dict[str, Any]]:
        return type(self).__name__, changed_arguments(self, _defaults(type(self).__init__))

    def _prepare(self, design: Design) -> tuple[Procedure | Selector, InferenceSettings]:
        """Check the settings against the study, without fitting anything."""
        settings = InferenceSettings(self.variance, self.confidence, self.alternative, self.n_bootstrap)
        check_choice("model", self.model, ["I", "II"])
        check_choice("population", self.population, list(_POPULATIONS))
        check_count("repeats", self.repeats, 1)
        if self.fluctuation == "difference" and design.rows.outcome.levels:
            raise InputError(
                "An Ordinal needs each arm's own shares, which fluctuation='difference' does not target. "
                "Use 'arms'."
            )
        return self._method(design), settings

    def _name(self) -> str:
        return type(self).__name__

    def _method(self, design: Design) -> Procedure | Selector:
        raise NotImplementedError

    def _method_with(self, design: Design, seed: int) -> Procedure | Selector:
        other = copy.copy(self)
        other.random_state = seed
        return type(self)._method(other, design)

    def _procedure(self, design: Design, update: Update, learners: dict[Role, Any]) -> Procedure:
        seed, known = as_seed(self.random_state), None
        if (population := _POPULATIONS[self.population]) is not None and design.data.n_arms > 2:
            raise InputError(
                f"population={self.population!r} is one of two arms, and the study has {design.data.n_arms}. "
                "Name two of them, with treated= and control=."
            )
        if "propensity" in learners and learners["propensity"] is None and design.layout.randomized:
            known = design.comparison.probability
            learners = {role: learner for role, learner in learners.items() if role != "propensity"}
        shared = seed, self.repeats, self.n_jobs
        nuisances = {
            key: nuisance
            for role, learner in learners.items()
            for key, nuisance in Nuisance.read(learner, role, design, self.model, *shared).items()
        }
        if not update.targeted:  # nothing else would compare the arms within blocks
            nuisances["outcome"] = replace(nuisances["outcome"], extra=design.data.columns.score)
        missingness = read_first_stage(self._missingness_learner(), design, *shared)
        bounds = score_bounds(self.propensity_bounds, design.data, population)
        if "propensity" in learners:
            update = suited_to_scores(update, bounds.low.min())
        settings = self.sample_effect, self.cross_fit, *shared
        return Procedure(self.model, update, nuisances, missingness, known, population, bounds, *settings)

    def _unadjusted(self, design: Design, run: Run, settings: InferenceSettings) -> Inference | None:
        return unadjusted_estimates(design, run, settings, self._missingness_learner() == "glm")

    def _missingness_learner(self) -> Any:
        if self.missingness_learner is not None:
            return self.missingness_learner
        learner = as_regressor(self.outcome_learner)
        library = learner.library if isinstance(learner, SuperLearner) else learner
        if library is None:
            return None
        return next((part for part in library_parts(library) if isinstance(part, str)), "glm")


def estimate(estimator: Estimator, design: Design, *, beside: bool = False) -> Fitted:
    """Estimate the means of one number per row, and their contrasts. `beside` adds the unadjusted ones."""
    design = _with_summaries(estimator, design)
    with single_threaded(), kept_threads():
        once = partial(_estimate_once, estimator, beside=beside)
        if _imputes(estimator, design):
            return by_imputations(design, once, as_seed(estimator.random_state), estimator.repeats)
        return once(design)


def _with_summaries(estimator: Estimator, design: Design) -> Design:
    """With an individual exposure, the summaries of clusters that candidates ask for must be columns."""
    if not design.layout.individual:
        return design
    plans = estimator._prepare(design)[0].plans
    candidates = [candidate for plan in plans for candidate in plan.library.values()]
    return with_statistics(design, [statistic for each in candidates for statistic in statistics_of(each)])


def _estimate_once(estimator: Estimator, design: Design, *, beside: bool) -> Fitted:
    method, settings = estimator._prepare(design)
    run = method.run(design.data, keep_folds=estimator.variance == "auto")
    estimator._check_run(run)
    inference = infer(design, method, run, settings)
    unadjusted = estimator._unadjusted(design, run, settings) if beside else None
    return Fitted(run, inference, unadjusted, [*run_notes(design, run), *diagnostic_notes(design, run)])


def _imputes(estimator: Estimator, design: Design) -> bool:
    """Tell whether there are covariates to impute, and a model that gets them."""
    if not needs_imputation(design):
        return False
    method = estimator._prepare(design)[0]
    return isinstance(method, Selector) or bool(method.nuisances) or method.missingness is not None


def analyze(estimator: Estimator, design: Design) -> tuple[Result, Run]:
    """Do as `fit`, without raising the warnings. Also return the run."""
    design = _with_summaries(estimator, design)
    with single_threaded(), kept_threads():
        one, is_ordinal = partial(estimate, estimator, beside=True), bool(design.rows.outcome.levels)
        fitted = by_cut_points(design, one) if is_ordinal else one(design)
        run, inference = fitted.run, fitted.inference
        facts, measures = (
            facts_of_run(estimator._name(), estimator._call(), design, run),
            measure(design, run),
        )
        notes = [
            *design.notes,
            *fitted.notes,
            *assumption_notes(design, estimator.model == "II"),
            *inference.notes,
        ]
        if estimator.variance == "auto" and not is_ordinal and not _imputes(estimator, design):
            notes += seed_notes(design, run, inference, partial(estimator._method_with, design))
    return result_of(
        Findings(design, facts, inference, fitted.unadjusted, measures, notes, fitted.shares)
    ), run


def check_estimator(estimator: Any, study: Study, contrast: str = "difference") -> None:
    """Refuse, before anything is fitted, a study or a contrast that one of our estimators cannot take."""
    if isinstance(estimator, Estimator):
        design = design_of(study)
        estimator._check(design)
        kinds = offered_kinds(design.scale, estimator.fluctuation != "difference")
        if contrast not in (*MEANS, *(ORDINAL_KINDS if design.rows.outcome.levels else kinds)):
            raise InputError(
                f"{estimator._name()} reports no {contrast} for this study. A ratio needs an outcome that is "
                "never negative, an odds ratio one from 0 to 1, and both need fluctuation='arms'. A win "
                "probability needs an Ordinal. Compare the difference."
            )


@cache
def _defaults(initializer: Callable[..., None]) -> dict[str, Any]:
    parameters = inspect.signature(initializer).parameters
    return {name: parameters[name].default for name in sorted(parameters) if name != "self"}
