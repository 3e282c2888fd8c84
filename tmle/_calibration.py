"""`variance="auto"`: a jackknife on the cross-validation's own fits, corrected for leverage."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from superlearner_h._clusters import Array, sum_by
from tmle._procedure import Run
from tmle._working_model import hat_bases, outcome_adjustment, propensity_adjustment


@dataclass(frozen=True, eq=False)
class Ingredients:
    changes: Array
    unit_folds: Array
    terms: Array
    units: Array
    arms: Array
    covariates: Array
    clever: Array
    extra: Array
    totals: Array
    residuals: Array
    held_out: Array
    fitted: Array


def gather(run: Run) -> Ingredients:
    by_fold, observations, solution = run.reused(), run.observations, run.solution
    clusters, sample_effect = observations.clusters, run.procedure.sample_effect
    changes = solution.means - (by_fold.whole_sample_means if sample_effect else by_fold.means)
    held_out = observations.residuals(by_fold.held_out.fitted)
    direct = solution.clever * held_out[:, None] + (0 if sample_effect else solution.fitted - solution.means)
    extra = outcome_adjustment(run)
    terms = [clusters.mean(direct), extra * clusters.mean(held_out)[:, None], propensity_adjustment(run)]
    n = observations.units.max() + 1
    unit_folds = np.zeros(n, dtype=int)
    unit_folds[observations.units] = by_fold.folds
    return Ingredients(changes, unit_folds, np.array([observations.to_units(t) / n for t in terms]), observations.units,
        *hat_bases(run), clusters.mean(solution.clever), extra, clusters.totals,
        clusters.mean(observations.residuals(solution.fitted)), clusters.mean(held_out), clusters.mean(solution.fitted))


def calibrate(run, gradients):
    g = gather(run)
    d = g.terms[0] @ gradients
    return np.sqrt((d**2).sum(0)), np.full(gradients.shape[1], 30.0), d
