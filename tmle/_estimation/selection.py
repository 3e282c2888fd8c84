"""Adaptive pre-specification (Balzer et al., 2016): the adjustment of least cross-validated variance."""

from dataclasses import dataclass, replace
from functools import partial
from operator import or_

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import Plan
from superlearner_h._support import InputError, shown
from tmle._design import StudyData
from tmle._notes import warning

from .choice import Choice
from .nuisance import Nuisance
from .observations import Observations, against_control
from .procedure import FoldSolutions, Procedure, Run

KNOWN = "none"
# For each drawing of the folds: each nuisance function's predictions by fold, and the estimates by fold.
_Predicted = list[dict[str, list[Array]]]
_Trial = tuple[Procedure, list[FoldSolutions]]


@dataclass(frozen=True, eq=False)
class Selector:
    """Runs `base` with the outcome regression, and then the propensity score, that do best.

    Each candidate is a dict of nuisances, as `Nuisance.read` gives it.
    """

    base: Procedure
    outcome: dict[str, dict[str, Nuisance]]
    propensity: dict[str, dict[str, Nuisance]]

    @property
    def plans(self) -> list[Plan]:
        """Those of all the ensembles that it fits."""
        choices = [*self.outcome.values(), *self.propensity.values()]
        return [*self.base.plans, *(nuisance.plan for choice in choices for nuisance in choice.values())]

    def anew(self) -> "Selector":
        """Return the recipe for a resampled study."""
        return replace(
            self, outcome={name: {"outcome": each["outcome"].anew()} for name, each in self.outcome.items()}
        )

    def run(self, data: StudyData, *, keep_folds: bool = False) -> Run:
        """Select, and estimate with the selected pair."""
        completion = self.base.complete(data)
        observations = self.base.observations(completion)
        data, warnings = completion.data, list[str]()
        repeated = data.repeated_folds(None, self.base.seed, self.base.repeats)

        def predictions(role: str, candidates: dict[str, dict[str, Nuisance]]) -> dict[str, _Predicted]:
            found = {}
            for name, nuisances in candidates.items():
                try:
                    found[name] = [
                        {
                            key: each.predict(each.fit_by_fold(data, folds), data)
                            for key, each in nuisances.items()
                        }
                        for folds in repeated
                    ]
                except InputError as error:
                    reason = str(error).removeprefix("Every candidate failed. ")
                    warnings.append(f"The {role} candidate {shown(name)} failed and was dropped. {reason}")
            return found

        def trial(nuisances: dict[str, Nuisance], predicted: _Predicted) -> _Trial:
            procedure = replace(self.base, nuisances=nuisances)
            return procedure, list(map(partial(procedure.solve_by_fold, observations), repeated, predicted))

        outcomes = predictions("outcome", self.outcome)
        if not outcomes:
            raise InputError(f"Every candidate failed. {' '.join(warnings)}")
        trials = {name: trial(self.outcome[name], predicted) for name, predicted in outcomes.items()}
        first = self._choose(trials, observations)
        chosen = first.names[first.best]
        trials = {KNOWN: trials[chosen]}
        others = {name: each for name, each in self.propensity.items() if name != chosen}
        for name, scores in predictions("propensity", others).items():
            trials[name] = trial(
                self.outcome[chosen] | others[name], list(map(or_, outcomes[chosen], scores))
            )
        second = self._choose(trials, observations)
        procedure, (by_fold, *_) = trials[second.names[second.best]]
        choices, failures = {"outcome": first, "propensity": second}, tuple(map(warning, warnings))
        run = procedure.finish(completion, keep_folds=keep_folds)
        return replace(run, by_fold=by_fold, choices=choices, failures=failures)

    def _choose(self, trials: dict[str, _Trial], observations: Observations) -> Choice:
        curves = [
            [each.influence(observations, self.base.sample_effect) for each in found]
            for _, found in trials.values()
        ]
        return Choice(list(trials), np.mean(against_control(np.array(curves)) ** 2, axis=(1, 3)))
