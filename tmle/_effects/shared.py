"""What the analyses of one study share. Each is planned, and so checked, before anything is fitted."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, kept_threads, single_threaded, warn
from tmle._design import Design, Study, design_of, group_means
from tmle._estimation import Run
from tmle._estimators import Estimator, WithinCluster, analyze, check_estimator
from tmle._inference import Contrast
from tmle._notes import Note, warning
from tmle._results import EffectFacts, Effects, Findings, Result, effects_of, findings_of

# A score that chance exceeds about once in a thousand.
_DROPOUT_SCORE = 3.3


class Plan:
    """A checked analysis. Called with the study's own result and run, it does the rest."""

    def __init__(self, finish: Callable[[Findings, Run], EffectFacts]) -> None:
        self._finish = finish

    def __call__(self, result: Result, run: Run) -> Effects:
        found = findings_of(result)
        with single_threaded(), kept_threads():
            facts = self._finish(found, run)
        effects = effects_of(replace(facts, notes=[*facts.notes, *found.notes]))
        for message in effects.warnings:
            warn(message)
        return effects


def two_arm_design(study: Study, estimator: Any, analysis: str) -> Design:
    """Return the design, unless the `analysis`, which is named as its function, cannot take it."""
    design = design_of(study)
    if not isinstance(estimator, Estimator):
        raise InputError(f"{analysis} takes the study and then an estimator, such as TMLE() or Unadjusted().")
    if isinstance(estimator, WithinCluster):
        raise InputError(f"{analysis} does not take WithinCluster. Use TMLE, which compares within periods.")
    if len(design.arms) > 2:
        raise InputError(
            f"{analysis} compares two arms, and the study has {len(design.arms)}. Name two of them, with "
            "treated= and control=."
        )
    if design.rows.outcome.levels:
        raise InputError(
            f"{analysis} does not take an Ordinal outcome. Name the levels that count with event=, or give "
            "the levels' ranks as a plain outcome."
        )
    check_estimator(estimator, study)
    return design


def carry_out(plan: Plan, study: Study, estimator: Estimator) -> Effects:
    """Fit the study, and then the rest."""
    return plan(*analyze(estimator, design_of(study)))


def difference_of(found: Findings) -> Contrast:
    """Return the row that the effects are like."""
    return next(each for each in found.inference.contrasts if each.kind == "difference")


def warnings_about(subject: str, notes: list[Note], known: list[Note]) -> list[Note]:
    """Keep the warnings of another fit that are not `known` already, and say which fit that is."""
    return [
        replace(each, text=f"{subject}: {each.text}")
        for each in notes
        if each.severity == "warning" and each not in known
    ]


def dropout_warnings(design: Design, name: Hashable, values: Array, effect: str) -> list[Note]:
    """Warn if, by a score test in each arm, dropout follows a column that the adjustment lacks."""
    known = ~np.isnan(values[design.analyzed])
    arm, lost = design.layout.arm[known], np.isnan(design.rows.outcome.values[design.analyzed][known]) * 1.0
    own, lost = (
        each - group_means(arm, each, np.ones(len(arm))) for each in (values[design.analyzed][known], lost)
    )
    # The clusters' sums are independent, whether the column is a cluster's or a person's.
    scores = np.bincount(
        2 * design.layout.clusters.codes[known] + arm, own * lost, 2 * len(design.layout.clusters.names)
    ).reshape(-1, 2)
    is_related = (
        np.abs(scores.sum(axis=0)) > _DROPOUT_SCORE * np.sqrt(len(scores) * scores.var(axis=0)) + 1e-9
    )
    if name in design.roles.post_baseline or not is_related.any():
        return []
    text = (
        f"Whether the outcome is missing goes with {name}, which biases the {effect}. To adjust for that, "
        f"list {name} in post_baseline= (--post-baseline)."
    )
    return [warning(text)]
