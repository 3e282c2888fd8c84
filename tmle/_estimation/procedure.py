"""One whole estimation, from a study's arrays to its means, and the same on training folds."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from superlearner_h._data import Array, Clusters, chunks, sum_by
from superlearner_h._ensemble import FEW_UNITS, Ensemble, Plan
from tmle._design import StudyData
from tmle._notes import Note

from .bounds import ScoreBounds
from .choice import Choice
from .missing import Completion, Missingness
from .nuisance import Nuisance, NuisanceFit
from .observations import Observations, Solution
from .targeting import REWEIGHT, Update, check_every_arm, weighted

_CROSS_FIT_FOLDS = 10
# The most rows, over all their folds, that are targeted at once.
_AT_ONCE = 2**14


@dataclass(frozen=True, eq=False)
class FoldSolutions:
    """The estimate on each training fold. `held_out` joins what each fold predicts for its own units."""

    folds: Array
    means: Array
    whole_sample_means: Array
    held_out: Solution

    def influence(self, observations: Observations, sample_effect: bool) -> Array:
        """Return each unit's influence curve under the fit that left it out."""
        return observations.to_units(self.held_out.influence(observations, sample_effect))


@dataclass(frozen=True, eq=False)
class Run:
    """Everything that one estimation produced. `propensity` goes by arm, and is not yet truncated.

    `predicted` is what the `fits` gave to the targeting step. An adaptive selection leaves its `choices`,
    and a warning for each of its `failures`.
    """

    procedure: "Procedure"
    completion: Completion
    observations: Observations
    propensity: Array
    solution: Solution
    fits: dict[str, NuisanceFit]
    predicted: dict[str, list[Array]]
    fold_ensembles: dict[str, list[Ensemble]] = field(default_factory=dict)
    by_fold: FoldSolutions | None = None
    choices: dict[str, Choice] = field(default_factory=dict)
    failures: tuple[Note, ...] = ()

    def refitted(self) -> FoldSolutions:
        """Repeat the estimation on each training fold, ensemble weights included."""
        if self.by_fold is not None:
            return self.by_fold
        data, procedure = self.completion.data, self.procedure
        folds = procedure.outer_folds(data)[0]
        ensembles = {role: each.fit_by_fold(data, folds) for role, each in procedure.nuisances.items()}
        return procedure.solve_by_fold(self.observations, folds, procedure.predict(ensembles, data))

    def reused(self) -> FoldSolutions:
        """Do the same with the ensemble weights held, which lets the cross-validation's own fits serve."""
        if self.by_fold is not None:
            return self.by_fold
        data, procedure = self.completion.data, self.procedure
        folds = procedure.outer_folds(data)[0]
        ensembles = {role: fit.by_fold(data, folds) for role, fit in self.fits.items()}
        return procedure.solve_by_fold(self.observations, folds, procedure.predict(ensembles, data))

    def means_with(self, data: StudyData) -> Array:
        """Estimate again with the covariates of `data`, and the ensemble weights held."""
        procedure = self.procedure
        observations = procedure.observations(replace(self.completion, data=data))
        ensembles = {role: [fit.on(data)] for role, fit in self.fits.items()}
        return procedure.target(observations, procedure.predict(ensembles, data)).means

    @cached_property
    def truncated(self) -> int:
        """The number of observations whose propensity scores lay outside the bounds."""
        return int((self.procedure.truncated(self.propensity) != self.propensity).any(axis=1).sum())

    @cached_property
    def effective_clusters(self) -> Array:
        """Kish's effective number of clusters in each arm. One without an outcome is none."""
        assignments, completion = self.observations.assignments, self.completion
        weights = assignments.sum(assignments.weights[:, None] * self.solution.clever)
        weights = sum_by(completion.data.clusters, weights * completion.information[:, None])
        return weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Procedure:
    """An estimator's recipe.

    Without a propensity learner the score is the design score if that varies, or else `known`, or else the
    arms' shares. `population` is the arm among which the effect is wanted, or None for all.
    """

    model: str
    update: Update
    nuisances: dict[str, Nuisance]
    missingness: Missingness | None
    known: tuple[float, ...] | None
    population: int | None
    bounds: ScoreBounds
    sample_effect: bool
    cross_fit: bool
    seed: int
    repeats: int
    n_jobs: int | None

    @property
    def steps(self) -> list[str]:
        """The keys of the nuisances that make up the propensity score, in order."""
        return [key for key, nuisance in self.nuisances.items() if nuisance.role == "propensity"]

    @property
    def plans(self) -> list[Plan]:
        """Those of all the ensembles that it fits."""
        plans = [nuisance.plan for nuisance in self.nuisances.values()]
        return plans if self.missingness is None else [*plans, self.missingness.plan]

    def anew(self) -> "Procedure":
        """Return the recipe for a resampled study."""
        return replace(self, nuisances={role: nuisance.anew() for role, nuisance in self.nuisances.items()})

    def run(self, data: StudyData, *, keep_folds: bool = False) -> Run:
        """Estimate the arms' means."""
        return self.finish(self.complete(data), keep_folds=keep_folds)

    def complete(self, data: StudyData) -> Completion:
        """Deal with missing or censored outcomes."""
        if self.missingness is None:
            return Completion(data, data.sample.outcome)
        return self.missingness.complete(data)

    def observations(self, completion: Completion) -> Observations:
        """Move to the level of targeting."""
        data, outcome = completion.data, completion.pseudo_outcome
        assignments, exposure, score = data.assignments, data.exposure, data.score
        if self.model == "II":
            exposure = assignments.spread(exposure)
            score = None if score is None else assignments.spread(score)
        else:
            outcome = assignments.mean(outcome).clip(outcome.min(), outcome.max())
            assignments = Clusters(np.ones(len(assignments), dtype=int), assignments.totals)
        design = data.sample.units, score, data.strata, self.population
        return Observations(exposure, data.n_arms, outcome, data.family, assignments, *design)

    def finish(self, completion: Completion, *, keep_folds: bool = False) -> Run:
        """Fit the nuisance functions and target. Under `cross_fit`, out-of-fold predictions are targeted."""
        fits = {key: self._fit(each, completion.data, keep_folds) for key, each in self.nuisances.items()}
        # Held-out residuals are larger, and a fitted score would stretch their noise over the other arms.
        if self.steps and "outcome" in fits and fits["outcome"].out_of_fold:
            return replace(self, update=weighted(self.update)).run_with(fits, completion)
        return self.run_with(fits, completion)

    def run_with(self, fits: dict[str, NuisanceFit], completion: Completion) -> Run:
        """Target the predictions of nuisance functions that are already fitted."""
        observations, data = self.observations(completion), completion.data
        assignments, strata = observations.assignments, observations.strata
        ensembles: dict[str, list[Ensemble]] = {}
        if self.cross_fit:
            folds, *others = self.outer_folds(data)
            ensembles, by_fold, predicted = self._cross_fit(data, assignments, folds)
            repeated = [predicted, *(self._cross_fit(data, assignments, each)[2] for each in others)]
            predicted = {role: [np.mean([each[role][0] for each in repeated], axis=0)] for role in fits}
        else:
            predicted = self.predict({role: [fit.targeted] for role, fit in fits.items()}, data)
        propensity = self._nuisances(observations, assignments.weights, _first(predicted))[1]
        solution = self.target(observations, predicted)
        if strata is not None and strata.fitted is None and self.steps:
            fitted = assignments.mean(self.truncated(propensity))
            observations = replace(observations, strata=replace(strata, fitted=fitted))
        solutions = self.solve_by_fold(observations, folds, by_fold) if self.cross_fit else None
        return Run(
            self, completion, observations, propensity, solution, fits, predicted, ensembles, solutions
        )

    def _fit(self, nuisance: Nuisance, data: StudyData, keep_folds: bool) -> NuisanceFit:
        if self.update.targeted or nuisance.role == "propensity":
            return nuisance.fit_for_targeting(data, keep_folds=keep_folds)
        return nuisance.fit(data, keep_folds=keep_folds)

    def _cross_fit(
        self, data: StudyData, assignments: Clusters, folds: Array
    ) -> tuple[dict[str, list[Ensemble]], dict[str, list[Array]], dict[str, list[Array]]]:
        """Return each training fold's ensembles, their predictions, and those that are out of fold."""
        ensembles = {role: each.fit_by_fold(data, folds) for role, each in self.nuisances.items()}
        by_fold, rows = (
            self.predict(ensembles, data),
            (assignments.spread(folds), np.arange(len(assignments.weights))),
        )
        return ensembles, by_fold, {role: [np.array(values)[rows]] for role, values in by_fold.items()}

    def outer_folds(self, data: StudyData) -> list[Array]:
        """Return the folds on which the estimation is repeated: the ensemble's own, where they will do."""
        first = next(iter(self.nuisances.values()), None)
        own = None if first is None or first.cv is None else first.folds(data)
        if self.cross_fit:
            return (
                own[: self.repeats] if own else data.repeated_folds(_CROSS_FIT_FOLDS, self.seed, self.repeats)
            )
        if own and data.n_units > FEW_UNITS and own[0].max() >= 4:
            return own
        return [data.folds(None, self.seed if first is None else first.plan.seed)]

    def predict(self, ensembles: dict[str, list[Ensemble]], data: StudyData) -> dict[str, list[Array]]:
        """Predict the whole study with each role's ensembles."""
        return {role: self.nuisances[role].predict(each, data) for role, each in ensembles.items()}

    def target(self, observations: Observations, predicted: dict[str, list[Array]]) -> Solution:
        """Target these predictions on the whole study."""
        weights = observations.assignments.weights
        return self._solve(observations, weights, *self._nuisances(observations, weights, _first(predicted)))

    def solve_by_fold(
        self, observations: Observations, folds: Array, predicted: dict[str, list[Array]]
    ) -> FoldSolutions:
        """Target on each training fold, given that fold's predictions for the whole study."""
        weights, labels = observations.assignments.weights, observations.assignments.spread(folds)
        means, whole = np.empty((2, folds.max() + 1, observations.n_arms))
        fitted, clever = np.empty((2, len(weights), observations.n_arms))
        levels, corrections = np.zeros(len(folds)), np.zeros((len(folds), observations.n_arms))
        for batch in chunks(len(means), max(_AT_ONCE // len(weights), 1)):
            left_out = np.arange(len(means))[batch, None]
            training = weights * (labels != left_out)
            check_every_arm(observations, training)
            stacked = {key: _stacked(each[batch]) for key, each in predicted.items()}
            solution = self._solve(observations, training, *self._nuisances(observations, training, stacked))
            mixes = [observations.average(each, solution.fitted) for each in (weights, training)]
            means[batch], whole[batch] = solution.means, solution.means + mixes[0] - mixes[1]
            rows, units = np.nonzero(labels == left_out), np.nonzero(folds == left_out)
            fitted[rows[1]], clever[rows[1]] = solution.fitted[rows], solution.clever[rows]
            if isinstance(solution.levels, np.ndarray) and isinstance(solution.corrections, np.ndarray):
                levels[units[1]], corrections[units[1]] = solution.levels[units], solution.corrections[units]
        held_out = Solution(means[labels], fitted, clever, levels, corrections)
        return FoldSolutions(folds, means, whole, held_out)

    def unadjusted(self) -> "Procedure":
        """Return the recipe that compares the arms' plain means, at the same level."""
        return replace(self, update=REWEIGHT, nuisances={}, known=None, population=None)

    def truncated(self, propensity: Array) -> Array:
        """Keep estimated scores within the bounds. A known one is used as it is."""
        if not self.steps:
            return propensity
        return propensity.clip(self.bounds.low, self.bounds.high)

    def _nuisances(
        self, observations: Observations, weights: Array, predicted: dict[str, Array]
    ) -> tuple[Array, Array]:
        initial = predicted.get("outcome", np.empty(0))
        if self.steps:
            left, shares = np.ones(weights.shape), []
            for key in self.steps:
                shares.append(left * predicted[key])
                left = left * (1 - predicted[key])
            return initial, np.stack([*shares, left], axis=-2).swapaxes(-1, -2)
        if observations.score is not None:
            return initial, np.broadcast_to(observations.score, (*weights.shape, observations.n_arms))
        same = self.known or weights @ observations.arms / weights.sum(axis=-1, keepdims=True)
        return initial, (np.array(same)[..., None] * np.ones(weights.shape)[..., None, :]).swapaxes(-1, -2)

    def _solve(
        self, observations: Observations, weights: Array, initial: Array, propensity: Array
    ) -> Solution:
        solution = self.update.solve(observations, weights, initial, bounded := self.truncated(propensity))
        return solution.stratified(observations, weights, bounded if self.steps else None)


def _first(predicted: dict[str, list[Array]]) -> dict[str, Array]:
    return {key: each[0] for key, each in predicted.items()}


def _stacked(by_fold: list[Array]) -> Array:
    """Give the predictions a first axis of folds, and keep each arm's column in one piece."""
    return np.moveaxis(np.array([each.T for each in by_fold]), -1, 1)
