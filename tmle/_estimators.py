"""The estimators. Each holds its settings, and `fit(study)` returns a `Result`."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from superlearner_h._ensemble import as_seed
from superlearner_h._estimator import SuperLearner
from superlearner_h._isolation import single_threaded
from superlearner_h._messages import InputError, check_choice, check_count, check_probability, warn
from superlearner_h._parallel import kept_threads
from tmle._contrasts import Effects
from tmle._missing import Missingness
from tmle._nuisance import Nuisance, Role
from tmle._procedure import Procedure
from tmle._result import Result, build_result
from tmle._selection import Selector
from tmle._study import Study
from tmle._targeting import Update, fluctuate_arms, fluctuate_difference, plug_in, reweight
from tmle._variance import METHODS, Problem

_BOUNDS = (0.025, 0.975)
_FLUCTUATIONS: dict[str, Update] = {"arms": fluctuate_arms, "difference": fluctuate_difference}


class Estimator(BaseEstimator):
    """What the estimators share. Settings that one of them does not take have these values."""

    model = "I"
    outcome_learner: Any = "glm"
    propensity_bounds = _BOUNDS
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
        result = self._estimate(study)
        for message in result.warnings:
            warn(message)
        return result

    def _estimate(self, study: Study) -> Result:
        if not isinstance(study, Study):
            raise InputError(
                f"fit takes a Study, not a {type(study).__name__}. Write fit(Study(data, cluster=...))."
            )
        self._check()
        data = study._data
        with single_threaded(), kept_threads():
            method = self._method(study)
            run = method.run(data, keep_folds=self.variance == "auto")
            ratios = run.procedure.update is not fluctuate_difference
            effects = Effects.choose(run.solution.means, data.observed_means, study._scale, ratios)
            uncertainty = METHODS[self.variance](Problem(method, data, run, effects, self.n_bootstrap))
        return build_result(self, study, run, effects, uncertainty)

    def _check(self) -> None:
        check_choice("model", self.model, ["I", "II"])
        check_choice("variance", self.variance, list(METHODS))
        check_choice("alternative", self.alternative, ["two-sided", "less", "greater"])
        check_probability("confidence", self.confidence)
        check_count("n_bootstrap", self.n_bootstrap, 2)
        bounds = self.propensity_bounds
        if np.shape(bounds) != (2,) or not 0 <= bounds[0] < bounds[1] <= 1:
            raise InputError(
                f"propensity_bounds must be two increasing numbers from 0 to 1, and is {bounds!r}."
            )

    def _name(self) -> str:
        return type(self).__name__

    def _method(self, study: Study) -> Procedure | Selector:
        raise NotImplementedError

    def _procedure(self, study: Study, update: Update, learners: dict[Role, Any]) -> Procedure:
        seed, known, missingness = as_seed(self.random_state), None, None
        if "propensity" in learners and learners["propensity"] is None and study.assignment_probability:
            known = study.assignment_probability
            learners = {role: learner for role, learner in learners.items() if role != "propensity"}
        nuisances = {
            str(role): Nuisance.read(learner, role, study, self.model, seed, self.n_jobs)
            for role, learner in learners.items()
        }
        if study._data.observed is not None:
            missingness = Missingness.read(self._missingness_learner(), study, self.model, seed, self.n_jobs)
        bounds = (max(self.propensity_bounds[0], 1e-12), min(self.propensity_bounds[1], 1 - 1e-12))
        return Procedure(
            self.model,
            update,
            nuisances,
            missingness,
            known,
            bounds,
            self.sample_effect,
            self.cross_fit,
            seed,
            self.n_jobs,
        )

    def _missingness_learner(self) -> Any:
        if self.missingness_learner is not None:
            return self.missingness_learner
        learner = self.outcome_learner
        library = learner.library if isinstance(learner, SuperLearner) else learner
        return library if library is None or isinstance(library, str) else "glm"


def find_fluctuation(name: str) -> Update:
    """Return the targeting step of that name."""
    check_choice("fluctuation", name, list(_FLUCTUATIONS))
    return _FLUCTUATIONS[name]


class TMLE(Estimator):
    """The hierarchical TMLE of Balzer, Zheng, van der Laan and Petersen.

    A learner is one candidate, a `SuperLearner`, or anything that its `library` accepts.

    Args:
        model: `"I"` estimates the propensity score and targets at the cluster level. `"II"` does both
            at the individual level, and assumes more.
        outcome_learner: The learner of the outcome regression, which always gets the exposure too.
            `None` is the default library.
        propensity_learner: The learner of the propensity score. `None` is the study's
            `assignment_probability` if it has one, and otherwise the default library.
        missingness_learner: The learner of the chance that an outcome is observed, and of its value
            where it is not. `None` is the outcome learner's library if that has a name, or else `"glm"`.
        fluctuation: `"arms"` targets both means. `"difference"` targets their difference alone, as the
            authors' code does, and reports no ratios.
        variance: `"auto"`, `"influence"`, `"cross_validated"`, `"jackknife"` or `"bootstrap"`.
        confidence: The level of the intervals, which are always two-sided.
        alternative: `"two-sided"`, or `"less"` or `"greater"` for a one-sided test that the treated
            mean is below or above the control mean.
        propensity_bounds: Estimated propensity scores are truncated to these.
        sample_effect: Make inference about the study's own clusters, not their population.
        cross_fit: Target out-of-fold predictions (cross-validated TMLE). The outer folds are the outcome
            learner's `cv` if it has one, and otherwise 10.
        n_bootstrap: The number of resamples under `variance="bootstrap"`.
        n_jobs: The number of workers, as in joblib. It never changes a result.
        random_state: The seed of folds, learners and resamples.
    """

    def __init__(
        self,
        model: str = "I",
        *,
        outcome_learner: Any = None,
        propensity_learner: Any = None,
        missingness_learner: Any = None,
        fluctuation: str = "arms",
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        propensity_bounds: tuple[float, float] = _BOUNDS,
        sample_effect: bool = False,
        cross_fit: bool = False,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            missingness_learner, variance, confidence, alternative, n_bootstrap, n_jobs, random_state
        )
        self.model, self.fluctuation = model, fluctuation
        self.outcome_learner, self.propensity_learner = outcome_learner, propensity_learner
        self.propensity_bounds, self.sample_effect, self.cross_fit = (
            propensity_bounds,
            sample_effect,
            cross_fit,
        )

    def _name(self) -> str:
        return f"{'Cross-validated ' if self.cross_fit else ''}TMLE-{self.model}"

    def _method(self, study: Study) -> Procedure:
        learners: dict[Role, Any] = {"outcome": self.outcome_learner, "propensity": self.propensity_learner}
        return self._procedure(study, find_fluctuation(self.fluctuation), learners)


class Unadjusted(Estimator):
    """Compare the arms' mean outcomes. Covariates serve only to adjust for missing outcomes.

    The arguments are those of `TMLE`.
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
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            missingness_learner, variance, confidence, alternative, n_bootstrap, n_jobs, random_state
        )
        self.sample_effect = sample_effect

    def _method(self, study: Study) -> Procedure:
        return self._procedure(study, reweight, {})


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
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        propensity_bounds: tuple[float, float] = _BOUNDS,
        cross_fit: bool = False,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            missingness_learner, variance, confidence, alternative, n_bootstrap, n_jobs, random_state
        )
        self.model, self.propensity_learner = model, propensity_learner
        self.propensity_bounds, self.cross_fit = propensity_bounds, cross_fit

    def _method(self, study: Study) -> Procedure:
        return self._procedure(study, reweight, {"propensity": self.propensity_learner})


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
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        sample_effect: bool = False,
        cross_fit: bool = False,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            missingness_learner, variance, confidence, alternative, n_bootstrap, n_jobs, random_state
        )
        self.model, self.outcome_learner = model, outcome_learner
        self.sample_effect, self.cross_fit = sample_effect, cross_fit

    def _name(self) -> str:
        return "G-computation"

    def _method(self, study: Study) -> Procedure:
        return self._procedure(study, plug_in, {"outcome": self.outcome_learner})
