"""What a reader is told about the method, as it was actually run."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._estimator import NestedFit
from tmle._design import Design, Words, describe_estimand, written
from tmle._estimation import Run, against_control, title_of
from tmle._notes import Note, details


def changed_arguments(holder: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of `holder` that differ from their `defaults`."""
    given = ((key, getattr(holder, key, default), default) for key, default in defaults.items())
    return {key: value for key, value, usual in given if type(value) is not type(usual) or value != usual}


class MethodFacts:
    """The fitted ensembles and the choices of a run, without the rest of it.

    `call` is the estimator's class and arguments. The dicts go by the nuisances' keys, of which `steps` lists
    the propensity score's. `level` is that of targeting. `risks` are an adaptive choice's, on the user's
    scale.
    """

    def __init__(self, name: str, call: tuple[str, dict[str, Any]], design: Design, run: Run) -> None:
        procedure, self.name, self.call = run.procedure, name, call
        self.estimand = describe_estimand(design, procedure.sample_effect, procedure.population)
        self.by_row, self.steps = procedure.model == "II", procedure.steps
        self.level = "individual" if self.by_row or design.layout.individual else "cluster"
        self.bounds, self.seed, self.fold_ensembles = procedure.bounds, procedure.seed, run.fold_ensembles
        self.titles, self.fits = {key: title_of(key) for key in (*run.fits, *run.choices)}, {}
        for key, fit in run.fits.items():
            own, table = fit.nuisance, replace(design.table, sample=fit.nuisance.sample(run.completion.data))
            self.fits[key] = NestedFit(
                own.settings, own.plan, fit.ensemble, table, fit.folds, fit.library.predictions
            )
        self.selected = {key: each.names[each.best] for key, each in run.choices.items()}
        self.risks = {
            key: pd.Series(each.losses.mean(axis=1) * design.scale.span**2, each.names, name="risk")
            for key, each in run.choices.items()
        }
        self.variance_saved = _variance_saved(run)
        self.notes = self._describe(design, run)

    def _describe(self, design: Design, run: Run) -> list[Note]:
        procedure, score = run.procedure, design.comparison.source
        adjustment = [f"Covariates: {Words(design).covariates}."] if self.fits and not self.selected else []
        if score:
            use = (
                "the propensity score"
                if procedure.update.targeted
                else "a covariate of the outcome regression"
            )
            adjustment.append(f"{score} is {'a covariate of the propensity score' if self.steps else use}.")
        elif procedure.known and not self.steps:
            is_known = design.layout.probability is not None or design.comparison.groups is not None
            source = "known" if is_known else "the observed share"
            adjustment.append(f"The propensity score is {source}: {written(procedure.known)}.")
        weighting = ", with inverse probability weighting" * bool(self.fits or procedure.known or score)
        terms = {"model": procedure.model, "family": design.scale.family.name, "level": self.level}
        how = procedure.update.method.format(weighting=weighting, **terms)
        texts = [f"We estimated t{self.estimand[1:]} We did so by {how}.", *adjustment]
        if chosen := self.selected:
            texts.append(
                "The adjustment was chosen by adaptive pre-specification, as the least cross-validated "
                f"variance among {', '.join(self.risks['outcome'].index)}: “{chosen['outcome']}” for the "
                f"outcome regression, and then “{chosen['propensity']}” for the propensity score."
            )
            saved = f"{self.variance_saved:.0%}"
            adjustment.append(
                f"Variance saved over the unadjusted estimator, before allowing for the choice: {saved}."
            )
        texts += [_describe_fit(self.titles[key], fit) for key, fit in self.fits.items()]
        low, high = np.round(self.bounds, 9)
        texts += [f"Propensity scores were bounded to [{low:.3g}, {high:.3g}]." * bool(self.steps)]
        texts += [
            f"The fits were cross-fitted over {len(each)} folds." for each in self.fold_ensembles.values()
        ]
        if procedure.repeats > 1:
            texts.append(f"Each random split into folds was repeated {procedure.repeats} times.")
        return details("estimator", *texts) + details("adjustment", *adjustment)


def _describe_fit(title: str, fit: NestedFit) -> str:
    settings, name = fit.settings, title[0].lower() + title[1:]
    members = ", ".join(f"{member} ({level})" for member, level in fit.ensemble.levels.items())
    if len(fit.ensemble.levels) == 1:
        return f"The {name} was fitted by {members}."
    loss = settings.loss.replace("_", " ") if isinstance(settings.loss, str) else "a custom loss"
    weights = settings.metalearner if isinstance(settings.metalearner, str) else "custom"
    return (
        f"The {name} was a Super Learner of {members}, with {weights} weights fitted to the "
        f"{settings.loss_level}-level {loss} on {fit.folds[0].max() + 1} folds of whole clusters."
    )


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
