"""Adaptive pre-specification: choose the adjustment with the least cross-validated variance."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.stats import entropy

from superlearner_h._clusters import Array
from superlearner_h._messages import InputError, shown
from tmle._data import StudyData
from tmle._nuisance import Nuisance
from tmle._procedure import FoldSolutions, Procedure, Run
from tmle._targeting import Observations

KNOWN = "none"
_DRAWS = 4000


@dataclass(frozen=True, eq=False)
class Choice:
    """One round of selection. `losses` is candidates × units: the squared held-out influence curve."""

    names: list[str]
    losses: Array

    @property
    def best(self) -> int:
        """The candidate of least risk; among equals, the first."""
        risks = self.losses.mean(axis=1)
        return int(np.argmax(risks <= risks.min() * (1 + 1e-9)))

    def optimism(self) -> float:
        """Return the factor by which having won flatters the winner's risk (the winner's curse).

        The winner's luck is averaged over the redraws that it wins again. Other winners' luck does not
        count, or one wild candidate that was rightly passed over would widen the interval.
        """
        (luck, winners), risk = self._redraws, self.losses[self.best].mean()
        again = luck[winners == self.best, self.best]
        return float(1 + max(-again.mean(), 0) / risk) if len(again) and risk else 1.0

    def rivals(self) -> float:
        """Return the effective number of other candidates that could have won."""
        return float(np.exp(entropy(np.bincount(self._redraws[1]))) - 1)

    @cached_property
    def _redraws(self) -> tuple[Array, Array]:
        """Draw the risks' errors from their normal approximation. Return them, and each draw's winner."""
        risks, units = self.losses.mean(axis=1), self.losses.shape[1]
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(self.losses)) / units)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        luck = np.random.default_rng(0).normal(size=(_DRAWS, len(risks))) @ root
        luck = np.concatenate([luck, -luck])
        redrawn = risks + luck
        ties = redrawn <= redrawn.min(axis=1, keepdims=True) + 1e-6 * risks[self.best]
        return luck, np.where(ties[:, self.best], self.best, ties.argmax(axis=1))


@dataclass(frozen=True, eq=False)
class Selection:
    """The two rounds, and the candidates that failed."""

    choices: dict[str, Choice]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Selector:
    """Runs `base` with the outcome regression, and then the propensity score, that do best."""

    base: Procedure
    outcome: dict[str, Nuisance]
    propensity: dict[str, Nuisance]

    def anew(self) -> "Selector":
        """Return the recipe for a resampled study."""
        return replace(self, outcome={name: nuisance.anew() for name, nuisance in self.outcome.items()})

    def run(self, data: StudyData, *, keep_folds: bool = False) -> Run:
        """Select, and estimate with the selected pair."""
        completion, observations = self.base.begin(data)
        data, warnings = completion.data, list[str]()
        folds = data.folds(None, self.base.seed)

        def predictions(nuisances: dict[str, Nuisance]) -> dict[str, list[Array]]:
            found = {}
            for name, nuisance in nuisances.items():
                try:
                    found[name] = nuisance.predict(nuisance.fit_by_fold(data, folds), data)
                except InputError as error:
                    reason = str(error).removeprefix("Every candidate failed. ")
                    warnings.append(
                        f"The {nuisance.role} candidate {shown(name)} failed and was dropped. {reason}"
                    )
            return found

        def trial(
            nuisances: dict[str, Nuisance], predicted: dict[str, list[Array]]
        ) -> tuple[Procedure, FoldSolutions]:
            procedure = replace(self.base, nuisances=nuisances)
            return procedure, procedure.solve_by_fold(observations, folds, predicted)

        outcomes = predictions(self.outcome)
        if not outcomes:
            raise InputError(f"Every candidate failed. {' '.join(warnings)}")
        trials = {
            name: trial({"outcome": self.outcome[name]}, {"outcome": p}) for name, p in outcomes.items()
        }
        first = self._choose(trials, observations)
        chosen = first.names[first.best]
        trials = {KNOWN: trials[chosen]}
        others = {name: each for name, each in self.propensity.items() if name != chosen}
        for name, scores in predictions(others).items():
            nuisances = {"outcome": self.outcome[chosen], "propensity": others[name]}
            trials[name] = trial(nuisances, {"outcome": outcomes[chosen], "propensity": scores})
        second = self._choose(trials, observations)
        procedure, by_fold = trials[second.names[second.best]]
        selection = Selection({"outcome": first, "propensity": second}, warnings)
        return replace(procedure.finish(completion, observations), by_fold=by_fold, selection=selection)

    def _choose(
        self, trials: dict[str, tuple[Procedure, FoldSolutions]], observations: Observations
    ) -> Choice:
        curves = [by_fold.influence(observations, self.base.sample_effect) for _, by_fold in trials.values()]
        return Choice(list(trials), (np.array(curves) @ (1, -1)) ** 2)
