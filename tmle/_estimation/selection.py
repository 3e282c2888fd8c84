"""Adaptive pre-specification: choose the adjustment with the least cross-validated variance."""

from dataclasses import dataclass, replace

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, shown
from tmle._design import StudyData

from .choice import Choice, Selection
from .nuisance import Nuisance
from .procedure import FoldSolutions, Procedure, Run
from .targeting import Observations

KNOWN = "none"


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
        completion = self.base.complete(data)
        observations = self.base.observations(completion)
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
        return replace(procedure.finish(completion), by_fold=by_fold, selection=selection)

    def _choose(
        self, trials: dict[str, tuple[Procedure, FoldSolutions]], observations: Observations
    ) -> Choice:
        curves = [by_fold.influence(observations, self.base.sample_effect) for _, by_fold in trials.values()]
        return Choice(list(trials), (np.array(curves) @ (1, -1)) ** 2)
