"""The jackknife's changes: how far the means move when each independent unit is left out.

In a study too large for that, the changes are predicted by their linear terms.
"""

from dataclasses import dataclass

import numpy as np

from superlearner_h._data import Array, sum_by
from superlearner_h._ensemble import FEW_UNITS
from tmle._estimation import FoldSolutions, Run, against_control

from .linearization import held_terms, linear_terms
from .refitting import refit
from .working_model import Hat, project

# Leaving out each unit is limited in its number of fits, and in the rows that they all take in.
_MOST_UNITS, _MOST_ROWS = 300, 3_000_000


@dataclass(frozen=True, eq=False)
class Deletions:
    """`changes` is units × arms, as found by `method`.

    `used` is how much of the covariates' leverage the fits use. `missed` is the part of the folds' changes
    that linear terms fail to predict, as a share of the variance.
    """

    method: str
    changes: Array
    used: float = 0.0
    missed: float = 0.0


def leave_out_units(run: Run, hat: Hat) -> Deletions:
    """Find the changes, in the way that the study's size allows."""
    if _is_plain_comparison(run):
        return Deletions("jackknife", _plain_changes(run))
    count, rows = run.completion.data.n_units, len(run.completion.pseudo_outcome)
    if count <= FEW_UNITS or (count <= _MOST_UNITS and count * rows <= _MOST_ROWS):
        return _jackknife(run, hat)
    by_fold = run.reused()
    used = _share_used(run, hat, by_fold.held_out.net_residuals(run.observations))
    terms = linear_terms(run, by_fold.held_out, used)
    return Deletions("linearization", terms, used, _share_missed(run, by_fold, terms))


def _jackknife(run: Run, hat: Hat) -> Deletions:
    """Target without each unit. Candidates that were not refitted add their linear terms."""
    observations, refits = run.observations, {key: refit(run, key) for key in run.fits}
    predicted = {key: each.predictions for key, each in refits.items()}
    by_unit = run.procedure.solve_by_fold(observations, observations.units, predicted)
    changes, residuals = _changes(run, by_unit), by_unit.held_out.net_residuals(observations)
    overfit = refits["outcome"].overfit if "outcome" in refits else np.zeros(len(observations.outcome))
    residuals += observations.assignments.mean(overfit)
    used, held = _share_used(run, hat, residuals), {key: each.held for key, each in refits.items()}
    if any(held.values()):
        changes += held_terms(run, held, overfit, residuals, used)
    return Deletions("jackknife", changes, used)


def _changes(run: Run, by_fold: FoldSolutions) -> Array:
    return run.solution.means - (by_fold.whole_sample_means if run.procedure.sample_effect else by_fold.means)


def _is_plain_comparison(run: Run) -> bool:
    """Tell whether the means are the arms' weighted means, as a TMLE's are with no covariates or strata."""
    if run.observations.strata is not None or any(fit.features() for fit in run.fits.values()):
        return False
    weights = run.observations.assignments.weights[:, None] * run.solution.clever
    plain = run.observations.outcome @ weights / weights.sum(axis=0)
    return bool(np.allclose(run.solution.means, plain, rtol=0, atol=1e-8))


def _plain_changes(run: Run) -> Array:
    observations = run.observations
    weights, units = observations.assignments.weights[:, None] * run.solution.clever, observations.units
    weighted = weights * (observations.outcome[:, None] - run.solution.means)
    totals, residuals = (sum_by(units, observations.assignments.sum(each)) for each in (weights, weighted))
    return residuals / (totals.sum(axis=0) - totals)


def _share_missed(run: Run, by_fold: FoldSolutions, terms: Array) -> float:
    """Compare each fold's change in the differences with the sum of its units' terms."""
    folds = np.zeros(len(terms), dtype=int)
    folds[run.observations.units] = by_fold.folds
    kept = 1 - np.bincount(folds)[:, None] / len(folds)
    rest = against_control(_changes(run, by_fold) * kept - sum_by(folds, terms))
    return float(np.sum((rest - rest.mean(axis=0)) ** 2) / max(np.sum(against_control(terms) ** 2), 1e-300))


def _share_used(run: Run, hat: Hat, held_out: Array) -> float:
    """Measure how much of the covariates' leverage the fits really use, from 0 (shrunk away) to 1.

    In a linear fit, a unit's residuals are (I − H) times its held-out ones, for its block H of the hat
    matrix.
    """
    units, roots = run.observations.units, np.sqrt(run.observations.assignments.totals)
    held_out, residuals = roots * held_out, roots * run.solution.net_residuals(run.observations)
    possible = (project(units, held_out, hat.covariates, None) ** 2).sum()
    seen = held_out @ (held_out - residuals) - (project(units, held_out, hat.arms, hat.strata) ** 2).sum()
    return float(np.clip(seen / possible, 0, 1)) if possible > 0 else 0.0
