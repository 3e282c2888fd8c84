"""What the analyses of one study share. Each is planned, and so checked, before anything is fitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from superlearner_h._data import Array
from superlearner_h._support import InputError, kept_threads, single_threaded, warn
from tmle._design import Design, Study, design_of
from tmle._estimation import Run
from tmle._estimators import Estimator, WithinCluster, analyze, check_estimator
from tmle._inference import Contrast
from tmle._notes import Note
from tmle._results import EffectFacts, Effects, Findings, Result, effects_of, findings_of


class Plan:
    """A checked analysis. Called with the study's own result and run, it does the rest.

    If it has a way to `refit` the study, that fit takes their place.
    """

    def __init__(
        self,
        finish: Callable[[Findings, Run], EffectFacts],
        refit: Callable[[], tuple[Result, Run]] | None = None,
    ) -> None:
        self._finish = finish
        self.refit = refit

    def __call__(self, result: Result, run: Run) -> Effects:
        if self.refit is not None:
            result, run = self.refit()
        return self.finish(result, run)

    def finish(self, result: Result, run: Run) -> Effects:
        """Find the effects from this fit, and raise their warnings."""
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
    result, run = plan.refit() if plan.refit else analyze(estimator, design_of(study))
    return plan.finish(result, run)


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


def lost_rows(design: Design) -> Array:
    """Mark the analyzed rows whose outcome is missing or censored, in the user's order."""
    outcome = design.rows.outcome.take(design.analyzed)
    return np.isnan(outcome.values) if outcome.follow_up is None else outcome.follow_up.censored
