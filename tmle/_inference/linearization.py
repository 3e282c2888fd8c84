"""The linear terms of the change that leaving out a unit makes: the delta method, with held-out residuals."""

from dataclasses import replace

import numpy as np

from superlearner_h._data import Array
from tmle._estimation import Run, Solution

from .working_model import propensity_adjustment

_STEP = 1e-5


def with_observed_slopes(run: Run) -> Run:
    """Scale the clever covariates to how far the targeting step really moves the means.

    The influence curve has the expected slope, 1. With poor overlap the observed one is far from that.
    """
    observations, solution = run.observations, run.solution
    if not run.procedure.update.targeted:
        return run
    moved = [replace(observations, outcome=observations.outcome + _STEP * arm) for arm in observations.arms.T]
    changes = np.array([run.procedure.target(each, run.predicted).means for each in moved]) - solution.means
    expected = _STEP * np.average(solution.clever, axis=0, weights=observations.assignments.weights)
    return replace(run, solution=replace(solution, clever=solution.clever @ (changes / expected[:, None])))


def linear_terms(run: Run, held_out: Solution, adjustment: Array) -> Array:
    """Return units × arms: the sum of how a unit moves the means directly, through Q̄, and through g."""
    observations, solution = run.observations, run.solution
    direct = replace(solution, corrections=0.0).influence(observations, run.procedure.sample_effect)
    overfit = solution.clever * observations.received(solution.fitted - held_out.fitted)[:, None]
    if (strata := observations.strata) is not None:
        direct -= observations.imbalance(strata.shares, strata.counts) * np.reshape(held_out.levels, (-1, 1))
    through_fits = adjustment * held_out.net_residuals(observations)[:, None] + propensity_adjustment(run)
    terms = observations.to_units(direct + observations.assignments.mean(overfit) + through_fits)
    return (terms - terms.mean(axis=0)) / len(terms)
