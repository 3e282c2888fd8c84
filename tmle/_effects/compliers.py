"""The complier average causal effect: the Wald ratio of Angrist, Imbens and Rubin (1996)."""

from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from superlearner_h._data import Array
from superlearner_h._support import InputError, counted, number, shown
from tmle._design import Design, Study, read_indicator, with_dropout_columns, with_outcome
from tmle._estimation import Run
from tmle._estimators import Estimator, analyze, estimate
from tmle._inference import Estimate
from tmle._notes import Note, warning
from tmle._results import EffectFacts, Effects, Findings, Result

from .shared import Plan, carry_out, difference_of, lost_rows, two_arm_design, warnings_about

_ROWS = ["outcome", "uptake", "complier"]
# Staiger and Stock's (1997) least first-stage F statistic.
_WEAK = 10
_FitUptake = Callable[[], tuple[Run, Estimate, list[Note]]]


def complier_effect(study: Study, estimator: Any, *, uptake: Hashable) -> Effects:
    """Estimate the effect among those who take the treatment up if, and only if, they are assigned to it.

    The rows are `"outcome"` and `"uptake"`, the effects of assignment on each, and `"complier"`, their ratio,
    with Fieller's interval. It assumes that assignment acts only through uptake (the exclusion restriction),
    and puts nobody off it (monotonicity). Dropout and censoring may depend on uptake.

    Args:
        study: A study of two arms, whose exposure is the assignment.
        estimator: It estimates both effects of assignment.
        uptake: The column of what a cluster or a person took up: 1 or 0, yes or no, or a share.
    """
    return carry_out(plan_compliers(study, estimator, uptake), study, estimator)


def plan_compliers(study: Study, estimator: Any, uptake: Hashable) -> Plan:
    """Check the analysis, and make the study of uptake."""
    design = two_arm_design(study, estimator, "complier_effect")
    if design.scale.family.is_rate:
        raise InputError(
            "complier_effect does not take a Rate, since uptake can change the time at risk, by which it "
            "would be weighted. Give the count as a plain outcome, or use Survival."
        )
    values = read_indicator(design, uptake, "the uptake", shares=True)
    by_arm = [values[design.analyzed][design.layout.arm == arm] for arm in range(2)]
    for title, each in zip(design.arms.titles, by_arm, strict=True):
        if np.isnan(each).all():
            raise InputError(
                f"The uptake {shown(uptake)} is missing throughout the {title} arm. If nobody there could "
                "take the treatment up, write 0."
            )
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(f"The uptake {shown(uptake)} is the same in every row, so there are no compliers.")
    of_uptake = with_outcome(design, uptake, values)
    # Unless the uptake of some of the lost is known, nothing shows whether dropout follows it.
    shows_dropout = not np.isnan(values[design.analyzed][lost_rows(design)]).all()
    if shows_dropout and of_uptake.data.observed is not None:
        of_uptake = with_dropout_columns(of_uptake, _outcome_columns(design, values))
    fit_uptake = cache(partial(_fit_uptake, estimator, of_uptake))
    finish = partial(_finish, uptake, of_uptake, fit_uptake)
    if not shows_dropout:
        return Plan(finish)
    return Plan(finish, partial(_analyze_given_uptake, estimator, design, uptake, of_uptake, fit_uptake))


def _outcome_columns(design: Design, uptake: Array) -> dict[Hashable, Array]:
    """Return what a missing uptake is predicted from: the outcome, and whether it was seen.

    Imputed without them, uptake would seem less related to both than it is. They are
    constant in an arm where none of the lost has a known uptake.
    """
    outcome = design.rows.outcome.take(design.analyzed)
    lost = lost_rows(design)
    parts = {"outcome": np.where(lost, outcome.values[~lost].mean(), outcome.values), "dropout": lost}
    if outcome.follow_up is not None:
        parts["time followed"] = outcome.follow_up.times
    arms = design.layout.arm
    informative = np.isin(arms, arms[lost & ~np.isnan(uptake[design.analyzed])])
    columns: dict[Hashable, Array] = {}
    for name, values in parts.items():
        while name in design.rows.frame.columns:
            name += "_"
        columns[name] = np.zeros(len(uptake))
        columns[name][design.analyzed] = np.where(informative, values, 0)
    return columns


def _fit_uptake(estimator: Estimator, design: Design) -> tuple[Run, Estimate, list[Note]]:
    """Return the run on uptake, the effect of assignment on it, and the notes of that fit."""
    fitted = estimate(estimator, design)
    return fitted.run, fitted.inference.of_kind("difference"), fitted.notes + fitted.inference.notes


def _analyze_given_uptake(
    estimator: Estimator, design: Design, uptake: Hashable, of_uptake: Design, fit_uptake: _FitUptake
) -> tuple[Result, Run]:
    """Fit the study with uptake in its first stage. A missing uptake is imputed from that of its own fit.

    Uptake of 1 or 0 is drawn, since a fraction would tell a learner who was lost.
    """
    run = fit_uptake()[0]
    values = of_uptake.rows.outcome.values
    imputed = run.completion.data.sample.outcome
    if np.nanmax(values % 1) == 0:
        imputed = np.random.default_rng(run.procedure.seed).random(len(imputed)) < imputed
    filled = values.copy()
    filled[of_uptake.stored_rows] = imputed
    filled = np.where(np.isnan(values), filled, values)
    return analyze(estimator, with_dropout_columns(design, {uptake: filled}))


def _finish(
    uptake: Hashable, design: Design, fit_uptake: _FitUptake, found: Findings, run: Run
) -> EffectFacts:
    _, on_uptake, uptake_notes = fit_uptake()
    both = found.inference.of_kind("difference").stack([on_uptake])
    moved, error = both.values[1], both.errors[1]
    if abs(moved) < 1e-12:
        raise InputError(f"The uptake {shown(uptake)} is as common in both arms, so there are no compliers.")
    joint = both.transform(
        lambda values: np.append(values, values[..., :1] / values[..., 1:], axis=-1), _ROWS
    )
    words = found.words
    text = (
        f"The complier effect assumes that {words.exposure} changes {words.outcome} only through a row's own "
        f"{uptake} (the exclusion restriction), which fails if people gain from others' uptake. It also "
        "assumes that nobody takes the treatment up only when not assigned to it (monotonicity). Its "
        "interval is Fieller's, and its p-value is that of the effect on the outcome."
    )
    notes = [
        Note(text, "assumption"),
        *warnings_about("Uptake", uptake_notes, found.notes),
    ]
    if missing := int(np.sum(~design.data.seen)):
        given = "the arm and the covariates"
        if set(design.data.columns.post_baseline) - set(design.roles.post_baseline):
            given = "the arm, the covariates, the outcome and whether that was seen"
        text = (
            f"The uptake is missing in {counted(missing, 'row')}. This is adjusted for, assuming that it is "
            f"missing at random given {given}."
        )
        notes.append(Note(text, "data"))
    if moved**2 < _WEAK * error**2:
        text = (
            f"Assignment hardly moves uptake: by {number(moved, error)}, with a first-stage F of "
            f"{(moved / error) ** 2:.1f}. Under {_WEAK} it is a weak instrument. The complier effect is then "
            "unreliable, and its interval may have no limits."
        )
        notes.append(warning(text))
    elif moved < 0:
        text = (
            "Uptake is lower in the treated arm, so the compliers are those whom assignment puts off it. "
            f"Check that {shown(uptake)} = 1 means that the treatment was taken up."
        )
        notes.append(warning(text))
    return EffectFacts(
        topic="compliers",
        title=f"{found.method.name}. The effects of {found.arms.words} on {words.effect.name} and on "
        f"{uptake}, and their ratio: the effect of {uptake} among the compliers.",
        axis=f"Difference in {words.outcome}",
        estimate=joint,
        index=pd.Index(_ROWS),
        contrast=difference_of(found),
        settings=found.inference.settings,
        tested=[0],
        notes=notes,
        adjust=partial(_with_fieller, both, found.inference.settings.alternative),
    )


def _with_fieller(both: Estimate, alternative: str, rows: Array) -> Array:
    """Keep the ratios r at which a test retains outcome − r × uptake = 0, at the table's own critical value.

    If the effect on uptake could be zero, those ratios have no limits.
    """
    uptake, (ratio, error, _, upper, _) = both.values[1], rows[2]
    critical = (upper - ratio) / error if error else 0.0
    (first, mixed), (_, second) = np.outer(both.values, both.values) - critical**2 * both.covariance
    reach = np.sqrt(max(mixed**2 - first * second, 0))
    rows[2, 2:4] = ((mixed - reach) / second, (mixed + reach) / second) if second > 0 else (-np.inf, np.inf)
    rows[2, 4] = rows[0, 4] if uptake > 0 or alternative == "two-sided" else 1 - rows[0, 4]
    return rows
