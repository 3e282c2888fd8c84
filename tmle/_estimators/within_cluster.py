"""`WithinCluster`: the estimator of a stepped wedge, a crossover, or a trial with baseline periods."""

import copy
from itertools import islice
from typing import Any

from superlearner_h._ensemble import as_seed
from superlearner_h._support import check_choice, check_count, kept_threads, single_threaded
from tmle._design import Design, imputed_designs, needs_imputation
from tmle._estimation import Completion, Nuisance, first_stage_notes, read_first_stage
from tmle._inference import InferenceSettings
from tmle._results import Result, result_of

from .base import Estimator
from .repeating import WHOLE_IMPUTATIONS
from .within import NAME, Prepared, analyze_within, check_within


class WithinCluster(Estimator):
    """Generalized least squares on the cluster-periods, which also compares each cluster with itself.

    It has a level for every period in every stratum, and uses all periods. The working covariance is
    estimated, and the jackknife holds whether or not that is right. In an observational study each cluster
    has a fixed effect, and the estimate assumes parallel trends. The other arguments are those of `TMLE`.

    Args:
        effect: `"average"` is the mean of the effects 1, 2, … periods since the switch. `"by_time"` puts each
            of those in the table too. `"constant"` assumes that they are equal, which is more precise, but
            can have the wrong sign if they are not.
        outcome_learner: The learner whose out-of-fold prediction brings in the covariates.
    """

    variance, n_bootstrap = "auto", 2
    effect: str
    _only_times: frozenset[int] | None = None

    def __init__(
        self,
        effect: str = "average",
        outcome_learner: Any = "glm",
        *,
        missingness_learner: Any = None,
        confidence: float = 0.95,
        alternative: str = "two-sided",
        repeats: int = 1,
        n_jobs: int | None = None,
        random_state: int | None = 0,
    ) -> None:
        self._keep(locals())

    def _name(self) -> str:
        return NAME

    def _settings(self) -> InferenceSettings:
        check_choice("effect", self.effect, ["average", "constant", "by_time"])
        check_count("repeats", self.repeats, 1)
        return InferenceSettings(self.variance, self.confidence, self.alternative, self.n_bootstrap)

    def _check(self, design: Design) -> None:
        self._settings()
        Nuisance.read(
            self.outcome_learner, "outcome", check_within(design), "I", 0, self.repeats, self.n_jobs
        )

    def _result(self, design: Design) -> Result:
        settings, seed = self._settings(), as_seed(self.random_state)
        with single_threaded(), kept_threads():
            every = check_within(design)
            designs = [every]
            if needs_imputation(every):
                designs = list(islice(imputed_designs(every, seed), WHOLE_IMPUTATIONS * self.repeats))
            imputations = [self._fit_learners(imputed, seed) for imputed in designs]
            found = analyze_within(
                every, imputations, self.effect, self._only_times, settings, self._call(), seed
            )
        return result_of(found)

    def _fit_learners(self, design: Design, seed: int) -> Prepared:
        shared, data = (seed, self.repeats, self.n_jobs), design.data
        (nuisance,) = Nuisance.read(self.outcome_learner, "outcome", design, "I", *shared).values()
        stage = read_first_stage(self._missingness_learner(), design, *shared)
        completion = stage.complete(data) if stage else Completion(data, data.sample.outcome)
        fit = nuisance.fit(completion.data, keep_folds=True) if design.roles.covariates else None
        return Prepared(design, completion, fit, first_stage_notes(design, stage, completion))


def at_times(estimator: WithinCluster, times: frozenset[int]) -> WithinCluster:
    """Return a copy that reports these times since the switch, and averages over them alone."""
    restricted = copy.copy(estimator)
    restricted._only_times = times  # noqa: SLF001
    return restricted
