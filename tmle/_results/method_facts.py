"""What a reader is told about the method, as it was actually run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import Ensemble
from superlearner_h._estimator import NestedFit
from tmle._design import Design, written
from tmle._estimation import Run, against_control

_ROLES = {"outcome": "Outcome regression", "propensity": "Propensity score"}


def title_of(key: str) -> str:
    """Name a nuisance function, whose key starts with its role."""
    role, space, rest = key.partition(" ")
    return _ROLES[role] + space + rest


@dataclass(frozen=True, eq=False)
class Call:
    """An estimator's class, and the arguments that differ from their defaults."""

    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Round:
    """A round of adaptive selection. Risks are on the user's scale."""

    names: list[str]
    risks: Array
    selected: str


@dataclass(frozen=True, eq=False)
class MethodFacts:
    """The dicts go by the nuisances' keys, and `steps` lists the propensity score's.

    `known` is a trial's chance of each arm, if that was used. Where design scores differ, `score` says what
    they are.
    """

    name: str
    call: Call
    model: str
    update: str
    family: str
    steps: list[str]
    known: str | None
    score: str
    bounds: tuple[float, float]
    seed: int
    fits: dict[str, NestedFit]
    fold_ensembles: dict[str, list[Ensemble]]
    rounds: dict[str, Round]
    variance_saved: float | None


def describe_method(name: str, call: Call, design: Design, run: Run) -> MethodFacts:
    """Keep the fitted ensembles and the choices, and let go of the rest of the run."""
    procedure, choices = run.procedure, {} if run.selection is None else run.selection.choices
    score, known = design.allocation.source, procedure.known
    fits = {
        role: NestedFit(
            fit.nuisance.settings,
            fit.nuisance.plan,
            fit.ensemble,
            replace(design.table, sample=fit.nuisance.sample(run.completion.data)),
            fit.folds,
            fit.library.predictions,
        )
        for role, fit in run.fits.items()
    }
    rounds = {
        role: Round(
            choice.names, choice.losses.mean(axis=1) * design.scale.span**2, choice.names[choice.best]
        )
        for role, choice in choices.items()
    }
    return MethodFacts(
        name=name,
        call=call,
        model=procedure.model,
        update=procedure.update.name,
        family=design.scale.family.name,
        steps=procedure.steps,
        known=None if procedure.steps or score or known is None else written(known),
        score=score,
        bounds=procedure.bounds,
        seed=procedure.seed,
        fits=fits,
        fold_ensembles=run.fold_ensembles,
        rounds=rounds,
        variance_saved=_variance_saved(run),
    )


def _variance_saved(run: Run) -> float | None:
    if run.selection is None or run.by_fold is None:
        return None
    by_fold = run.procedure.unadjusted().solve_by_fold(run.observations, run.by_fold.folds, {})
    unadjusted = np.mean(
        against_control(by_fold.influence(run.observations, run.procedure.sample_effect)) ** 2
    )
    choice = run.selection.choices["propensity"]
    return float(1 - choice.losses[choice.best].mean() / unadjusted)
