"""Sensitivity to outcomes that are missing not at random: a delta-adjusted pattern-mixture model.

A shift moves the treated arm's mean by the mean, over that arm, of what it adds to each missing row. That is
one more weighted mean, which is stacked with the estimate. Nothing is fitted again.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from superlearner_h._data import Array, expit, logit
from superlearner_h._support import InputError, as_names, counted, shown
from tmle._design import Design, Study
from tmle._estimation import REWEIGHT, Run
from tmle._estimators import GComputation
from tmle._inference import Estimate, wald
from tmle._notes import Note
from tmle._results import EffectFacts, Effects, Findings

from .shared import Plan, carry_out, difference_of, two_arm_design

# How far a tipping point is sought: in log-odds, and in ranges of the outcome.
_FARTHEST_LOG_ODDS, _FARTHEST_RANGES = 16.0, 1024.0
_EDGE = 1e-6
_STEPS_EACH_WAY = 4


def missing_sensitivity(study: Study, estimator: Any, shifts: Iterable[float] | None = None) -> Effects:
    """Estimate the difference as if the treated arm's missing outcomes were higher or lower than expected.

    There is a row for each shift, and a `tipping_point`: the smallest shift, in either direction, at which
    the interval's verdict on zero changes. The learners are fitted once.

    Args:
        study: A study of two arms, with missing outcomes that are adjusted for.
        estimator: It gives the estimate under missing at random, where the shift is zero.
        shifts: What is added to the expected outcome of the treated arm's missing rows, or for a risk to its
            log-odds. `None` is nine shifts that reach past the tipping point.
    """
    return carry_out(plan_sensitivity(study, estimator, shifts), study, estimator)


def plan_sensitivity(study: Study, estimator: Any, shifts: Iterable[float] | None = None) -> Plan:
    """Check the analysis."""
    design = two_arm_design(study, estimator, "missing_sensitivity")
    data = design.data
    if data.follow_up is not None:
        raise InputError(
            "missing_sensitivity shifts missing outcomes, and does not take the censoring of a Survival. "
            "Give the status at the horizon as a plain outcome, missing where it was censored."
        )
    if isinstance(estimator, GComputation) and not design.layout.randomized:
        raise InputError(
            "In an observational study, missing_sensitivity weights the missing rows by the propensity "
            "score, which GComputation does not fit. Use TMLE or IPTW."
        )
    if design.roles.missing_outcomes == "drop":
        raise InputError(
            "missing_sensitivity needs the rows without an outcome, which missing_outcomes='drop' leaves "
            "out. Use 'adjust'."
        )
    if data.seen[data.assignments.spread(data.exposure == 0)].all():
        swap = " To shift the control arm's, name that arm with treated=." * (data.observed is not None)
        raise InputError(
            f"No outcome is missing in the treated arm, so missing_sensitivity has none to shift.{swap}"
        )
    if shifts is None:
        return Plan(partial(_finish, None))
    given: list[Any] = as_names(shifts)
    if not given or not all(pd.api.types.is_number(each) and math.isfinite(each) for each in given):
        raise InputError(f"shifts must be a list of finite numbers, and is {shown(shifts)}.")
    return Plan(partial(_finish, list(dict.fromkeys(np.array(given, dtype=float).tolist()))))


def _finish(shifts: list[float] | None, found: Findings, run: Run) -> EffectFacts:
    design = found.design
    base = found.inference.of_kind("difference")
    confidence = found.inference.settings.confidence
    moved = _movement(design, run)

    def shifted(shifts: list[float]) -> Estimate:
        values, terms = (np.array(each) for each in zip(*map(moved, shifts), strict=True))
        return Estimate(
            shifts, base.values + values, base.units, base.influence + len(terms.T) * terms.T,
            base.deviations + terms.T, partial(_same_df, base.degrees_of_freedom[0]),
        )  # fmt: skip

    unit, farthest = 1.0, _FARTHEST_LOG_ODDS
    if not design.is_risk:
        unit = design.scale.span * (float(np.std(design.data.observed_outcomes[0])) or 1.0)
        farthest = _FARTHEST_RANGES * design.scale.span
    tipping = _tipping_point(
        cache(lambda shift: wald(shifted([shift]), confidence, "two-sided")[0, 2:4]), unit, farthest
    )
    shifts = _around(abs(tipping or 2 * unit)) if shifts is None else shifts
    scale = "log-odds" if design.is_risk else "expected value"
    treated = design.data.assignments.spread(design.data.exposure == 0)
    text = (
        f"A shift is added to the {scale} of the outcome in the treated arm's "
        f"{counted(np.sum(treated & ~design.data.seen), 'row')} without one. The control arm's stay missing "
        "at random."
    )
    return EffectFacts(
        topic="sensitivity",
        title=f"{found.method.name}. The effect of {found.arms.words} on {found.words.effect.name}, if the "
        "treated arm's missing outcomes differ from those expected.",
        axis=f"Difference in {found.words.outcome}",
        estimate=shifted(shifts),
        index=pd.Index(shifts, name="shift in log-odds" if design.is_risk else "shift"),
        contrast=difference_of(found),
        settings=found.inference.settings,
        tested=[int(np.abs(shifts).argmin())],
        notes=[Note(text, "assumption")],
        tipping_point=tipping,
    )


def _same_df(df: float, contrast: Array) -> float:
    return df


def _movement(design: Design, run: Run) -> Callable[[float], tuple[float, Array]]:
    """Return a function from a shift to the change in the treated mean, and each unit's deviation in that."""
    data, arm, observations = design.data, run.completion.arms[0], run.observations
    rows, weighting = data.assignments.spread(arm.members), replace(run.procedure, update=REWEIGHT)
    count = len(np.unique(data.sample.units[arm.members]))

    def mean(added: Array) -> tuple[float, Array]:
        by_row = np.zeros(len(rows))
        by_row[rows] = added
        own = replace(
            observations, outcome=by_row if weighting.model == "II" else data.assignments.mean(by_row)
        )
        solution = weighting.target(own, run.predicted)
        curve = own.to_units(solution.influence(own, False))[:, 0]
        return float(solution.means[0]), curve / len(curve) * np.sqrt(count / max(count - 1, 1))

    if not design.is_risk:
        share, terms = mean(~arm.seen * 1.0)
        return lambda shift: (shift * share, shift * terms)

    expected = arm.shared.clip(_EDGE, 1 - _EDGE)
    log_odds, residuals = logit(expected), (arm.calibrated - arm.seen) * (arm.sample.outcome - expected)

    def on_log_odds(shift: float) -> tuple[float, Array]:
        """The second term is the influence of the observed rows, which the expected risks come from."""
        risks = expit(log_odds + shift)
        slopes = risks * (1 - risks) / (expected * (1 - expected))
        return mean(~arm.seen * (risks - expected) + (slopes - 1) * residuals)

    return cache(on_log_odds)


def _tipping_point(limits: Callable[[float], Array], unit: float, farthest: float) -> float | None:
    """Find the shift nearest to zero at which one of the interval's two `limits` crosses zero."""
    near, far, signs = 0.0, unit / 2, np.sign(limits(0.0))
    while far <= farthest:
        roots = [
            brentq(lambda shift, side=side: limits(shift)[side], way * near, way * far, xtol=1e-9 * unit)
            for way in (1, -1)
            for side in np.flatnonzero(np.sign(limits(way * far)) != signs)
        ]
        if roots:
            return float(min(roots, key=abs))
        near, far = far, 2 * far
    return None


def _around(reach: float) -> list[float]:
    """Return round shifts, evenly spaced on both sides of zero, that go past `reach`."""
    power = math.floor(math.log10(least := 1.05 * reach / _STEPS_EACH_WAY))
    step = next(each for each in (1, 2, 2.5, 5, 10) if each * 10.0**power >= least)
    return [float(f"{step * count}e{power}") for count in range(-_STEPS_EACH_WAY, _STEPS_EACH_WAY + 1)]
