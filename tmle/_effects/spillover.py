"""Direct, indirect, total and overall effects in a two-stage trial (Hudgens and Halloran, 2008).

The mean m(a, z), of people assigned z in clusters of arm a, comes from a study of those people alone, in
which each cluster weighs as it does in the whole. Where an arm has nobody assigned z, its other people keep
its clusters in that study, and their mean is not used.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array, sum_by
from superlearner_h._support import InputError, counted, listed, row_name, shown
from tmle._design import Design, Study, read_indicator, with_dropout_columns, with_people
from tmle._estimation import Run
from tmle._estimators import Estimator, analyze, estimate
from tmle._inference import Estimate
from tmle._notes import Note, warning
from tmle._results import EffectFacts, Effects, Findings

from .shared import Plan, carry_out, difference_of, lost_rows, two_arm_design, warnings_about

# The coefficients of m(treated, 1), m(control, 1), m(treated, 0), m(control, 0), and the two arms' own means.
_EFFECTS = {
    "direct, treated": (1, 0, -1, 0, 0, 0),
    "direct, control": (0, 1, 0, -1, 0, 0),
    "indirect": (0, 0, 1, -1, 0, 0),
    "total": (1, 0, 0, -1, 0, 0),
    "overall": (0, 0, 0, 0, 1, -1),
}
_LEAST_CLUSTERS, _MOST_LACKING = 2, 0.05


@dataclass(frozen=True, eq=False)
class _Part:
    """The study of those with one assignment. `exists` marks the arms that have such people."""

    name: str
    design: Design
    exists: Array


def spillover_effects(study: Study, estimator: Any, *, own: Hashable) -> Effects:
    """Estimate the effects of a person's own assignment, and of the others', in a two-stage trial.

    With m(a, z) for the mean of people assigned z in clusters of arm a, the rows are `"direct, treated"` and
    `"direct, control"`, m(a, 1) − m(a, 0); `"indirect"`, m(treated, 0) − m(control, 0); `"total"`,
    m(treated, 1) − m(control, 0); and `"overall"`, the study's own difference. A row that the design cannot
    give is left out. Dropout and censoring may depend on the own assignment.

    Args:
        study: A study of two arms, whose exposure is the cluster's, such as its coverage.
        estimator: It estimates each mean.
        own: The column of the person's own assignment, at random within the cluster: 1 or 0, yes or no.
    """
    return carry_out(plan_spillover(study, estimator, own), study, estimator)


def plan_spillover(study: Study, estimator: Any, own: Hashable) -> Plan:
    """Check the analysis, and make the study of each assignment."""
    design = two_arm_design(study, estimator, "spillover_effects")
    if design.layout.individual:
        raise InputError(
            "spillover_effects needs the cluster's arm as the exposure, such as its coverage, so it does not "
            "take exposure_level='individual'. Give the person's assignment as own=."
        )
    if estimator.fluctuation == "difference":
        raise InputError(
            "spillover_effects needs each arm's own mean, which fluctuation='difference' does not target. "
            "Use 'arms'."
        )
    values = read_indicator(design, own, "the own assignment")
    if (missing := np.isnan(values) & design.analyzed).any():
        raise InputError(
            f"The own assignment {shown(own)} is missing at {row_name(design.rows.frame[own], missing)}. "
            "Write 0 for those who were not assigned, as in a pure control arm, or leave those rows out."
        )
    layout, assigned = design.layout, values[design.analyzed]
    has = np.array([np.bincount(layout.cluster_periods.codes, assigned == each) > 0 for each in (1, 0)])
    if not has.all(axis=0).any():
        raise InputError(
            f"The own assignment {shown(own)} never varies within a {layout.cell_noun}, so this is not a "
            "two-stage trial. For what a cluster took up, use complier_effect."
        )
    arms = layout.by_assignment(layout.arm)
    exists, parts = sum_by(arms, has.T * 1.0).T >= _LEAST_CLUSTERS, []
    kept = _comparable(design, arms, np.logical_and(*(has | ~exists[:, arms])))
    if np.bincount(arms, kept).min() < _LEAST_CLUSTERS:
        raise InputError(
            f"In an arm, hardly any {layout.cell_noun} has people with both values of {shown(own)}, though "
            "the arm has. Check the column and the cluster id."
        )
    for level, present in zip((1, 0), exists, strict=True):
        wanted = design.analyzed.copy()
        wanted[wanted] = kept[layout.assignments.codes] & ((assigned == level) | ~present[layout.arm])
        try:
            parts.append(_Part(f"Where {own} = {level}", with_people(design, wanted), present))
        except InputError as error:
            raise InputError(f"Where {own} = {level}: {error}") from error
    finish = partial(_finish, estimator, own, parts, _design_notes(design, own, assigned, kept))
    if not lost_rows(design).any():
        return Plan(finish)
    return Plan(finish, partial(analyze, estimator, with_dropout_columns(design, {own: values})))


def _comparable(design: Design, arms: Array, complete: Array) -> Array:
    """Of the `complete` assignment units, drop the comparison groups that have lost an arm.

    Every mean is then over the same clusters and periods, whose own levels cancel in the effects.
    """
    if (groups := design.comparison.groups) is None:
        return complete
    before, after = (
        sum_by(groups, np.eye(2)[arms] * each[:, None]) > 0 for each in (np.ones(len(arms)), complete)
    )
    return complete & (before == after).all(axis=1)[groups]


def _design_notes(design: Design, own: Hashable, assigned: Array, kept: Array) -> list[Note]:
    arm, cell = design.layout.arm, design.layout.cell_noun
    shares = np.bincount(arm, assigned * design.layout.weights) / np.bincount(arm, design.layout.weights)
    assumed = (
        f"{own} = 1 for {shares[0]:.0%} of the treated arm, and {shares[1]:.0%} of the control arm. It is "
        f"assumed that {own} was assigned at random within each {cell}, and that it affects nobody in "
        "another cluster (partial interference)."
    )
    lacking = (
        f"{np.sum(~kept):,} of {counted(len(kept), cell)} count only in the overall effect. They lack "
        f"people with one value of {own}, or all that they would be compared with do. This biases the other "
        "effects if they differ from the rest, as small ones may."
    )
    report = warning if np.mean(~kept) > _MOST_LACKING else Note
    return [Note(assumed, "assumption"), *[report(lacking)] * (not kept.all())]


def _finish(
    estimator: Estimator, own: Hashable, parts: list[_Part], notes: list[Note], found: Findings, run: Run
) -> EffectFacts:
    means, predictions, notes = [], _predictions(found.design, run), list(notes)
    for part in parts:
        fitted = estimate(estimator, part.design)
        means.append(_restandardized(fitted.inference.means, part.design, found.design, run, predictions))
        notes += warnings_about(
            part.name, [*part.design.notes, *fitted.notes, *fitted.inference.notes], found.notes
        )
    means.append(found.inference.means)
    joint = replace(means[0].stack(means[1:]), df=partial(_df_by_arm, means))

    exists = np.concatenate([*(part.exists for part in parts), (True, True)])
    rows = {name: signs for name, signs in _EFFECTS.items() if exists[np.array(signs) != 0].all()}
    if absent := [name for name in _EFFECTS if name not in rows]:
        text = (
            f"The design cannot give {listed(absent)}, since an arm has fewer than {_LEAST_CLUSTERS} "
            f"clusters with one of the two values of {own}."
        )
        notes.append(Note(text))
    signs = np.array(list(rows.values())).T
    return EffectFacts(
        topic="spillover",
        title=f"{found.method.name}. The effects on {found.words.effect.name} of a person's own {own} "
        f"(direct), of the cluster's {found.arms.words} among those with {own} = 0 (indirect), of both "
        "(total), and of the cluster's arm on everyone (overall).",
        axis=f"Difference in {found.words.outcome}",
        estimate=joint.transform(lambda values: values @ signs, list(rows)),
        index=pd.Index(rows),
        contrast=difference_of(found),
        settings=found.inference.settings,
        tested=range(max(len(rows) - 1, 1)),  # the overall effect is an average of the others
        notes=notes,
    )


def _predictions(design: Design, run: Run) -> Array | None:
    """Return the outcome regression's out-of-fold prediction for each row, if there is one."""
    if (fit := run.fits.get("outcome")) is None:
        return None
    if not fit.folds:
        fit = fit.nuisance.fit(run.completion.data, keep_folds=True)
    rows = [fit.ensemble.blend.rows(each, design.data.assignments) for each in fit.library.predictions]
    return design.scale.span * np.mean(rows, axis=0)


def _restandardized(
    means: Estimate, part: Design, whole: Design, run: Run, predictions: Array | None
) -> Estimate:
    """Move means from the covariates of some of each cluster's people to those of all its people.

    By chance the two differ, and the direct effects would keep that difference. Its expectation is zero.
    """
    if predictions is None:
        return means
    assignments, observations = whole.data.assignments, run.observations
    inside = assignments.weights * part.analyzed[whole.analyzed][whole.table.order.rows]
    kept = assignments.sum(inside)
    gaps = assignments.sum(inside * assignments.deviations(predictions)) / np.where(kept > 0, kept, 1)
    weights = assignments.totals * (kept > 0) * observations.assignments.mean(observations.members)
    gap = np.average(gaps, weights=weights)
    terms = sum_by(whole.data.sample.units, weights * (gaps - gap) / weights.sum())[:, None]
    terms *= not run.procedure.sample_effect  # whose variance holds the covariates fixed
    imbalance = Estimate(["imbalance"], np.array([gap]), whole.units, terms * len(terms), terms, means.df)
    moved = means.stack([imbalance]).transform(lambda values: values[..., :2] - values[..., 2:], means.names)
    return replace(moved, df=means.df)


def _df_by_arm(parts: list[Estimate], contrast: Array) -> float:
    """The parts have the same clusters, so the degrees of freedom follow how much each arm counts."""
    coefficients = contrast.reshape(len(parts), 2)
    by_arm = np.linalg.norm(coefficients, axis=0) * (1, -1)
    return min(part.df(by_arm) for part, own in zip(parts, coefficients, strict=True) if own.any())
