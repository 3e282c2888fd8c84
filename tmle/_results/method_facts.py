"""What a reader is told about the method, as it was actually run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._ensemble import Ensemble
from superlearner_h._estimator import NestedFit
from tmle._design import Design, StudyData, Words, describe_estimand, written
from tmle._estimation import NuisanceFit, Run, against_control, title_of
from tmle._notes import Note, details

from .learner_words import describe_fit


def changed_arguments(holder: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of `holder` that differ from their `defaults`."""
    given = ((key, getattr(holder, key, default), default) for key, default in defaults.items())
    return {key: value for key, value, usual in given if type(value) is not type(usual) or value != usual}


@dataclass(frozen=True, eq=False)
class MethodFacts:
    """The fitted ensembles and the choices of an estimation, without the rest of it.

    `call` is the estimator's class and arguments, and `estimand_of` words the effect for a design. The dicts
    go by the nuisances' keys, of which `steps` lists the propensity score's. `level` is that of targeting.
    `risks` are an adaptive choice's, on the user's scale.
    """

    name: str
    call: tuple[str, dict[str, Any]]
    estimand_of: Callable[[Design], str]
    seed: int
    fits: dict[str, NestedFit]
    notes: Sequence[Note] = ()
    by_row: bool = False
    level: str = "cluster"
    steps: Sequence[str] = ()
    bounds: tuple[float, float] = (0, 1)
    fold_ensembles: dict[str, list[Ensemble]] = field(default_factory=dict)
    selected: dict[str, str] = field(default_factory=dict)
    risks: dict[str, pd.Series] = field(default_factory=dict)
    variance_saved: float | None = None

    @property
    def titles(self) -> dict[str, str]:
        """The nuisances' names."""
        return {key: title_of(key) for key in (*self.fits, *self.selected)}


def nested_fits(design: Design, data: StudyData, fits: dict[str, NuisanceFit]) -> dict[str, NestedFit]:
    """Keep what makes each ensemble, which was fitted to `data`, a `SuperLearner`."""
    found = {}
    for key, fit in fits.items():
        own, table = fit.nuisance, replace(design.table, sample=fit.nuisance.sample(data))
        found[key] = NestedFit(
            own.settings, own.plan, fit.ensemble, table, fit.folds, fit.library.predictions
        )
    return found


def facts_of_run(name: str, call: tuple[str, dict[str, Any]], design: Design, run: Run) -> MethodFacts:
    """Describe a run."""
    procedure, by_row = run.procedure, run.procedure.model == "II"
    facts = MethodFacts(
        name,
        call,
        partial(describe_estimand, sample_effect=procedure.sample_effect, population=procedure.population),
        procedure.seed,
        nested_fits(design, run.completion.data, run.fits),
        by_row=by_row,
        level="individual" if by_row or design.layout.individual else "cluster",
        steps=procedure.steps,
        bounds=procedure.bounds.overall,
        fold_ensembles=run.fold_ensembles,
        selected={key: each.names[each.best] for key, each in run.choices.items()},
        risks={
            key: pd.Series(each.losses.mean(axis=1) * design.scale.span**2, each.names, name="risk")
            for key, each in run.choices.items()
        },
        variance_saved=_variance_saved(run),
    )
    return replace(facts, notes=_describe(facts, design, run))


def _describe(facts: MethodFacts, design: Design, run: Run) -> list[Note]:
    procedure, score, words = run.procedure, design.comparison.source, Words(design)
    covariates = f"Covariates: {words.covariates}." if facts.fits and not facts.selected else ""
    adjustment = list[str]()
    if score:
        use = "the propensity score" if procedure.update.targeted else "a covariate of the outcome regression"
        adjustment.append(f"{score} is {'a covariate of the propensity score' if facts.steps else use}.")
    elif procedure.known and not facts.steps:
        is_known = design.roles.has_probability or design.layout.blocks or design.layout.strata
        source = "known" if is_known else "the observed share"
        adjustment.append(f"The propensity score is {source}: {written(procedure.known)}.")
    weighting = ", with inverse probability weighting" * bool(facts.fits or procedure.known or score)
    terms = {"model": procedure.model, "family": design.scale.family.name, "level": facts.level}
    how = procedure.update.method.format(weighting=weighting, **terms)
    texts = [f"We estimated the effect by {how}.", *(text.replace(" is ", " was ", 1) for text in adjustment)]
    if facts.selected:
        saved = f"{facts.variance_saved:.0%}"
        adjustment.append(
            f"Variance saved over the unadjusted estimator, before allowing for the choice: {saved}."
        )
    texts += [
        describe_fit(facts.titles[key], fit, words.assignment)
        for key, fit in facts.fits.items()
        if not facts.selected or len(fit.ensemble.levels) > 1
    ]
    low, high = np.round(facts.bounds, 9)
    texts += [f"Propensity scores were bounded to [{low:.3g}, {high:.3g}]." * bool(facts.steps)]
    texts += [f"The fits were cross-fitted over {len(each)} folds." for each in facts.fold_ensembles.values()]
    if procedure.repeats > 1:
        texts.append(f"Each random split into folds was repeated {procedure.repeats} times.")
    return details("estimator", *texts) + details("adjustment", covariates, *adjustment)


def _variance_saved(run: Run) -> float | None:
    """Compare with the same TMLE with a constant outcome regression, so that only the choice differs."""
    if not run.choices or run.by_fold is None:
        return None
    procedure, observations, folds = run.procedure, run.observations, run.by_fold.folds
    choice, data = run.choices["propensity"], run.completion.data
    if all(set(fit.features()) <= set(fit.nuisance.sample(data).features([])) for fit in run.fits.values()):
        return 0.0
    constant = np.full(observations.arms.shape, observations.outcome.mean())
    by_fold = replace(procedure, nuisances={}).solve_by_fold(
        observations, folds, {"outcome": [constant] * (folds.max() + 1)}
    )
    curve = by_fold.influence(observations, procedure.sample_effect)
    return float(1 - choice.losses[choice.best].mean() / np.mean(against_control(curve) ** 2))
