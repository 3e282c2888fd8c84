"""What estimation has to tell: of the first stage, of the ensembles, and of learners that seem misused."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array, Sample
from superlearner_h._ensemble import (
    Candidate,
    Ensemble,
    FittedCandidate,
    capped_note,
    fit_candidate,
    level_of,
)
from superlearner_h._support import collected_warnings, counted, listed, shown
from tmle._design import Design, StudyData
from tmle._notes import Note, warning

from .missing import Completion, Missingness
from .nuisance import title_of
from .observations import against_control
from .procedure import Run

_CLUSTERS_TRIED = 200
_POOLED_SCORE = Note(
    "The propensity learner is pooled, so a cluster's score is the average of its members' scores. To adjust "
    "for cluster means, as TMLE-I usually does, wrap it in ClusterLevel."
)
_UNTARGETED = Note(
    "G-computation is not targeted, so any bias or shrinkage of the outcome regression stays in it."
)


def run_notes(design: Design, run: Run) -> list[Note]:
    """List them in the order of the analysis."""
    procedure, notes = run.procedure, first_stage_notes(design, run.procedure.missingness, run.completion)
    for key, fit in run.fits.items():
        notes += ensemble_notes(title_of(key), fit.ensemble, *run.fold_ensembles.get(key, []))
        if fit.out_of_fold and not procedure.cross_fit:
            text = f"{listed(fit.out_of_fold)} could memorize the study, and so predicted it out of fold."
            notes.append(Note(f"{title_of(key)}: {text}"))
        for folds in fit.folds[:1]:
            notes += map(Note, capped_note(fit.nuisance.cv, folds, "independent units"))
    if procedure.model == "I" and procedure.steps and design.data.sample.covariates.varies.any():
        members = procedure.nuisances[procedure.steps[0]].plan.library.values()
        notes += [_POOLED_SCORE] * all(level_of(each) == "pooled" for each in members)
    return [*notes, *run.failures, *[_UNTARGETED] * (not procedure.update.targeted), *_blind_learners(run)]


def ensemble_notes(title: str, *ensembles: Ensemble) -> list[Note]:
    """Pass on what these fits of one function have to tell."""
    pairs = [(text, text in each.warnings) for each in ensembles for text in each.notes]
    return [(warning if serious else Note)(f"{title}: {text}") for text, serious in pairs]


def first_stage_notes(design: Design, stage: Missingness | None, completion: Completion) -> list[Note]:
    """Say how missing or censored outcomes were adjusted for."""
    data, cell, texts, doubts = design.data, design.layout.cell_noun, [], []
    names = [*data.columns.post_baseline, *data.sample.offered, *data.traits]
    given = "the arm"
    if names:
        given += f" and {listed(names)}"
    if completion.by_group:
        given += ", within each cluster or stratum"
    if data.follow_up is not None and (count := data.follow_up.censored.sum()):
        competes = len(data.follow_up.causes) > 1
        method = (
            f"with a hazard of {'each kind of' if competes else 'the'} event and one of censoring, given "
            f"{given}"
        )
        if not completion.ensembles and not completion.by_group:
            method = f"by the method of {'Aalen and Johansen' if competes else 'Kaplan and Meier'}"
        texts.append(f"{counted(count, 'row')} censored before the horizon: adjusted for {method}.")
    if completion.by_block:
        texts.append(
            "Whole clusters withdrew, at a rate that follows the risk of their blocks. A block's arms are "
            "therefore compared only up to its first withdrawal, and the rest of its effect is taken to be "
            "like that in the blocks that stayed."
        )
    if completion.arms:
        arms = map(data.assignments.spread, data.arm_masks())
        counts = design.arms.tally([f"{np.sum(rows & ~data.seen):,} of {rows.sum():,}" for rows in arms])
        texts.append(
            f"The outcome is missing in {counted(np.sum(~data.seen), 'row')} ({counts}). This is adjusted "
            f"for by two-stage TMLE, assuming that outcomes are missing at random given {given}."
        )
        if empty := np.sum(
            np.bincount(design.stored(design.layout.cluster_periods.codes), data.seen_counts) == 0
        ):
            texts.append(
                f"{counted(empty, cell)} with no observed outcome had the mean predicted from the others' "
                "outcomes and dropout, and from any covariates."
            )
    if (rows := completion.unlikely) is not None and rows.any():
        remedy = (
            "Try an earlier horizon."
            if data.follow_up
            else "If that was recorded only with the outcome, leave it out."
        )
        column = data.sample.covariates.setting_apart(rows, [*names, *data.columns.groups])
        doubts.append(
            f"{counted(rows.sum(), 'row')} had almost no chance of an observed outcome, so their outcomes "
            "rest on "
            f"extrapolation.{f' They differ most from the others in {column}. {remedy}' * bool(column)}"
        )
    fits = ensemble_notes(stage.title, *completion.ensembles) if stage else []
    return [*(Note(text, "data") for text in texts), *map(warning, doubts), *fits]


def _blind_learners(run: Run) -> list[Note]:
    """Name the candidates that the exposure never reaches, and an untargeted estimate that ignores it."""
    fit = run.fits.get("outcome")
    if fit is None:
        return []
    data, plan = run.completion.data, fit.nuisance.plan
    sample = fit.nuisance.sample(data)
    found = [
        f"The outcome candidate {shown(name)} cannot see the exposure, which is its first column: it "
        "predicts the same under each arm. Check the steps that choose its columns."
        for name, fitted in fit.ensemble.fits.items()
        if _is_blind(plan.library[name], fitted, sample, data, plan.seed)
    ]
    if not run.procedure.update.targeted and np.abs(against_control(run.solution.fitted)).max() < 1e-12:
        found.append(
            "The outcome regression ignores the exposure, so G-computation finds no effect whatever the "
            "data, and its interval means nothing. Use a learner that keeps the exposure, or TMLE."
        )
    return list(map(warning, found))


def _is_blind(
    candidate: Candidate, fitted: FittedCandidate, sample: Sample, data: StudyData, seed: int
) -> bool:
    """A lasso or a tree may find the exposure useless. One that cannot predict it from itself is blind."""
    if type(candidate.estimator).__module__.startswith("libraries."):
        return False
    try:
        with collected_warnings():
            predictions = _under_each_arm(fitted, sample, data)
            if np.ptp(predictions, axis=0).any() or not np.ptp(predictions):  # a constant means to ignore it
                return False
            probe = replace(sample, outcome=sample.clusters.spread(data.exposure == 0) * 1.0)
            refitted = fit_candidate(candidate, probe, np.ones(len(data.exposure), dtype=bool), seed)[0]
            return not np.ptp(_under_each_arm(refitted, sample, data), axis=0).any()
    except Exception:  # a learner need not accept the probe, which then shows nothing
        return False


def _under_each_arm(fitted: FittedCandidate, sample: Sample, data: StudyData) -> list[Array]:
    chosen = np.arange(len(sample.clusters)) < _CLUSTERS_TRIED
    return [
        fitted.predict(sample.covariates, sample.clusters, chosen, arm, sample.units)
        for arm in data.overrides
    ]
