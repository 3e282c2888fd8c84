"""Say what was estimated, and everything that was done to the data on the way."""

import numpy as np

from superlearner_h._ensemble import Pooled, capped_note
from superlearner_h._support import counted, listed
from tmle._design import Design
from tmle._estimation import LEAST_CHANCE, Procedure, Run
from tmle._inference import Estimates, dropout_score

from .diagnostics import Measures
from .method_facts import title_of
from .overlap import describe_overlap

MODEL_II_NOTE = (
    "Model II assumes that a person's own covariates and the cluster-level ones control all confounding: "
    "other members' covariates neither affect that person's outcome nor share an unmeasured cause with it. "
    "In an observational study it is badly biased when that fails. Model I does not assume it."
)
_FEW_CLUSTERS, _FEW_EVENTS = 4, 5
# With two arms, chance passes this in about one study in fifty.
_DROPOUT_SCORE = 2.6


def describe_estimand(design: Design, procedure: Procedure) -> str:
    """Say in words which effect is estimated."""
    roles, labels = design.roles, design.labels
    unit = "cluster" if roles.target == "cluster" else "individual"
    home = "cluster" if roles.period is None else "cluster-period"
    counting = f"each {home} counts equally" if unit == "cluster" else labels.outcome.pooled
    if roles.weights is not None:
        counting = (
            f"{counting}, with weights inside it" if unit == "cluster" else "each row counts by its weight"
        )
    population = "in the study's own clusters" if procedure.sample_effect else "in the population of clusters"
    if procedure.population is not None:
        population += f" with {roles.exposure} = {labels.arms.names[procedure.population]}"
    if roles.period is not None:
        population += ", over the periods that have every arm"
    effect = f"The {unit}-average effect of {labels.arms.words} on {labels.outcome.name}"
    return f"{effect}, {population}; {counting}."


def collect_notes(
    design: Design, run: Run, estimates: Estimates, measures: Measures
) -> tuple[list[str], list[str]]:
    """Return the warnings, and the other notes."""
    warnings, notes = list(design.warnings), list(design.notes)
    _note_missing(design, run, warnings, notes)
    _note_first_stage(design, run, warnings, notes)
    for role, fit in run.fits.items():
        for ensemble in (fit.ensemble, *run.fold_ensembles.get(role, [])):
            for note in ensemble.notes:
                (warnings if note in ensemble.warnings else notes).append(f"{title_of(role)}: {note}")
        for folds in fit.folds[:1]:
            notes += capped_note(fit.nuisance.cv, folds, "independent units")
    if run.selection is not None:
        warnings += run.selection.warnings
    if measures.truncated:
        text, is_serious = describe_overlap(design, run)
        (warnings if is_serious else notes).append(text)
    effects = estimates.effects
    if undefined := {
        each.kind.replace("_", " "): 0 for each in effects.contrasts if each not in effects.defined
    }:
        names = " and ".join(undefined)
        notes.append(
            f"The {names} {'are' if len(undefined) > 1 else 'is'} undefined, because an arm has no "
            "events (or, for odds, only events). The difference is finite, but its interval is a rough one."
        )
    warnings += _sparsity_warnings(design, measures)
    notes += _assumption_notes(design, run)
    return list(dict.fromkeys(warnings)), list(dict.fromkeys(notes))


def _sparsity_warnings(design: Design, measures: Measures) -> list[str]:
    """Point out the studies in which no interval can be relied on. The manual has the measurements."""
    found = []
    if (least := measures.effective_clusters.min()) < _FEW_CLUSTERS - 1e-6:
        found.append(
            f"After weighting, an arm counts as only {least:.1f} clusters. With fewer than {_FEW_CLUSTERS}, "
            "an interval can be too narrow or far too wide, so take it as a rough guide."
        )
        if design.roles.is_randomized:
            found[-1] += " In a trial, randomization_test (--randomization-test) is exact at any size."
    if (rarest := design.rarest_outcome) is not None and rarest < _FEW_EVENTS:
        few = f"{counted(rarest, 'row')} with one of the two outcomes"
        if design.totals:
            few = counted(rarest, "event") + (", or trials without one" if "trials" in design.totals else "")
        found.append(
            f"An arm has {few}. With fewer than "
            f"{_FEW_EVENTS}, intervals are rough, above all those of ratios."
        )
    return found


def design_assumptions(design: Design) -> list[str]:
    """List what the outcome and the design assume."""
    found = [*filter(None, [design.labels.outcome.assumption])]
    if design.roles.period is not None:
        found.append(
            "There is no anticipation of the exposure, and no carry-over once it ends. If its effect changes "
            "with the time since a cluster's switch, the estimate is an average over the times compared."
        )
    if design.roles.is_individual:
        found.append("One person's exposure does not affect another's outcome. Spillover is not estimated.")
    return found


def _assumption_notes(design: Design, run: Run) -> list[str]:
    procedure, notes = run.procedure, design_assumptions(design)
    observational = not design.roles.is_randomized
    if procedure.model == "II" and observational and not design.roles.is_individual:
        notes.append(MODEL_II_NOTE)
    propensity = next((procedure.nuisances[key] for key in procedure.steps), None)
    if procedure.model == "I" and propensity is not None:
        members, varies = propensity.plan.library.values(), design.data.sample.covariates.varies.any()
        if all(isinstance(each, Pooled) and not each.context for each in members) and varies:
            notes.append(
                "The propensity learner is pooled, so a cluster's score is the average of its members' "
                "scores. To adjust for cluster means, as TMLE-I usually does, wrap it in ClusterLevel."
            )
    if not procedure.update.targeted:
        notes.append(
            "G-computation is not targeted, so any bias or shrinkage of the outcome regression stays in it."
        )
    return notes


def _note_missing(design: Design, run: Run, warnings: list[str], notes: list[str]) -> None:
    data, arms = design.data, run.completion.arms
    if not arms:
        return
    sizes = data.sample.clusters.sizes
    counts = [
        f"{(sizes - data.seen_counts)[arm].sum():,} of {sizes[arm].sum():,}" for arm in data.arm_masks()
    ]
    where = f"{counts[0]} treated and {counts[1]} control rows"
    if data.n_arms > 2:
        where = f"{np.sum(~data.seen):,} rows ({design.labels.arms.tally(counts)})"
    method = "two-stage TMLE" if run.procedure.model == "I" else "a weighted clever covariate"
    given = (
        f"the arm and {listed([*data.post_baseline, *data.sample.offered])}"
        if data.sample.offered + data.post_baseline
        else "the arm"
    )
    notes.append(
        f"The outcome is missing in {where}. This is adjusted for "
        f"by {method}, assuming that outcomes are missing at random given {given}."
    )
    if (empty := np.count_nonzero(data.seen_counts == 0)) and not design.roles.is_individual:
        notes.append(
            f"{counted(empty, 'cluster' if design.roles.period is None else 'cluster-period')} with no "
            "observed outcome had the mean predicted from covariates."
        )
    if any(abs(dropout_score(arm)) > _DROPOUT_SCORE for arm in arms):
        warnings.append(
            "How many people have an outcome goes with their cluster's level, beyond what the covariates "
            "explain. In clusters of under 10 rows the adjustment cannot allow for that, and is biased. "
            "Compare with missing_outcomes='drop', which is right if people drop out at random within their "
            "cluster."
        )


def _note_first_stage(design: Design, run: Run, warnings: list[str], notes: list[str]) -> None:
    completion, follow_up = run.completion, design.data.follow_up
    if follow_up is not None and follow_up.censored.any():
        method = "with a hazard of the event and one of censoring in each arm, given the covariates"
        notes.append(
            f"{counted(follow_up.censored.sum(), 'row')} censored before the horizon: adjusted for "
            f"{method if completion.ensembles else 'as Kaplan and Meier do'}."
        )
    if completion.unlikely:
        warnings.append(
            f"{counted(completion.unlikely, 'row')} had almost no chance of an observed outcome (truncated "
            f"to {LEAST_CHANCE}), so their outcomes rest on extrapolation. "
            + (
                "Try an earlier horizon."
                if follow_up
                else "A covariate that is recorded only with the outcome does this."
            )
        )
    title = "Censoring" if follow_up else "Missing outcomes"
    for ensemble in completion.ensembles:
        for note in ensemble.notes:
            (warnings if note in ensemble.warnings else notes).append(f"{title}: {note}")
