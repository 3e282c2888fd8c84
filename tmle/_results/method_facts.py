"""What a reader is told about the method, as it was actually run."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._ensemble import Ensemble
from superlearner_h._estimator import NestedFit
from tmle._design import Design
from tmle._estimation import Run

ROLES = {"outcome": "Outcome regression", "propensity": "Propensity score"}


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
    """The dicts go by role. `known` is a trial's one propensity score, if it was used.

    `within_blocks` is true where the blocks' design scores differ.
    """

    name: str
    call: Call
    model: str
    update: str
    known: float | None
    within_blocks: bool
    bounds: tuple[float, float]
    seed: int
    fits: dict[str, NestedFit]
    fold_ensembles: dict[str, list[Ensemble]]
    rounds: dict[str, Round]
    variance_saved: float | None


def describe_method(name: str, call: Call, design: Design, run: Run) -> MethodFacts:
    """Keep the fitted ensembles and the choices, and let go of the rest of the run."""
    procedure, choices = run.procedure, {} if run.selection is None else run.selection.choices
    within_blocks = design.data.score is not None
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
        known=None if "propensity" in fits or within_blocks else procedure.known,
        within_blocks=within_blocks,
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
    unadjusted = np.mean((by_fold.influence(run.observations, run.procedure.sample_effect) @ (1, -1)) ** 2)
    choice = run.selection.choices["propensity"]
    return float(1 - choice.losses[choice.best].mean() / unadjusted)
