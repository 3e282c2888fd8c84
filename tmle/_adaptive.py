"""`AdaptiveTMLE`: a trial's estimator, with its adjustment chosen from candidates named in advance."""

from collections.abc import Hashable
from typing import Any

from libraries import GLM, Lasso, SplineGLM
from superlearner_h._candidates import ClusterLevel, Pooled, columns_of
from superlearner_h._estimator import SuperLearner
from superlearner_h._folds import FEW_UNITS
from superlearner_h._library import name_items, resolve_library
from superlearner_h._messages import InputError
from superlearner_h._sample import Sample
from tmle._estimators import Estimator, find_fluctuation
from tmle._nuisance import Nuisance, Role
from tmle._selection import KNOWN, Selector
from tmle._study import Study


class AdaptiveTMLE(Estimator):
    """Adaptive pre-specification, for a trial with a known `assignment_probability`.

    It picks the outcome regression whose TMLE has the least cross-validated variance, and then the
    propensity score in the same way: the known one (`"none"`), or a logistic regression on the columns
    of another candidate. The other arguments are those of `TMLE`.

    Args:
        candidates: Name → outcome learner, which may be an ensemble; or anything that `library`
            accepts. `None` is no adjustment, each covariate alone at its own level, a linear model of
            the individual-level covariates, and models of all covariates where the trial is large enough.
    """

    def __init__(
        self,
        model: str = "I",
        *,
        candidates: Any = None,
        missingness_learner: Any = None,
        fluctuation: str = "arms",
        variance: str = "auto",
        confidence: float = 0.95,
        alternative: str = "two-sided",
        propensity_bounds: tuple[float, float] = (0.025, 0.975),
        sample_effect: bool = False,
        n_bootstrap: int = 500,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        super().__init__(
            missingness_learner, variance, confidence, alternative, n_bootstrap, n_jobs, random_state
        )
        self.model, self.candidates, self.fluctuation = model, candidates, fluctuation
        self.propensity_bounds, self.sample_effect = propensity_bounds, sample_effect

    def _name(self) -> str:
        return f"Adaptive TMLE-{self.model}"

    def _method(self, study: Study) -> Selector:
        if study.assignment_probability is None:
            raise InputError(
                "AdaptiveTMLE is for randomized trials: it chooses covariates for precision, and would leave "
                "confounders out. Give the trial's assignment_probability (--assignment-probability), or use "
                "TMLE for an observational study."
            )
        base = self._procedure(study, find_fluctuation(self.fluctuation), {"propensity": None})

        def read(learner: Any, role: Role) -> Nuisance:
            return Nuisance.read(learner, role, study, self.model, base.seed, self.n_jobs)

        outcome = {name: read(learner, "outcome") for name, learner in self._candidates(study).items()}
        level = ClusterLevel if self.model == "I" else Pooled
        propensity: dict[str, Nuisance] = {}
        for name, nuisance in outcome.items():
            if columns := _columns(nuisance, study):
                propensity[name if name != KNOWN else f"{name} (fitted)"] = read(
                    level(GLM(), columns), "propensity"
                )
        return Selector(base, outcome, propensity)

    def _candidates(self, study: Study) -> dict[str, Any]:
        given, sample = self.candidates, study._data.sample
        if given is None:
            return _default_candidates(sample, study._data.n_units)
        if isinstance(given, SuperLearner):
            return {"ensemble": given}
        if isinstance(given, str) or callable(given):
            return dict(resolve_library(given, sample, "cluster"))
        return name_items(given)


def _columns(nuisance: Nuisance, study: Study) -> list[Hashable]:
    """List the covariates that any member of a candidate uses."""
    asked = [columns_of(candidate) for candidate in nuisance.plan.library.values()]
    return [name for name in study.covariates if any(columns is None or name in columns for columns in asked)]


def _default_candidates(sample: Sample, units: int) -> dict[str, Any]:
    covariates, clusters, rows = sample.covariates, len(sample.clusters), len(sample.outcome)
    individual = [name for name in sample.offered if covariates.varies[covariates.positions[name]].any()]
    candidates: list[tuple[str, Any]] = [(KNOWN, ClusterLevel(GLM(), []))]
    for name in sample.offered:
        candidates.append((str(name), (Pooled if name in individual else ClusterLevel)(GLM(), [name])))
    # Rows pay for these slopes, so few clusters can afford them. A line also follows a skewed
    # covariate, such as a count, where a logistic curve overshoots.
    if individual and rows >= 20 * len(sample.features(individual)[1:]):
        candidates.append(("all individual-level", Pooled(GLM("gaussian"), individual)))
    features = sample.features(None)[1:]
    between = len(features) - int(covariates.varies[features].sum())
    if len(sample.offered) > 1 and clusters >= 10 * (between + 2) and rows >= 20 * len(features):
        candidates.append(("all", Pooled(GLM())))
    if units > FEW_UNITS and features:
        if between < len(features) <= clusters / 10:
            candidates.append(("all with context", Pooled(GLM(), context=True)))
        if rows >= 50 * len(features):
            candidates.append(("all with splines", Pooled(SplineGLM())))
        if len(features) >= 5:
            candidates.append(("all by lasso", Pooled(Lasso())))
    return name_items(candidates)
